"""One step of a race: many settings as lanes of one batch, on one problem."""

import operator
from collections.abc import Callable, Hashable

import jax
import numpy as np
from scipy import stats

from jaxgde.core.base_algorithm import BaseAlgorithm
from jaxgde.core.outcome import Status
from jaxgde.core.search import Search
from jaxgde.core.tree import cast
from jaxgde.runtime import devices
from jaxgde.runtime.driver import Driver, lanes_for
from jaxgde.runtime.steppers.tasks import Task
from jaxgde.study.analysis.fronts import Yardstick
from jaxgde.study.running.jobs import LEVELS, SearchJob
from jaxgde.study.tuning.racing import Schedule
from jaxgde.study.tuning.settings import Setting, Settings


class Track:
    """A problem on which settings are compared. Its programs serve all of them."""

    def __init__(
        self,
        job_for: Callable[[BaseAlgorithm], SearchJob],
        settings: Settings,
        schedule: Schedule,
        floor: float | None,
    ) -> None:
        """Errors at or under `floor` tie, and then the run that got there first wins."""
        self._job_for, self._settings, self._schedule = job_for, settings, schedule
        self._floor, self._first = floor, dict[Hashable, SearchJob]()

    def ranks(self, field: list[Setting], numbers: range) -> np.ndarray:
        """Return a row for each setting, with its rank among them on each run."""
        groups: dict[SearchJob, dict[int, BaseAlgorithm]] = {}
        for place, setting in enumerate(field):
            try:
                job = self._job_for(self._settings.algorithm(setting))
            except ValueError:  # it does not suit this problem, so it ranks last
                continue
            algorithm = job.search.algorithm
            first = self._first.setdefault(jax.tree.structure(algorithm), job)
            groups.setdefault(first, {})[place] = algorithm
        found = {}
        for job, algorithms in groups.items():
            with devices.precision(job.dtype):
                found[job] = self._run(job, list(algorithms.values()), numbers)
        scores = np.full((2, len(field), len(numbers)), np.inf)
        for job, arrays in found.items():
            own = np.array(self._scores(job, arrays, list(found.values())))
            scores[:, list(groups[job])] = own.reshape(2, -1, len(numbers))
        errors, times = stats.rankdata(scores, "dense", axis=1)
        return stats.rankdata(errors * (len(field) + 1) + times, axis=0)

    def _run(
        self, job: SearchJob, algorithms: list[BaseAlgorithm], numbers: range
    ) -> dict[str, np.ndarray]:
        width, count = self._schedule.width, len(algorithms) * len(numbers)
        memory = job.memory or devices.memory_of(devices.slots()[0])
        with job.ready.objective.in_session(job.ready.space) as objective:
            ready = job.ready.replace(objective=objective)
            tasks = [
                Task(ready.replace(algorithm=each), numbers, job.verifier) for each in algorithms
            ]
            if objective.on_host:  # its runs take turns, and share a program without being a sweep
                batches, lanes, width = [[each] for each in tasks], None, count
            else:
                batches = [tasks + [_filler(tasks[0].search)] * (width + 1 - len(tasks))]
                lanes = lanes_for(ready, -(-width // self._settings.shapes), memory)
            planned = self._schedule.total_runs
            parts = [
                Driver(each, memory, planned=planned, lanes=lanes).complete() for each in batches
            ]
            # What ends the runs is compiled for their number, so that stays the same too.
            rows = np.arange(width).clip(max=count - 1)
            result = jax.tree.map(lambda *each: np.concatenate(each)[rows], *parts)
            arrays = job.arrays(ready, result, np.zeros(width))
        return jax.tree.map(operator.itemgetter(slice(count)), arrays)

    def _scores(
        self, job: SearchJob, arrays: dict[str, np.ndarray], every: list[dict[str, np.ndarray]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each run's value, and the evaluations by which equal values are told apart."""
        if "front" in arrays:
            fronts = [each["front"] for each in every]
            yardstick = Yardstick(None, fronts, arrays["front"].shape[-1])
            return -yardstick.hypervolume(arrays["front"]), 0 * arrays["nfev"]
        usable = np.isfinite(arrays["fun"]) & (arrays["status"] != Status.INFEASIBLE)
        values, times = np.where(usable, arrays["fun"], np.inf), arrays["nfev"]
        solved = arrays["status"] == Status.TARGET
        if self._floor is not None and job.optimum is not None and job.search.target is None:
            solved = values <= job.optimum + self._floor
            times = arrays["hits"][:, np.argmin(np.abs(LEVELS - self._floor))]
        return np.where(solved, -np.inf, values), np.where(solved, times, 0)


def _filler(search: Search) -> Task:
    """Return a task with no runs, whose every number differs from those of an algorithm.

    With such tasks every sweep has the same shapes, however many settings are left in it.
    """
    other = jax.tree.map(lambda leaf: np.equal(leaf, 0), search.algorithm)
    return Task(search.replace(algorithm=cast(other, search.space.lower.dtype)), ())
