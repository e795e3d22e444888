"""When to save unfinished runs: often enough to lose little, and seldom enough to cost little."""

import time
from collections.abc import Callable
from typing import Generic, Self, TypeVar

import numpy as np

from jaxgde.core.search import Search
from jaxgde.core.types import PyTree
from jaxgde.objectives.session import Journal
from jaxgde.runtime.driver import Driver

T = TypeVar("T")

# Saving may take up to this share of the time.
_SAVING_SHARE = 0.05
# Evaluations are saved once they have taken this long together, if that share allows it.
_LEAST_SECONDS = 0.1


class Saver(Generic[T]):
    """Writes the runs as they last stood between two steps, and the evaluations made since."""

    def __init__(
        self,
        write: Callable[[T, dict[str, np.ndarray]], None],
        journal: Journal | None = None,
        driver: Driver | None = None,
    ) -> None:
        self._write, self._journal = write, journal
        self._runs: PyTree = None if journal is None or driver is None else driver.snapshot()
        self._unsaved, self._work, self._pause, self._due = False, 0.0, 0.0, 0.0
        if journal is not None:
            journal.on_entry = self._noted

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._unsaved:
            self._save()

    def offer(self, runs: T) -> None:
        """Take the runs after a step of them all."""
        self._runs, self._unsaved = runs, True
        if self._journal is not None:
            self._journal.settle()
        if time.perf_counter() >= self._due:
            self._save()

    def keep(self, runs: T) -> None:
        """Like `offer`, for a caller that comes seldom: save them whatever it costs."""
        self._due = 0.0
        self.offer(runs)

    def _noted(self, seconds: float) -> None:
        self._unsaved, self._work = True, self._work + seconds
        if self._work >= max(_LEAST_SECONDS, self._pause):
            self._save()

    def _save(self) -> None:
        assert self._runs is not None
        started = time.perf_counter()
        self._write(self._runs, {} if self._journal is None else self._journal.arrays())
        self._pause = (time.perf_counter() - started) / _SAVING_SHARE
        self._unsaved, self._work, self._due = False, 0.0, started + self._pause


def journal_of(search: Search) -> Journal | None:
    """Start a journal of a search's evaluations, if they are host code's."""
    if (session := search.objective.session) is None:
        return None
    session.journal = session.journal or Journal()
    return session.journal
