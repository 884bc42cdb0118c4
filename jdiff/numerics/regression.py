"""Ridge regression that chooses its own penalty."""

import numpy as np

_PENALTIES = np.logspace(-1, 4, 11)


def ridge(features: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The slopes, with a free intercept, and the penalty that best predicts each value from the others."""
    scale = features.std(0) + np.finfo(float).tiny
    left, singular, right = np.linalg.svd((features - features.mean(0)) / scale, full_matrices=False)
    values = values - values.mean()
    shares = singular**2 / (singular**2 + _PENALTIES[:, None])
    misses = (values - shares * (values @ left) @ left.T) / (1 - shares @ left.T**2 - 1 / len(values))
    penalty = _PENALTIES[np.argmin(np.mean(misses**2, 1))]
    return singular / (singular**2 + penalty) * (values @ left) @ right / scale
