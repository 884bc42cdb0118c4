"""Reading a dict of parameters."""

from collections.abc import Mapping

from jdiff.errors import ModelError
from jdiff.numerics.arrays import Array


def required(parameters: Mapping[str, Array], *names: str) -> tuple[Array, ...]:
    """The entries with these names.

    Raises:
        ModelError: if `parameters` is no dict, or lacks one of them.
    """
    listed = ", ".join(names)
    if not isinstance(parameters, Mapping):
        raise ModelError(f"The parameters must be a dict with {listed}, not {type(parameters).__name__}.")
    if missing := [name for name in names if name not in parameters]:
        raise ModelError(f"The parameters lack {missing[0]!r}. Give a dict with {listed}.")
    return tuple(parameters[name] for name in names)
