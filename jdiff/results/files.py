"""Writing a file so that it is either whole or untouched."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jdiff.errors import DataError
from jdiff.runtime.filenames import FilePath, as_path


def fit_file(given: FilePath) -> Path:
    """The file of a saved fit. A folder of results stands for the fit in it."""
    path = as_path(given)
    return path / "fit.nc" if os.path.isdir(path) else path


def is_same_file(first: Path, second: Path) -> bool:
    return os.path.exists(first) and os.path.exists(second) and first.samefile(second)


def _scratch_name(target: Path, token: str) -> str:
    """Short enough for any file system. It keeps the suffix, by which libraries choose a format."""
    return f".{target.stem[:40]}.{token}.part{target.suffix}"


def discard_scratch(target: Path) -> None:
    """Remove what a killed process left while writing `target`."""
    for path in target.parent.glob(_scratch_name(target, "?" * 8)):
        path.unlink(missing_ok=True)


@contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Yields a scratch path beside `path`, and moves it into place if the block succeeds.

    A link is followed, and a file that is replaced keeps its permissions.
    """
    target = Path(os.path.realpath(as_path(path)))
    if os.path.exists(target) and not target.is_file():
        what = "a folder" if target.is_dir() else "not a regular file"
        raise DataError(f"Cannot write {target}: it is {what}. Give the name of a file.")
    scratch = target.with_name(_scratch_name(target, secrets.token_hex(4)))
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch.touch()
        try:
            yield scratch
            with scratch.open("r+b") as written:
                os.fsync(written.fileno())
            if target.exists():
                shutil.copymode(target, scratch)
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(
            f"Cannot write {target}: {error.strerror or error}. Choose another place, or free some space."
        ) from error
