"""Ridge regression that chooses its own penalty."""

import numpy as np

_PENALTIES = np.logspace(-1, 4, 11)
"""Candidates, half a decade apart. A standardised feature's squared length is the number of rows `n`, so a penalty
`p` shrinks its slope by about `n / (n + p)`."""


def ridge(features: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The slopes for `features` `(row, feature)`, with a free intercept and the penalty of least leave-one-out
    error."""
    scale = features.std(0) + np.finfo(float).tiny
    left, singular, right = np.linalg.svd((features - features.mean(0)) / scale, full_matrices=False)
    values = values - values.mean()
    shrinkage = singular**2 / (singular**2 + _PENALTIES[:, None])
    residuals = (values - shrinkage * (values @ left) @ left.T) / (
        1 - shrinkage @ left.T**2 - 1 / len(values)
    )
    penalty = _PENALTIES[np.argmin(np.mean(residuals**2, 1))]
    return singular / (singular**2 + penalty) * (values @ left) @ right / scale
