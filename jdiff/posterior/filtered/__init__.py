"""Posteriors on the filter: models with noise, with latent terms, or with several components.

`state_space` sets one up as a `target`, from a `guess` at the states. `density` is its pure log-density, and
`observation` turns any series into the filter's rows. `jdiff.inference.filtered` samples it.
"""
