"""The one place that tells ArviZ's major versions apart."""

import warnings
from typing import Any

import xarray as xr


def container(**groups: xr.Dataset) -> Any:
    """The installed ArviZ's own container of these groups."""
    with warnings.catch_warnings():
        # ArviZ 0.23 announces its successor on import.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    if int(arviz.__version__.split(".")[0]) >= 1:
        return xr.DataTree.from_dict(groups)
    # The checker takes the groups for its other keywords, and ArviZ 1.x has no such class.
    return arviz.InferenceData(**groups)  # type: ignore[arg-type, attr-defined, unused-ignore]
