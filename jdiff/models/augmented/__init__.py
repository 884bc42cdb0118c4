"""Samplers that keep the path between observations as a latent variable, for any model with a `PathDensity`.

- `pieces`: that protocol, and how finely the intervals are cut.
- `poisson`: the Poisson estimator of a bridge's weight.
- `weighted`: the pseudo-marginal sampler of "exact", and "imputation".
- `averaged`: its replacement for series with long gaps.
- `skeleton`: the samplers on the exact algorithm's skeletons.
"""
