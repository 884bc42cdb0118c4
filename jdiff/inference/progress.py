"""The progress bar."""

from threading import Lock

from tqdm import tqdm


class Progress:
    """Counts iterations over all chains. With `show=None` it is drawn only if standard error is a terminal."""

    def __init__(self, show: bool | None) -> None:
        self._lock = Lock()
        hidden = None if show is None else not show
        self._bar = tqdm(desc="Preparing", bar_format="{desc}", disable=hidden, leave=False)

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        self._bar.close()

    def stage(self, name: str) -> None:
        """Show work that has no count of iterations."""
        with self._lock:
            self._bar.bar_format = "{desc}"
            self._bar.set_description_str(name)

    def restart(self, done: int) -> None:
        self._bar.reset()
        self._bar.update(done)

    def aim(self, total: int) -> None:
        self._bar.total = total
        self._bar.bar_format = "{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}]"
        self._bar.set_description("Sampling")

    def tick(self, iterations: int) -> None:
        with self._lock:
            self._bar.update(iterations)
