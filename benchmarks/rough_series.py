"""The former name of `latent_series`, for the tests that import it."""

from benchmarks.latent_series import *  # noqa: F403
