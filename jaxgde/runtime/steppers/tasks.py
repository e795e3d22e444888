"""What a driver is to run: searches of one family, each with the numbers of its runs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxgde.core.each import joined, row_of
from jaxgde.core.objective import Measurement
from jaxgde.core.search import Search


class Verifier(Protocol):
    """Some of XLA's options have given wrong numbers, so no new program is trusted without this."""

    def prepare(self) -> None:
        """Compile what `confirms` needs."""

    def confirms(self, rows: np.ndarray, scores: np.ndarray) -> bool:
        """Tell whether some members' scores are right."""

    def agrees(self, points: np.ndarray, measured: Measurement) -> bool:
        """Tell whether some points were measured rightly."""


class Task(NamedTuple):
    """A search, and the numbers of the runs to make."""

    search: Search
    runs: Sequence[int]
    verifier: Verifier | None = None


class Tasks:
    """Some tasks, given one by one.

    Attributes:
        numbers: Those of all their runs.
        task_of: The task of each run.
        several: Whether a lane must be told its task.
        verified: Whether any task has a verifier.
    """

    def __init__(self, tasks: Sequence[Task]) -> None:
        self._tasks, parts = tasks, [np.asarray(task.runs, np.uint32) for task in tasks]
        self.numbers = np.concatenate(parts)
        self.task_of = np.repeat(np.arange(len(parts), dtype=np.int32), list(map(len, parts)))
        self.several, self.verified = len(tasks) > 1, any(task.verifier for task in tasks)

    def __getitem__(self, number: int) -> Task:
        return self._tasks[number]

    def __len__(self) -> int:
        return len(self._tasks)

    def joined(self, part: Callable[[Search], Search]) -> Search:
        """Return some part of all the searches as one, with `Each` where they differ."""
        return joined([part(task.search) for task in self._tasks])


class EachTasks(Tasks):
    """A task for each row of a search that has `Each` in it. They are too many to list."""

    def __init__(
        self, search: Search, count: int, runs: int, verifier: Callable[[int], Verifier | None]
    ) -> None:
        self._search, self._count, self._runs, self._verifier = search, count, runs, verifier
        self.numbers = np.tile(np.arange(runs, dtype=np.uint32), count)
        self.task_of = np.repeat(np.arange(count, dtype=np.int32), runs)
        self.several, self.verified = True, verifier(0) is not None

    def __getitem__(self, number: int) -> Task:
        return Task(row_of(self._search, number), range(self._runs), self._verifier(number))

    def __len__(self) -> int:
        return self._count

    def joined(self, part: Callable[[Search], Search]) -> Search:
        return part(self._search)
