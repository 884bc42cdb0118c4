"""The latent terms' accuracy and speed: `python -m benchmarks.latent [accuracy|coverage|speed|scale]`."""

import warnings

import numpy as np
import pandas as pd

import jdiff
from benchmarks import latent_series, page, timing
from benchmarks.latent_series import JUMP_SHARE, STEP, TERMS, Case
from benchmarks.page import Benchmark, Row, Table, grid, markdown, means, units
from benchmarks.real_data import located, shown
from benchmarks.series import covered, scoring_points
from jdiff.results.adequacy import autocorrelation

SEEDS = 10
MOST_ERROR = {"jumps": 0.06, "outliers": 0.05, "rounding": 0.06, "factor": 0.12}
NOTHING = "nothing"
TARGETS = {
    "jumps": 5,
    "outliers": 5,
    "rounding": 5,
    "factor": 10,
    "jumps and outliers": 15,
    "factor and jumps": 15,
    "series/mouse_x.csv --outliers": np.inf,
    "series/ticks_nyse.csv --log --rounding": np.inf,
}
"""In units of R, for the kinds that a simulated series has, or for a real one."""
_TERMS = TERMS | {"memory": jdiff.terms.Memory()}
_COLUMNS = {
    "term": "{flag}",
    "drift covered": "{drift:.1%}",
    "volatility covered": "{volatility:.1%}",
    "volatility error": "{error:.3f}",
}


def measured(fit: jdiff.Fit, case: Case) -> Row:
    """Of one fit: its coverage and error, and what its term found."""
    states = scoring_points(case.states)
    found: Row = {
        "drift": covered(fit.drift(states), latent_series.drift(states)),
        "volatility": covered(fit.volatility(states), latent_series.volatility(states)),
    }
    ratio = fit.volatility(states).values.mean((0, 1)) / latent_series.volatility(states)
    # A slow factor and the curve's level trade against each other, so there it is the shape that counts.
    found["error"] = np.sqrt(np.mean((ratio / (ratio.mean() if case.log_factor.any() else 1.0) - 1) ** 2))
    if "jump_rate" in fit.posterior:
        low, high = np.quantile(fit.posterior["jump_rate"], [0.05, 0.95])
        found["held"] = low <= JUMP_SHARE / STEP <= high
        found |= {
            "rate": float(fit.posterior["jump_rate"].mean()),
            "size": float(fit.posterior["jump_sd"].mean()),
        }
    if "outlier_share" in fit.posterior:
        accused = fit.outliers().values > 0.5
        found |= {
            "caught": accused[case.is_outlier].sum(),
            "accused": accused[~case.is_outlier].mean(),
            "outliers": case.is_outlier.sum(),
        }
    if "factor_sd" in fit.posterior:
        found["clustering"] = autocorrelation(abs(fit.residuals().values), 1)[0]
    said = fit._findings + fit.diagnostics.notes
    found["quiet"] = any("none found" in line or "has no effect" in line for line in said)
    return found


def by_jumpdiff(case: Case) -> tuple[float, float, float]:
    """The jumpdiff package's volatility error, rate and jump sd, at whichever of some bandwidths suits the first."""
    import jumpdiff

    states = scoring_points(case.states)
    found = []
    for bandwidth in (0.2, 0.35, 0.5, 0.75, 1.0):
        with warnings.catch_warnings(action="ignore"):
            edges, moments = jumpdiff.moments(case.data.values, bw=bandwidth)
            variance = float(np.ravel(jumpdiff.jump_amplitude(moments))[0])
            rate = float(np.ravel(jumpdiff.jump_rate(moments))[0]) / STEP
        second = np.interp(states, np.ravel(edges), moments[2].ravel()) / STEP
        ratio = np.sqrt(np.maximum(second - rate * variance, 0.0)) / latent_series.volatility(states)
        found.append((np.sqrt(np.mean((ratio - 1) ** 2)), rate, variance**0.5))
    return min(found)


def _flag(term: str) -> str:
    return "none" if term == NOTHING else f"`{_TERMS[term].flag}`"


def accuracy(added: str, term: str, seed: int) -> Row:
    case = latent_series.case(() if added == NOTHING else (added,), seed)
    peer = (
        dict(zip(("peer_error", "peer_rate", "peer_size"), by_jumpdiff(case), strict=True))
        if added == "jumps"
        else {}
    )
    model = jdiff.SplineDiffusion(terms=[] if term == NOTHING else [TERMS[term]])
    return peer | measured(jdiff.fit(case.data, model, chains=2, draws=600), case)


