"""The spline diffusion of Jenkins, Pollock and Roberts (2023).

- `model`: `SplineDiffusion`, the public class.
- `posterior`: its log-posterior and its `Target`.
- `defaults`, `drift_type`: what the default model decides from the data before it is fitted.
- `automatic`, `spectrum`: the default prior, and the scales of its coefficients.
- `holdout`: smoothing weights by validation on the end of the series.
- `varying`: the equation under effects, and as the filter takes it.
- `exact`, `mala`: the exact samplers, and bridges between observations.
"""
