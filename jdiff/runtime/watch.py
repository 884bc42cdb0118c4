"""The time limit and the progress messages of a fit, for code at any depth.

Long loops ask whether time has `expired`, stages `announce` themselves, and `request_compile` asks for a kernel to be
compiled ahead. Outside `watching` there is no limit, and the other two do nothing.
"""

import math
import time
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

Compiler = Callable[..., object]
"""Takes the arguments of `request_compile`, whose types belong to higher layers."""


@dataclass
class Watch:
    deadline: float = math.inf
    """On the scale of `time.monotonic`."""
    listener: Callable[[str], object] = str
    compiler: Compiler = lambda *_: None
    has_cut: bool = False
    """Whether some work has been told to stop."""

    def expired(self) -> bool:
        self.has_cut = self.has_cut or time.monotonic() >= self.deadline
        return self.has_cut


_current: ContextVar[Watch | None] = ContextVar("watch", default=None)


@contextmanager
def watching(seconds: float | None, listener: Callable[[str], object], compiler: Compiler) -> Iterator[Watch]:
    """Limit the enclosed work to `seconds`. `announce` goes to `listener`, and `request_compile` to `compiler`."""
    watch = Watch(math.inf if seconds is None else time.monotonic() + seconds, listener, compiler)
    token = _current.set(watch)
    try:
        yield watch
    finally:
        _current.reset(token)


def current() -> Watch:
    """The watch in force, to hand to other threads, which do not inherit it."""
    return _current.get() or Watch()


def expired() -> bool:
    """Whether the caller should stop and return what it has."""
    return current().expired()


def announce(stage: str) -> None:
    current().listener(stage)


def request_compile(kernel: Hashable, problem: object, start: object) -> None:
    """Say which kernel will probably be run, on arrays of which shapes, so that an idle core can compile it."""
    current().compiler(kernel, problem, start)
