"""The time limit and the progress messages of a fit, for code at any depth.

Long loops ask whether time has `expired`, stages `announce` themselves, and an idle core may compile
`ahead`. Outside `watching` there is no limit, and the other two do nothing.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

Helper = Callable[[Callable[[], object]], object]


@dataclass
class Watch:
    deadline: float = math.inf
    """On the scale of `time.monotonic`."""
    listener: Callable[[str], object] = str
    helper: Helper = lambda _: None
    has_cut: bool = False
    """Whether some work has been told to stop."""

    def expired(self) -> bool:
        self.has_cut = self.has_cut or time.monotonic() >= self.deadline
        return self.has_cut


_current: ContextVar[Watch | None] = ContextVar("watch", default=None)


@contextmanager
def watching(seconds: float | None, listener: Callable[[str], object], helper: Helper) -> Iterator[Watch]:
    """Limit the enclosed work to `seconds`. `announce` goes to `listener`, and `ahead` to `helper`."""
    watch = Watch(math.inf if seconds is None else time.monotonic() + seconds, listener, helper)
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


def ahead(task: Callable[[], object]) -> None:
    """Let an idle core run a `task` that compiles what will probably be needed. It may never be run."""
    current().helper(task)
