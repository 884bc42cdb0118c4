"""Outliers in the filter: one belief for each length of the current run of them.

A large innovation may be an outlier or a true move, and only later observations can tell. So each belief is updated
under both hypotheses, and the results that end with the same length of run are merged by their moments. This is the
generalised pseudo-Bayesian filter of second order (GPB2), with the length of the run as its mode.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp

from jdiff.likelihoods.filter.factor import Cumulants
from jdiff.likelihoods.filter.records import Belief, FilterState, History, Row, Update, stacked, where
from jdiff.numerics.arrays import Array
from jdiff.sde.process import Contamination
from jdiff.sde.system import Normal

_NEGLIGIBLE = -30.0
"""A log-weight too small to matter: `exp(-30)` is 1e-13. Such a belief has followed a wild observation to where the
equation may overflow, so it is replaced by the belief that took the observation for an outlier."""


def at_start(
    outliers: Contamination, runs: int, row: Row, deviance: Array, good: Belief, prior: Belief
) -> FilterState:
    """After a trajectory's first observation. The belief is `good` if that is no outlier, and else the `prior`.

    `deviance` `(column, block)` is -2 times the log-density of a good observation under the prior.
    """
    as_good = jnp.log1p(-outliers.share) - jnp.sum(deviance, 0, where=row.is_seen) / 2
    assert row.log_outlier is not None
    as_outlier = jnp.log(outliers.share) + row.log_outlier
    # No run can be longer than one yet. A weight of exactly zero would make later mixing probabilities 0 / 0.
    longer = [as_outlier + _NEGLIGIBLE] * (runs - 1)
    log_weights = jax.nn.log_softmax(jnp.stack([as_good, as_outlier, *longer]), 0)
    return FilterState(
        log_weights, stacked([where(log_weights[0] > _NEGLIGIBLE, good, prior), *[prior] * runs])
    )


def merged_by_run(
    outliers: Contamination, log_weights: Array, row: Row, good: Update, outlier: Update
) -> tuple[Array, History]:
    """The log-weights and the beliefs after a row, from each earlier belief's updates under the two hypotheses."""
    log_joint = _log_joint(outliers, log_weights, row, good)
    # p(r, y) = sum_s p(r, s, y), and p(y) = sum_r p(r, y).
    log_marginal = logsumexp(log_joint, 1)
    log_density = logsumexp(log_marginal, 0)
    # The mixing probabilities p(s | r, y).
    mixing = jnp.exp(log_joint - log_marginal[:, None])
    beliefs = [
        _match_moments(mixing[run], (outlier if run else good).posterior) for run in range(len(log_weights))
    ]
    log_tails = logsumexp(log_weights[:, None, None] + good.log_tails, 0)
    log_weights = log_marginal - log_density
    beliefs[0] = where(log_weights[0] > _NEGLIGIBLE, beliefs[0], beliefs[1])
    return log_weights, History(
        log_density, log_tails, stacked(beliefs), jnp.exp(log_joint - log_density), good, outlier
    )


def _log_joint(outliers: Contamination, log_weights: Array, row: Row, good: Update) -> Array:
    """`log p(r, s, y)` of the run `r` after the row, the run `s` before it, and the observation: `(r, s, block)`."""
    assert row.log_outlier is not None
    runs = len(log_weights)
    as_good = log_weights + jnp.log1p(-outliers.share) + good.log_density
    as_outlier = log_weights + jnp.log(outliers.share) + row.log_outlier
    # A good observation ends a run, an outlier lengthens it, and a row without an observation leaves it as it is.
    lengthens = np.arange(1, runs)[:, None] == np.minimum(np.arange(1, runs + 1), runs - 1)
    observed = jnp.concatenate([as_good[None], jnp.where(lengthens[..., None], as_outlier, -np.inf)])
    is_observed = row.is_seen.any(0)
    unchanged = jnp.where(np.eye(runs, dtype=bool)[..., None], log_weights, -np.inf)
    return jnp.where(is_observed, observed, unchanged)


def _match_moments(weights: Array, beliefs: Belief) -> Belief:
    """The belief with the moments of a mixture of `beliefs`, which lie along the first axis."""
    # m = sum_s w_s m_s, and P = sum_s w_s (P_s + (m_s - m) (m_s - m)').
    mean = jnp.sum(weights[:, None] * beliefs.state.mean, 0)
    deviation = beliefs.state.mean - mean
    second_moments = beliefs.state.covariance + deviation[:, :, None] * deviation[:, None]
    state = Normal(mean, jnp.sum(weights[:, None, None] * second_moments, 0))
    if (factor := beliefs.factor) is None:
        return Belief(state, None)
    assert beliefs.cross_covariance is not None
    # The same for the factor. With d_s = m_s - m, its third cumulant is sum_s w_s (third_s + 3 P_s d_s + d_s^3).
    factor_mean = jnp.sum(weights * factor.mean, 0)
    d = factor.mean - factor_mean
    third = jnp.sum(weights * (factor.third + d * (3 * factor.variance + d**2)), 0)
    cross_covariance = jnp.sum(weights[:, None] * (beliefs.cross_covariance + deviation * d[:, None]), 0)
    variance = jnp.sum(weights * (factor.variance + d**2), 0)
    return Belief(state, Cumulants(factor_mean, variance, third), cross_covariance)
