"""The clock and the commentary of a fit, for code at any depth.

Long loops ask whether time has `expired`, stages `announce` themselves, and a model can `foresee` its sampler.
Outside `watching`, there is no limit and nobody listens.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any


@dataclass
class Watch:
    deadline: float = math.inf
    """On the scale of `time.monotonic`."""
    listener: Callable[[str], object] = str
    compiler: Callable[[Any, Any, Any], object] = lambda *_: None
    has_cut: bool = False
    """Whether some work has been told to stop."""

    def expired(self) -> bool:
        self.has_cut = self.has_cut or time.monotonic() >= self.deadline
        return self.has_cut


_current: ContextVar[Watch | None] = ContextVar("watch", default=None)


@contextmanager
def watching(
    seconds: float | None, listener: Callable[[str], object], compiler: Callable[[Any, Any, Any], object]
) -> Iterator[Watch]:
    """Allow the enclosed work so many seconds, and pass on what it announces and what it foresees."""
    watch = Watch(math.inf if seconds is None else time.monotonic() + seconds, listener, compiler)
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


def foresee(kernel: Any, problem: Any, start: Any) -> None:
    """Say which kernel will probably be run, on arrays of which shapes, so that an idle core can compile it."""
    current().compiler(kernel, problem, start)
