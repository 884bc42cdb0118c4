"""Checks on a model's settings, made when it is built."""

import math
import numbers
from collections.abc import Callable
from typing import Any

from jdiff.errors import ModelError


def _require(
    model: Any, names: tuple[str, ...], optional: tuple[str, ...], holds: Callable[[Any], bool], what: str
) -> None:
    for name in (*names, *optional):
        value = getattr(model, name)
        if not (value is None and name in optional) and (isinstance(value, bool) or not holds(value)):
            raise ModelError(f"{name} must be {what}, not {value!r}.")


def _is_positive(value: Any) -> bool:
    return isinstance(value, numbers.Real) and 0 < float(value) < math.inf


def require_positive(model: Any, *names: str, optional: tuple[str, ...] = ()) -> None:
    _require(model, names, optional, _is_positive, "a positive number")


def require_count(model: Any, *names: str, optional: tuple[str, ...] = ()) -> None:
    _require(
        model,
        names,
        optional,
        lambda v: isinstance(v, numbers.Integral) and int(v) >= 1,
        "a whole number of at least 1",
    )


def require_choice(model: Any, **choices: tuple[Any, ...]) -> None:
    for name, allowed in choices.items():
        _require(model, (name,), (), allowed.__contains__, "one of " + ", ".join(map(repr, allowed)))


def require_pair(model: Any, name: str) -> None:
    """Two positive numbers, which are then kept as a tuple."""

    def holds(value: Any) -> bool:
        return isinstance(value, list | tuple) and len(value) == 2 and all(map(_is_positive, value))

    _require(model, (name,), (), holds, "a pair of positive numbers")
    object.__setattr__(model, name, tuple(getattr(model, name)))
