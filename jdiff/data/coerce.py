"""Whatever a user passes as data, as `Observations`."""

import os
from typing import Any

import pandas as pd

from jdiff.data import cells
from jdiff.data.observations import Observations
from jdiff.data.reader import from_table, read
from jdiff.data.table import from_frame
from jdiff.errors import DataError


def as_observations(data: Any, repeats: bool = False) -> Observations:
    if isinstance(data, Observations):
        return data
    if isinstance(data, str | os.PathLike):
        return read(data, duplicates="keep" if repeats else "error")
    if isinstance(data, pd.Series):
        names = {"value": data.name, "time": data.index.name}
        return Observations(data, data.index)._with(**{k: str(v) for k, v in names.items() if v is not None})
    if type(data).__module__.startswith("polars") and hasattr(data, "columns"):
        data = pd.DataFrame({name: data[name].to_numpy() for name in data.columns})
    if isinstance(data, pd.DataFrame):
        try:
            return from_table(from_frame(data, cells.missing_marks()), {})
        except DataError as error:
            raise DataError(f"{error} For a data frame, pass the columns to jdiff.Observations.") from None
    return Observations(data)