def _findings(added: str, fits: pd.DataFrame) -> tuple[str, bool]:
    """What a term found in the series that have its feature, and whether that meets its target."""
    if added == "jumps":
        held = int(fits["held"].sum())
        ours, theirs = (
            f"{fits[tool + 'error'].mean():.3f}, "
            + " and ".join(
                f"{np.sqrt(np.mean((fits[tool + name] / truth - 1) ** 2)):.2f}"
                for name, truth in (("rate", JUMP_SHARE / STEP), ("size", 5 * STEP**0.5))
            )
            for tool in ("", "peer_")
        )
        return (
            f"the rate's 90% interval held the truth in {held} of {len(fits)}. Relative errors of the volatility, "
            f"the rate and the jumps' sd: {ours}; jumpdiff's {theirs}",
            held >= 0.8 * len(fits) and fits["error"].mean() < np.mean(fits["peer_error"].to_numpy()),
        )
    if added == "outliers":
        caught, accused = fits["caught"].sum() / fits["outliers"].sum(), fits["accused"].mean()
        return (
            f"{caught:.1%} of them found, and {accused:.3%} of good readings flagged",
            caught >= 0.95 and accused < 0.001,
        )
    if added == "factor":
        most = fits["clustering"].abs().max()
        return f"lag-1 correlation of absolute residuals at most {most:.3f}", most < 0.06
    return "", True


def accuracy_table(rows: pd.DataFrame) -> Table:
    found = means(rows, "added", "term")
    plain = rows["error"][rows["term"] == NOTHING].mean()
    notes, is_met = [], True
    for row in found.itertuples():
        fits = rows[(rows["added"] == row.added) & (rows["term"] == row.term)]
        if row.term == NOTHING:
            notes.append("")
            continue
        if row.added == NOTHING:
            note = f"reports no effect in {fits['quiet'].sum()} of {len(fits)}"
            is_good = fits["quiet"].all() and abs(row.error - plain) <= 0.01
        else:
            note, is_good = _findings(row.added, fits)
            is_good &= row.error <= MOST_ERROR[row.added]
        notes.append(note)
        is_met &= is_good and all(0.88 <= share <= 0.99 for share in (row.drift, row.volatility))
    found = found.assign(flag=found["term"].map(_flag), also=notes)
    return Table(markdown(found, {"added": "{added}"} | _COLUMNS | {"also": "{also}"}), is_met)


def coverage(term: str, seed: int) -> Row:
    """Of the two terms whose hidden part trades against the volatility."""
    case = latent_series.case((term,), seed)
    return measured(
        jdiff.fit(case.data, jdiff.SplineDiffusion(terms=[_TERMS[term]]), chains=2, draws=250), case
    )


def coverage_table(rows: pd.DataFrame) -> Table:
    found = means(rows, "term")
    return Table(
        markdown(found.assign(flag=found["term"].map(_flag)), _COLUMNS), all(found["volatility"] >= 0.88)
    )


def speed(series: str) -> Row:
    if series.startswith("series/"):
        return timing.fit_in_units(*located(series)) | {"shown": shown(series)}
    kinds = tuple(series.split(" and "))
    flags = [TERMS[kind].flag for kind in kinds]
    row = timing.fit_in_units(latent_series.case(kinds, 0, 5000).data, *flags)
    return row | {"shown": f"simulated, `{' '.join(flags)}`"}


def speed_table(rows: pd.DataFrame) -> Table:
    columns = {
        "series": "{shown}",
        "rows": "{observations:,.0f}",
        "time in R": "{time:.1f}",
        "converged": "{verdict}",
    }
    return Table(
        f"{markdown(rows, columns)}\n\n{units(rows)}",
        all(rows["converged"] & (rows["time"] <= rows["series"].map(TARGETS))),
    )


def scale(term: str) -> list[Row]:
    rows = [
        timing.fit_command(latent_series.case((term,), 0, steps).data, TERMS[term].flag) | {"steps": steps}
        for steps in (5000, 50_000)
    ]
    return [row | {"ratio": row["seconds"] / rows[0]["seconds"]} for row in rows]


def scale_table(rows: pd.DataFrame) -> Table:
    columns = {
        "term": "{flag}",
        "rows": "{steps:,}",
        "time over the shorter's": "{ratio:.1f}",
        "peak memory": "{gigabytes:.2f} GB",
        "converged": "{verdict}",
    }
    return Table(
        markdown(rows.assign(flag=rows["term"].map(_flag)), columns),
        all(rows["converged"] & (rows["ratio"] <= 10) & (rows["gigabytes"] < 2)),
    )


_ACCURACY = [{"added": term, "term": term, "seed": seed} for term in TERMS for seed in range(SEEDS)]
_ACCURACY += grid(added=[NOTHING], term=[NOTHING, *TERMS], seed=range(SEEDS))
_COVERAGE = grid(term=("factor", "memory"), seed=range(SEEDS))
BENCHMARKS = [
    Benchmark("latent accuracy", _ACCURACY, accuracy, accuracy_table, is_parallel=True),
    Benchmark("latent coverage", _COVERAGE, coverage, coverage_table, is_parallel=True),
    Benchmark("latent speed", grid(series=TARGETS), speed, speed_table),
    Benchmark("latent scale", grid(term=("jumps", "factor")), scale, scale_table),
]


if __name__ == "__main__":
    page.main("latent")
