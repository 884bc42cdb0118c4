"""The clock and the commentary of a fit, for code at any depth.

Long loops ask whether time has `expired`, and stages `announce` themselves. Outside `watching`, there is no limit and
nobody listens.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass
class Watch:
    deadline: float = math.inf
    """On the scale of `time.monotonic`."""
    listener: Callable[[str], object] = str
    has_cut: bool = False
    """Whether some work has been told to stop."""

    def expired(self) -> bool:
        self.has_cut = self.has_cut or time.monotonic() >= self.deadline
        return self.has_cut


_current: ContextVar[Watch | None] = ContextVar("watch", default=None)


@contextmanager
def watching(seconds: float | None, listener: Callable[[str], object]) -> Iterator[Watch]:
    """Allow the enclosed work so many seconds, and pass the names of its stages to `listener`."""
    watch = Watch(math.inf if seconds is None else time.monotonic() + seconds, listener)
    token = _current.set(watch)
    try:
        yield watch
    finally:
        _current.reset(token)


def current() -> Watch:
    """To hand to other threads, which do not inherit it."""
    return _current.get() or Watch()


def expired() -> bool:
    """Whether the caller should stop and return what it has."""
    return current().expired()


def announce(stage: str) -> None:
    current().listener(stage)
