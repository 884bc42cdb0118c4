"""Periodic drift with a series prior (van der Meulen, Schauer and van Zanten, 2014).

Inside this package the state is counted in periods, `y = x / period`, and `variance` is the squared volatility
of `y`. The series describes `drift / variance`, so its coefficients have no units.

- `model`: `PeriodicDrift`, the public class.
- `gibbs`, `conjugate`, `paths`: the paper's sampler, its moves of the series, and its moves of the path.
- `marginal`: the sampler with the path integrated out.
- `bias`, `smoothness`: checks of the time step and of `beta`.
- `named`: the posterior as pure functions, for other samplers.
"""
