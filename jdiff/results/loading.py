"""Opening a saved fit, in any released format."""

from dataclasses import fields
from typing import Any

import numpy as np
import xarray as xr

from jdiff.diffusion.walls import NO_WALLS
from jdiff.posterior.model import Model
from jdiff.results import selection, storage
from jdiff.results.diagnostics import Diagnostics
from jdiff.results.files import fit_file
from jdiff.results.fit import Fit
from jdiff.results.vector.fit import VectorFit
from jdiff.runtime.filenames import FilePath


def assembled(model: Model, **parts: Any) -> Fit:
    """The kind of `Fit` that suits the model."""
    return (VectorFit if model.is_vector else Fit)(model=model, **parts)


def load(path: FilePath, model: Model | None = None) -> Fit:
    """Open a fit written by `Fit.save`. Nothing in the file is run as code.

    Args:
        path: the file, or a folder of results that the command wrote.
        model: needed only for a model that holds your own functions, which a file cannot.

    Returns:
        The `Fit`, with its data.

    Example:
        >>> jdiff.fit(series, jdiff.TimeVaryingVolatility(bins=4)).save("fit.nc")
        >>> jdiff.load("fit.nc").model.bins
        4
    """
    path = fit_file(path)
    with storage.reading(path):
        header, data, groups = storage.read(path)
        if header["format_version"] == 1:
            _upgrade_from_1(header, groups)
        if header["format_version"] <= 2 and header["model"] in ("spline", "parametric"):
            header["settings"]["terms"] = []
        # Only a variational fit needs a Pareto k, so a file may lack one.
        stored = {"pareto_k": None} | header["diagnostics"]
        checks = {field.name: stored[field.name] for field in fields(Diagnostics)}
        checks |= {name: tuple(checks[name]) for name in ("warnings", "notes", "misfits")}
        fit = assembled(
            data=data,
            model=storage.restore_model(header, model),
            method=header["method"],
            seed=header["seed"],
            warmup=header["warmup"],
            posterior=groups["posterior"],
            sample_stats=groups["sample_stats"],
            constants=groups["constants"],
            diagnostics=Diagnostics(**checks),
            selection=selection.restored(header["selection"]) if "selection" in header else None,
        )
        return fit._with_misfits() if header["format_version"] == 1 and fit._curves.functions else fit


def _upgrade_from_1(header: dict[str, Any], groups: dict[str, xr.Dataset]) -> None:
    """Format 1 has no misfits, which are worked out from the draws instead, and its splines have no walls."""
    header["diagnostics"] |= {"misfits": [], "timed_out": False}
    if header["model"] == "spline":
        header["settings"]["support"] = None
        groups["constants"] = groups["constants"].assign(support=("end", np.array(NO_WALLS)))
