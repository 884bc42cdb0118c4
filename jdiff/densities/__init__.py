"""Log-densities as pure functions of `(parameters, data)`, for `jit`, `grad`, `vmap` and any sampler.

`parameters` is a dict. `data` is a pytree that a function whose name ends in `_data` prepares once, on the host.
The models of `jdiff.fit` are built from these. Only the names in `__all__` are public.
"""

from jdiff.densities.inverse_gamma import binned_data, inverse_gamma_chain, inverse_gamma_chain_with_zeta
from jdiff.densities.series import series_data, series_evidence, series_moments, series_posterior
from jdiff.densities.skeleton import skeleton_data, skeleton_joint
from jdiff.densities.spline.likelihood import spline_data, spline_joint, spline_marginal, spline_roughness
from jdiff.densities.vector import vector_data, vector_marginal, vector_steps

__all__ = [
    "binned_data",
    "inverse_gamma_chain",
    "inverse_gamma_chain_with_zeta",
    "series_data",
    "series_evidence",
    "series_moments",
    "series_posterior",
    "skeleton_data",
    "skeleton_joint",
    "spline_data",
    "spline_joint",
    "spline_marginal",
    "spline_roughness",
    "vector_data",
    "vector_marginal",
    "vector_steps",
]
