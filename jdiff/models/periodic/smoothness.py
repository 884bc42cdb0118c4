"""Whether the data reject the smoothness that the paper's prior presumes."""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.special import logsumexp

from jdiff.densities.series import Statistics
from jdiff.models.periodic.conjugate import SeriesPrior

LEARNED = (0.25, 4.0)
"""The range of a `beta` that is learned, unless the user gives one."""
LEAST_FACTOR = 20.0
"""The Bayes factor for a less smooth drift at which the presumed `beta` gives way. If that `beta` is right, the
chance of so large a factor is at most its inverse."""
_LOG_SCALES = np.arange(-2.0, 12.0)
"""The values of `log scale2` that the evidence is summed over. The default prior has next to no mass below them,
and its upper tail is long."""
_BETAS = 4
"""The points of the midpoint rule over `beta`. Each costs a Cholesky factorisation for every scale."""


class Presumed(float):
    """A `beta` that the user did not choose, and that a fit may therefore give up. In all else it is a number."""


def factor_for_lower_beta(prior: SeriesPrior, statistics: Statistics, beta: float) -> float:
    """The Bayes factor of a smoothness that is uniform below `beta`, against `beta` itself.

    The log-likelihood is taken to be the quadratic with these `statistics`. The level and the scale are summed out.
    """

    def log_evidence(smoothness: float) -> float:
        each = []
        for log_scale in _LOG_SCALES:
            hyper = np.array([log_scale, smoothness])
            scales = prior.scales(hyper)
            precision = np.eye(len(scales)) + scales[:, None] * statistics.quadratic * scales
            root = cholesky(precision, lower=True)
            centre = solve_triangular(root, scales * statistics.linear, lower=True)
            of_levels = np.cumsum(centre**2 / 2 - np.log(np.diag(root)))[prior.sizes - 1]
            each.append(of_levels + prior.log_levels + prior.log_hyperprior(np.array([log_scale, beta])))
        return logsumexp(each)

    lower = np.linspace(LEARNED[0], beta, 2 * _BETAS + 1)[1::2]
    log_factor = logsumexp([log_evidence(value) for value in lower]) - np.log(_BETAS) - log_evidence(beta)
    # The cap prevents overflow.
    return float(np.exp(min(log_factor, 50.0)))
