"""From the command's flags to a model."""

import inspect
from collections.abc import Callable
from typing import Any

from jdiff.errors import ModelError
from jdiff.models import registry
from jdiff.models.protocol import Model


def build_model(name: str, options: dict[str, Any]) -> Model:
    make: Callable[..., Model] = registry.model_class(name)
    for option in options:
        if option not in inspect.signature(make).parameters:
            raise ModelError(
                f"--{option} does not apply to --model {name}. Leave it out, or change the model."
            )
    return make(**options)
