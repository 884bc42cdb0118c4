"""Posteriors on the filter: models with noise, with terms that hide something, or with several components.

`measurement` sets one up as a `target`. `modes` finds its peaks, `reference` measures the likelihood's error, and
`sampling` draws. `observation` turns any series into the filter's rows, for these and for `predictive`.
"""
