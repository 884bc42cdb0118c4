"""Whether a fit can be trusted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from jdiff.numerics.convergence import ess_and_rhat
from jdiff.posterior.curves import Curves
from jdiff.posterior.sampler import Review

LEAST_ESS = 400
"""With `MOST_RHAT`, the target of Vehtari et al. (2021) for four chains."""
MOST_RHAT = 1.01
_POINTS = 41
"""Where convergence is judged along each curve.

More would cost time and add little, since neighbours move together.
"""
_EFFECT_POINTS = 13
"""The same for each effect, which varies more slowly than a curve."""
_MOST_DIVERGENT = 0.02
"""A larger share of divergent transitions counts as not converged: it is about the mass beyond one end of a 95%
band.
"""
_FEW_DIVERGENT = 0.002
"""A larger share gets a warning. A tenth of the above, so that a few in a long run do not."""
_APART = 2.0
"""An R-hat at which the chains lie further from each other than any of them has moved."""
_STUCK = 3.0
"""An R-hat on ranks that four chains reach only if hardly any two of their halves overlap."""


@dataclass(frozen=True)
class Diagnostics:
    """The checks of one fit.

    Attributes:
        converged: ESS and R-hat meet their targets, and neither divergences nor numerical error spoil them.
        min_ess, max_rhat: the worst bulk ESS and R-hat over the reported curves and parameters.
        divergences: the number of divergent transitions after warm-up.
        likelihood_error: the standard deviation over draws of the error in the total log-likelihood,
            measured against a finer computation. None for a method that has no such error.
        warnings: reasons for caution, each with what to try.
        notes: choices that were made automatically.
        approximate: the draws are from Laplace's approximation or a variational one. Such a fit never counts as
            converged.
        misfits: what the model misses in the data, what that does to the answer, and what to try. They have no
            bearing on `converged`, which is about the sampler.
        timed_out: `time_limit` stopped the fit. Such a fit never counts as converged.
        pareto_k: for the method "variational", the shape of its importance weights' tail. Trust the fit only if this
            is under 0.7. None for other methods.

    Example:
        >>> checks = jdiff.fit(series, jdiff.TimeVaryingVolatility(bins=4)).diagnostics
        >>> checks.converged, checks.min_ess >= 400
        (True, True)
    """

    converged: bool
    min_ess: float
    max_rhat: float
    divergences: int
    likelihood_error: float | None
    warnings: tuple[str, ...]
    notes: tuple[str, ...]
    approximate: bool = False
    misfits: tuple[str, ...] = ()
    timed_out: bool = False
    pareto_k: float | None = None

    @property
    def misfit_names(self) -> str:
        """Such as "Jumps, Memory"."""
        return ", ".join(message.partition(":")[0] for message in self.misfits)

    @property
    def cautions(self) -> tuple[str, ...]:
        """What `fit` warns of: the `warnings`, and any `misfits` in one more."""
        misfit = " ".join(
            ["The model does not describe the data, so its results may be wrong.", *self.misfits]
        )
        return (*self.warnings, misfit) if self.misfits else self.warnings

    @property
    def are_chains_apart(self) -> bool:
        """Whether they disagree so much that their draws say nothing of the model or the data."""
        return not self.approximate and self.max_rhat > _APART


class Mixing(NamedTuple):
    min_ess: float
    max_rhat: float

    @property
    def converged(self) -> bool:
        return self.min_ess >= LEAST_ESS and self.max_rhat <= MOST_RHAT

    @property
    def is_stuck(self) -> bool:
        """Whether the chains lie so far apart, beside their own moves, that more draws would not join them."""
        return self.max_rhat > _STUCK

    @property
    def shortfall(self) -> float:
        """A guess at how many times more draws would converge."""
        # The highest of many R-hats overstates the need.
        guess = max(LEAST_ESS / self.min_ess, abs((self.max_rhat - 1) / (MOST_RHAT - 1)) ** 0.5)
        return float(np.clip(np.nan_to_num(guess, nan=2.0), 1.2, 2.0))


def mixing(curves: Curves, posterior: xr.Dataset) -> Mixing:
    """The worst ESS and R-hat. A quantity that never varies counts only if all are like it."""
    points = curves.grid(_POINTS)
    columns = [function(points) for function in curves.functions.values()]
    columns = [draws.reshape(*draws.shape[:2], -1) for draws in columns]
    columns += [draws[..., None] for draws in curves.parameters(posterior).values()]
    for effect in curves.variation.dependence.effects if curves.variation else ():
        columns += list(np.moveaxis(effect.draws(posterior, effect.spread_places(_EFFECT_POINTS)), -1, 0))
    draws = np.concatenate(columns, axis=-1)
    varies = ~(np.ptp(draws, axis=(0, 1)) == 0)
    ess, rhat = ess_and_rhat(draws[..., varies] if varies.any() else draws)
    return Mixing(float(ess.min()), float(rhat.max()))


def assess(
    mixed: Mixing,
    review: Review,
    stats: Mapping[str, np.ndarray],
    notes: tuple[str, ...],
    data_warnings: tuple[str, ...],
    posterior_warnings: tuple[str, ...],
    time_limit: float | None = None,
) -> Diagnostics:
    """The diagnostics, from the chains' mixing and the sampler's review.

    `time_limit` is given only if it stopped the fit.
    """
    is_apart = mixed.max_rhat > _APART and not review.approximate
    warnings = list(data_warnings) if is_apart else [*review.warnings, *data_warnings, *posterior_warnings]
    diverging = stats.get("diverging", np.zeros(1))
    sound = bool(diverging.mean() <= _MOST_DIVERGENT)
    if diverging.mean() > _FEW_DIVERGENT and not is_apart:
        warnings.append(
            f"{diverging.sum()} of {diverging.size} transitions diverged, so the bands may be too narrow "
            "where the data are sparse. Check the series for outliers, or try a longer warmup."
        )
    shortfall = (
        f"the lowest bulk ESS is {mixed.min_ess:.0f} (target {LEAST_ESS}) and "
        f"the highest R-hat is {mixed.max_rhat:.3f} (target {MOST_RHAT})"
    )
    if time_limit is not None:
        state = "before it had finished its checks" if mixed.converged else f"and {shortfall}"
        warnings.insert(
            0,
            f"The fit has not converged: it was stopped by its time limit of {time_limit:g} s, {state}. "
            "Give it more time with time_limit= (--time-limit).",
        )
    elif mixed.is_stuck and not review.approximate:
        warnings.insert(
            0,
            f"The fit has not converged: its chains have hardly moved (R-hat {mixed.max_rhat:.3g}), so its bands "
            "mean nothing. Look for faulty values, or fit a simpler model.",
        )
    elif not mixed.converged and not review.approximate:
        warnings.insert(0, f"The fit has not converged: {shortfall}. Ask for more draws and warmup.")
    return Diagnostics(
        converged=mixed.converged
        and review.trusted
        and sound
        and not review.approximate
        and time_limit is None,
        min_ess=mixed.min_ess,
        max_rhat=mixed.max_rhat,
        divergences=int(diverging.sum()),
        likelihood_error=review.likelihood_error,
        warnings=tuple(warnings),
        notes=notes if is_apart else (*notes, *review.notes),
        approximate=review.approximate,
        timed_out=time_limit is not None,
        pareto_k=review.pareto_k,
    )
