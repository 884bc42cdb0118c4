"""Diffusions given by formulas with a few unknown parameters.

- `model`: `ParametricDiffusion`, the public class.
- `base`: `EquationModel`, which sets up every method from an equation and its priors.
- `functions`: checks a user's drift and volatility, and finds which parameters they read.
- `target`: the log-posterior for exact observations of one component.
- `varying`: the equation and that posterior under effects, or with functions of time and covariates.
- `vector`, `vector_formula`: the model and its equation in several dimensions, on top of `models.vector.base`.
- `curves`, `paths`: the drift, the volatility and exact bridges under a posterior's draws.
- `simulation`, `with_terms`: `jdiff.simulate` and `jdiff.simulate_bridge`.
- `catalog`, `entries`, `vector_entries`: the ready-made models of `jdiff.catalog`.
"""
