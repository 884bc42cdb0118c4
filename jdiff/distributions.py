"""Distributions and priors for your own NumPyro model. They follow the caller's precision."""

from jdiff.interop.distributions import Diffusion, InverseGammaChain
from jdiff.interop.priors import series_prior, spline_prior

__all__ = ["Diffusion", "InverseGammaChain", "series_prior", "spline_prior"]
