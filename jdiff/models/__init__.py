"""The models. Each subclasses `base.Model`, whose docstring says how to add one.

- `spline`, `parametric`, `vector`, `periodic`, `volatility`, `stick_breaking`: one model each, in its `model.py`.
- `augmented`: the samplers with a latent path, which the spline and the parametric models share.
- `registry`: from a model's name to its class.
- `settings`: checks on a model's arguments.
- `fit_constants`: what a fit with named parameters saves besides its draws.
"""
