"""How a numerical likelihood is judged: by how much a finer one differs from it, across the draws."""

from collections.abc import Callable

import numpy as np

from jdiff.models.protocol import Review, Sampler

TOLERANCE = 0.1
"""The largest accepted standard deviation, over the posterior, of the total log-likelihood's error."""

_FIRST_DRAWS, _MORE_DRAWS = 48, 384


def spread(error: Callable[..., float], *columns: np.ndarray) -> float:
    """The standard deviation of `error` at some draws. Its arguments are in `columns`, each `(chain, draw, ...)`."""
    rows = [np.concatenate(column) for column in columns]

    def over(count: int) -> float:
        places = np.linspace(0, len(rows[0]) - 1, min(count, len(rows[0]))).astype(int)
        return float(np.std([error(*(column[i] for column in rows)) for i in places]))

    # The error has heavy tails, so one draw among a few can overstate it. More cost less than sampling again.
    first = over(_FIRST_DRAWS)
    return over(_MORE_DRAWS) if TOLERANCE < first < 3 * TOLERANCE else first


def review(error: float, advice: str, refined: Callable[[], Sampler] | None) -> Review:
    """`refined` makes the next finer sampler, if there is one."""
    if error <= TOLERANCE:
        return Review(likelihood_error=error)
    message = (
        f"The likelihood could not be computed accurately: its error varies by {error:.2g} across draws, "
        f"and should stay under {TOLERANCE}. {advice}"
    )
    return Review((message,), False, error, refined)
