"""Models whose state has several components. They are always fitted through the filter.

- `model`: `VectorDiffusion`, a drift field and a covariance of any smooth shape.
- `field`: its polynomial basis, its prior, and the equation of one draw.
- `base`: `VectorModel`, which it shares with `parametric.vector`.
- `guess`: a linear system by least squares, which gives priors their units and the search its start.
- `effects`: how effects change each component's drift and noise.
- `curves`: the drift, the volatility and the covariance under a posterior's draws.
"""
