"""From the command's flags to a model."""

import inspect
from collections.abc import Callable
from typing import Any

import jdiff
from jdiff.cli.arguments import CATALOG
from jdiff.errors import ModelError
from jdiff.models import registry
from jdiff.posterior.model import Model


def build_model(name: str, options: dict[str, Any]) -> Model:
    make: Callable[..., Model] = (
        getattr(jdiff.catalog, name) if name in CATALOG else registry.model_class(name)
    )
    accepted = ("noise", "imputed_points") if name in CATALOG else inspect.signature(make).parameters
    for option in options:
        if option not in accepted:
            raise ModelError(
                f"--{option.replace('_', '-')} does not apply to --model {name}. Leave it out, or change the model."
            )
    return make(**options)
