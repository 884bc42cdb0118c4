"""What a real series has besides a plain diffusion. Pass any of these to a model, as `terms=[...]`."""

from jdiff.terms.by_group import ByGroup
from jdiff.terms.covariate import Covariate
from jdiff.terms.seasonal import Seasonal
from jdiff.terms.trend import Trend

__all__ = ["ByGroup", "Covariate", "Seasonal", "Trend"]
