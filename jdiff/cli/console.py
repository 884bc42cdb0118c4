"""What the command prints, and its exit statuses."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from jdiff.errors import JdiffWarning

DONE = 0
BAD_INPUT = 2
NOT_CONVERGED = 3
INTERRUPTED = 130


def _printable(text: str) -> str:
    """Names from a file must not drive the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def say(*lines: str) -> None:
    try:
        print(_printable("\n".join(lines)), flush=True)
    except BrokenPipeError:
        # The reader has gone, as `head` does. The results are still worth writing.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def complain(message: str) -> None:
    print(f"jdiff: {_printable(message)}", file=sys.stderr)


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        print(f"Warning: {_printable(message)}", file=sys.stderr)


@contextmanager
def showing_warnings() -> Iterator[None]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JdiffWarning)
        yield
    warn(str(warning.message) for warning in caught)
