"""Volatility that changes with time (Gugushvili, van der Meulen, Schauer and Spreij, 2019).

- `model`: `TimeVaryingVolatility`, the public class.
- `problem`: the binned data, and their log-posterior.
- `kernels`, `noisy`: its samplers, and their wrapper for measurement noise.
- `predictive`, `scoring`: residuals, forecasts, and the scores of new data.
- `named`: the posterior as pure functions, for other samplers.
"""
