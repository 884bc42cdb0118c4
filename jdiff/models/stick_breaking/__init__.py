"""Densities that change over time: geometric stick breaking (Mena, Ruggiero and Walker).

- `model`: `StickBreakingMixture`, the public class.
- `mixture`, `transition`: the mixture at one time, and the stick's law from one time to the next.
- `blocked`, `gibbs`: the default sampler, and the paper's.
- `curves`: densities, means and predictions from the draws.
- `simulation`: paths of the stick.
- `named`: the posterior as pure functions, for other samplers.
"""
