"""A fit's parts for ArviZ. This is the one place that tells its major versions apart."""

import warnings
from typing import Any

import xarray as xr

from jdiff.data.observations import Observations
from jdiff.results import storage


def observed_data(data: Observations) -> xr.Dataset:
    """Each covariate under its own name if a variable can have that, and with it as `long_name` in any case."""
    found = storage.observations_dataset(data).drop_vars("row")
    for number, name in enumerate(data.covariates):
        found[f"covariate_{number}"].attrs["long_name"] = name
        if name and "/" not in name and name not in (*found, *found.dims):
            found = found.rename({f"covariate_{number}": name})
    return found.assign_coords(column=list(data.source.columns)) if data.source.columns else found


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
