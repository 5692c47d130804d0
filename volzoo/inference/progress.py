"""Progress bars: for a known number of steps, and for searches, whose steps can only be guessed."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress

# A search's bar appears after so many seconds, since most searches end long before.
_PATIENCE = 5.0


@contextmanager
def progress_bar(title: str, total: int, shown: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that shows how many steps are done."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), disable=not shown) as progress:
        bar = progress.add_task(title, total=total)
        yield lambda done: progress.update(bar, completed=done)


class SearchProgress:
    """The share done of a search in parts, each of which has a usual number of steps.

    Without a title it shows nothing.
    """

    def __init__(self, title: str | None = None) -> None:
        self._title, self._started = title, time.monotonic()
        self._total = self._done = self._usual = self._steps = 0
        self._bar: Progress | None = None

    def expect(self, steps: int) -> None:
        self._total += steps

    @contextmanager
    def part(self, usual_steps: int) -> Iterator[None]:
        """Do a part of what was expected, however many steps it takes."""
        self._usual, self._steps = usual_steps, 0
        yield
        self._done, self._usual = self._done + usual_steps, 0

    def step(self) -> None:
        self._steps += 1
        if not (self._title and self._usual) or time.monotonic() - self._started < _PATIENCE:
            return
        # A part that runs long slows down, and never takes another's share.
        done = self._done + self._usual * math.tanh(self._steps / self._usual)
        if self._bar is None:
            self._bar = Progress(console=Console(stderr=True), speed_estimate_period=math.inf)
            self._bar.add_task(self._title, completed=int(done))
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=done, total=self._total)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.update(self._bar.task_ids[0], completed=self._total, total=self._total)
            self._bar.stop()


_CURRENT = ContextVar[SearchProgress]("search_progress")


def current_search() -> SearchProgress:
    """Return the progress of the search that is being shown, or else one that shows nothing."""
    return _CURRENT.get(None) or SearchProgress()


@contextmanager
def search_progress(title: str, shown: bool) -> Iterator[None]:
    """Show what the code within reports to `current_search`."""
    progress = SearchProgress(title if shown else None)
    token = _CURRENT.set(progress)
    try:
        yield
    finally:
        _CURRENT.reset(token)
        progress.close()
