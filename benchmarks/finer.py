"""How far a much finer likelihood would move the default fit of hard real series: `python -m benchmarks.finer`.

Some of the fit's draws are reweighted to one lattice with 352 nodes, wide margins and two times per doubling. The
shift is the largest change in the mean of either curve at 41 points, in posterior standard deviations.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

import jdiff
from benchmarks import page
from benchmarks.page import Benchmark, Row, Table, grid, markdown
from benchmarks.real_data import LOGGED, data_folder
from jdiff.densities import spline_marginal
from jdiff.inference.samplers import sampler_for
from jdiff.likelihoods.lattice import summed
from jdiff.likelihoods.resolution import Resolution
from jdiff.likelihoods.steps import Transitions

NAMES = ("eurchf_ecb", "fish_mx", "fisher_easting", "mouse_x", "power_price", "sunspots", "vostok_co2")
FINE = Resolution(352, 4.0, 0.7, 2, 0.35)
MOST_SHIFT = 0.25
_DRAWS = 400


@dataclass(frozen=True)
class Watched(jdiff.SplineDiffusion):
    """Keeps the problem and the draws of its last attempt."""

    seen: dict = field(default_factory=dict)

    def set_up(self, data: jdiff.Observations, method: str) -> Any:
        def watched(sampler: Any) -> Any:
            def review(draws: Any) -> Any:
                self.seen.update(problem=sampler.problem, draws=draws.values["coefficients"])
                return sampler.review(draws).wrapping_retry(watched)

            return replace(sampler, review=review)

        return watched(sampler_for(jdiff.SplineDiffusion(), data, method))


def reweighted(data: jdiff.Observations) -> tuple[jdiff.Fit, float, float]:
    """The fit, the share of its draws' weight that survives, and the shift."""
    model = Watched()
    fit = jdiff.fit(data, model)
    problem, draws = model.seen["problem"], np.concatenate(model.seen["draws"])
    target = model._target(Transitions(*data.transitions()), "marginal")[0]
    fine = summed.build(target.transitions, target.pilot_field(draws.mean(0)), FINE, target.geometry.walls)
    some = np.linspace(0, len(draws) - 1, _DRAWS).astype(int)
    with np.errstate(all="ignore"):
        errors = np.array(
            [
                summed.log_likelihood(fine, target.field(draw)(fine.grid.points))
                - spline_marginal(target.splines(draw)._asdict(), problem.arrays)
                - problem.correction @ draw
                for draw in draws[some]
            ]
        )
    weights, points = np.exp(errors - errors.max()), fit._curves.grid(41)
    curves = np.hstack([np.concatenate(curve(points).values)[some] for curve in (fit.drift, fit.volatility)])
    shift = abs(np.average(curves, 0, weights) - curves.mean(0)) / curves.std(0)
    return fit, weights.mean() ** 2 / np.mean(weights**2), shift.max()


def measure(name: str) -> Row:
    fit, share, shift = reweighted(jdiff.read(data_folder() / f"series/{name}.csv", log=name in LOGGED))
    return {"error": fit.diagnostics.likelihood_error, "share": share, "shift": shift}


def table(rows: pd.DataFrame) -> Table:
    columns = {
        "series": "`{name}.csv`",
        "reported likelihood error": "{error:.2f}",
        "weight that survives": "{share:.0%}",
        "shift in sd": "{shift:.2f}",
    }
    return Table(markdown(rows, columns), all(rows["shift"] <= MOST_SHIFT))


BENCHMARKS = [Benchmark("finer", grid(name=NAMES), measure, table)]


if __name__ == "__main__":
    page.main("finer")
