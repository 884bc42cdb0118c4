"""The normal law in its far tails."""

import numpy as np
from scipy.special import ndtri_exp


def normal_scores(log_below: np.ndarray, log_above: np.ndarray) -> np.ndarray:
    """`Phi^-1(below / (below + above))`, from the log masses on either side of a point. It is accurate in both
    tails."""
    smaller = np.minimum(log_below, log_above) - np.logaddexp(log_below, log_above)
    return np.sign(log_above - log_below) * ndtri_exp(smaller)
