"""What fits share with the rest of their process: its cores, its BLAS threads, and its history of forks."""

import os
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from threading import Lock

from jdiff.errors import JdiffError

_is_forked_from_jax = False
_blas_lock = Lock()
_blas_users = 0
_blas_limit = ExitStack()


def cores() -> int:
    """The cores that this process may use, under its affinity and its container's quota."""
    from loky import cpu_count

    return cpu_count()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit holds for the whole process, so the first thread to enter sets it and the last to leave lifts it."""
    from threadpoolctl import threadpool_limits

    global _blas_users
    with _blas_lock:
        if not _blas_users:
            # threadpoolctl lets a limit be lifted only by the thread that set it.
            owner = _blas_limit.enter_context(ThreadPoolExecutor(1))
            limit = owner.submit(lambda: threadpool_limits(1, "blas").__enter__()).result()
            _blas_limit.callback(lambda: owner.submit(limit.__exit__, None, None, None).result())
        _blas_users += 1
    try:
        yield
    finally:
        with _blas_lock:
            _blas_users -= 1
            if not _blas_users:
                _blas_limit.close()


def require_unforked() -> None:
    """JAX's threads do not survive a fork, so a computation in the child would wait for them for ever."""
    if _is_forked_from_jax:
        raise JdiffError(
            "This process was forked after JAX had started, and would hang. Start workers afresh, as with "
            "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn')), or use jdiff.fit_many "
            "without an executor."
        )


def _note_fork() -> None:
    """JAX has no public way to ask whether it has started, short of starting it."""
    global _is_forked_from_jax
    _is_forked_from_jax = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def watch_forks() -> None:
    """Let `require_unforked` know of later forks. Windows has none."""
    if sys.platform != "win32":
        os.register_at_fork(after_in_child=_note_fork)
