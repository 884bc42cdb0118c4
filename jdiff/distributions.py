"""Distributions and priors for your own NumPyro model. They follow the caller's precision."""

from jdiff.interop.distributions import Diffusion, check_accuracy
from jdiff.interop.inverse_gamma import InverseGammaChain
from jdiff.interop.priors import series_prior, spline_prior
from jdiff.interop.vector import VectorDiffusion

__all__ = [
    "Diffusion",
    "InverseGammaChain",
    "VectorDiffusion",
    "check_accuracy",
    "series_prior",
    "spline_prior",
]
