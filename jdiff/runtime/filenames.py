"""The one meaning of a path, for every argument that takes one."""

import os
import re
from pathlib import Path

from jdiff.errors import DataError

FilePath = str | os.PathLike[str]


def as_path(given: FilePath) -> Path:
    """A path with a leading `~` expanded. No library that it is handed to will read it in another way.

    Raises:
        DataError: for a URL, an open file, an empty name, or anything else that names no local file.
    """
    try:
        name = os.fsdecode(given)
    except TypeError:
        raise DataError(
            f"A path must be a string or a pathlib.Path, not {type(given).__name__}. Give the file's name."
        ) from None
    if not name or "\0" in name:
        raise DataError(f"{name!r} is not a path. Give the file's name.")
    if re.match(r"[A-Za-z][\w+.-]+://", name):
        raise DataError(f"{name} is a URL, and jdiff uses only local files. Give a path on this computer.")
    path = Path(os.path.expanduser(name))
    # pathlib shortens ./~ to ~, which xarray and pandas would then take for the home folder.
    return path.absolute() if str(path).startswith("~") else path
