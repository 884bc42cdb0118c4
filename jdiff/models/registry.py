"""The models that saved fits and the command can name."""

from importlib import import_module

from jdiff.posterior.model import Model

_CLASSES = {
    "spline": "spline.model.SplineDiffusion",
    "parametric": "parametric.model.ParametricDiffusion",
    "periodic": "periodic.model.PeriodicDrift",
    "volatility": "volatility.model.TimeVaryingVolatility",
    "stick-breaking": "stick_breaking.model.StickBreakingMixture",
}

DEFAULT = "spline"


def model_class(name: str) -> type[Model]:
    """Raises `KeyError` for a name that is not listed."""
    module, _, attribute = _CLASSES[name].rpartition(".")
    return getattr(import_module(f"jdiff.models.{module}"), attribute)
