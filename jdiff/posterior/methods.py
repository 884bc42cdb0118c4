"""The methods that any `Target` can be sampled by, once its path is integrated out."""

import numpy as np

from jdiff.errors import ModelError
from jdiff.posterior import marginal, variational
from jdiff.posterior.approximation import Target
from jdiff.posterior.refinement import AccuracyCheck, approximate
from jdiff.posterior.sampler import Sampler

INTEGRATED = ("marginal", "euler", "laplace", "variational")


def sampler(target: Target, method: str, budget: float = np.inf) -> Sampler:
    """One of `INTEGRATED`. For "euler" the target must have Euler's density.

    See `marginal.sampler` for `budget`.
    """
    approximation = approximate(target)
    if method == "laplace":
        return marginal.first_look(approximation)
    if method == "variational":
        check = AccuracyCheck(approximation, marginal.ADVICE)
        return variational.sampler(
            approximation, lambda draws: check.review(draws.values["coefficients"], None)
        )
    return marginal.sampler(approximation, budget=budget)


def require_plain(method: str) -> None:
    """Refuse a method that has no plain log-density."""
    if method not in ("marginal", "euler"):
        raise ModelError(f"Only 'marginal' and 'euler' have a plain log-density, not {method!r}.")
