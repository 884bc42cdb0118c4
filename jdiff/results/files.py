"""Writing a file so that it is either whole or untouched."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jdiff.errors import DataError


def _scratch_name(target: Path, token: str) -> str:
    return f".{target.stem}.{token}.part{target.suffix}"


def discard_scratch(target: Path) -> None:
    """Remove what a killed process left while writing `target`."""
    for path in target.parent.glob(_scratch_name(target, "?" * 8)):
        path.unlink(missing_ok=True)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yields a scratch path beside `path`, and moves it into place if the block succeeds."""
    target = Path(path)
    scratch = target.with_name(_scratch_name(target, secrets.token_hex(4)))
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch.touch()
        try:
            yield scratch
            with scratch.open("r+b") as written:
                os.fsync(written.fileno())
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise DataError(
            f"Cannot write {target}: {error.strerror or error}. Choose another place, or free some space."
        ) from error
