"""Which of several fits predicts the data best."""

import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from jdiff.errors import DataError, JdiffWarning, ModelError
from jdiff.posterior.accuracy import MOST_PARETO_K, smoothed_weights
from jdiff.results.fit import Fit

_DRAWS = 1000
"""With so many, Pareto smoothing is reliable up to a shape of 1 - 1 / log10(draws), near the limit of 0.7."""
_FILTERED_DRAWS = 300
"""Fewer under noise or latent terms, where each draw takes a pass of a filter."""


def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Rank fits of the same data by their predictive density for a transition that is left out, best first.

    The estimate is Pareto-smoothed leave-one-out (Vehtari, Gelman and Gabry, 2017). Every fit is scored by its
    diffusion's true transition density, whatever method fitted it. Under noise a term is the density of a reading
    given all earlier ones, with the hidden state filtered out, so fits with and without noise can be compared.

    Args:
        fits: a name for each fit.

    Returns:
        One row per fit: `elpd` and its standard error `se`; `difference` from the best and `difference_se`;
        the effective number of `parameters`; and the number of `unreliable` terms, whose Pareto k exceeds 0.7.

    Example:
        >>> fits = {f"{bins} bins": jdiff.fit(series, jdiff.TimeVaryingVolatility(bins)) for bins in (2, 4)}
        >>> float(jdiff.compare(fits)["difference"].iloc[0])
        0.0
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise ModelError("Pass a dict from names to fits, such as {'spline': first, 'ou': second}.")
    reference, first = next(iter(fits.items()))
    terms = {}
    rows = {}
    for name, fit in fits.items():
        if not all(
            np.array_equal(*pair, equal_nan=True)
            for pair in zip(_compared_arrays(fit), _compared_arrays(first), strict=True)
        ):
            raise DataError(
                f"{name!r} and {reference!r} are fits to different data, so their densities cannot be compared. "
                "Fit both to the same observations, with the same transform."
            )
        if fit.model.markov != first.model.markov:
            raise ModelError(
                "A StickBreakingMixture predicts a value from those on both sides, and a diffusion from the last one "
                "alone. Compare stick-breaking fits only with each other."
            )
    for name, fit in fits.items():
        draws = np.concatenate(
            fit.log_likelihood(_FILTERED_DRAWS if fit.model.is_filtered else _DRAWS).values
        )
        weights, shapes = smoothed_weights(-draws)
        terms[name] = logsumexp(weights + draws, axis=0)
        fitted = logsumexp(draws, axis=0) - np.log(len(draws))
        rows[name] = {
            "parameters": np.sum(fitted - terms[name]),
            "unreliable": int(np.sum(shapes > MOST_PARETO_K)),
        }
        if not fit.diagnostics.converged:
            warnings.warn(
                f"{name!r} has not converged, so its score is unreliable.", JdiffWarning, stacklevel=2
            )

    def total(values: np.ndarray, label: str, error: str) -> dict[str, float]:
        return {label: values.sum(), error: np.sqrt(len(values) * values.var())}

    order = sorted(terms, key=lambda name: -terms[name].sum())
    table = [
        total(terms[n], "elpd", "se")
        | total(terms[n] - terms[order[0]], "difference", "difference_se")
        | rows[n]
        for n in order
    ]
    return pd.DataFrame(table, index=order)


def _compared_arrays(fit: Fit) -> tuple[np.ndarray, ...]:
    return fit.data.values, fit.data.times, fit.data.linked
