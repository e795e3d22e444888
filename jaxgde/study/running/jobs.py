"""One algorithm on one problem: the unit that a study computes, stores and compares."""

import contextlib
import functools
import itertools
import operator
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxgde._compat import stored_work
from jaxgde.core.outcome import Outcome
from jaxgde.core.search import Run, Search
from jaxgde.core.types import Numbers
from jaxgde.objectives.drawn_starts import DrawnStarts
from jaxgde.objectives.function import is_built_in
from jaxgde.objectives.verification import Verifier
from jaxgde.optimize.final_stage import FinalStage, reserve
from jaxgde.optimize.metric import Metric
from jaxgde.optimize.setup import placed, traced
from jaxgde.problems import Problem
from jaxgde.runtime import devices
from jaxgde.runtime.driver import Driver, lanes_for
from jaxgde.runtime.rounds import drive
from jaxgde.runtime.steppers.pools import structure
from jaxgde.runtime.steppers.sweep import family
from jaxgde.runtime.steppers.tasks import Task
from jaxgde.runtime.tracing.fingerprint import own_code
from jaxgde.storage.checkpoint import by_path
from jaxgde.storage.identity import cell_settings, former_settings
from jaxgde.storage.saver import Saver, journal_of
from jaxgde.study.running.store import ELAPSED, FEASIBLE, Store
from jaxgde_kernels.fusion import on_accelerator

#: The errors whose first hitting times are recorded: BBOB's 51 targets from 1e2 to 1e-8.
LEVELS = 10.0 ** np.linspace(2, -8, 51)
#: Finished runs are saved in blocks of this many.
BLOCK_RUNS = 50
#: Unfinished ones are saved this often.
SAVE_SECONDS = 30.0

Report = Callable[[float], object] | None


class Part(NamedTuple):
    """A stretch of one cell's runs."""

    cell: str
    job: Any  # a `Job`, of the same class as the others of its group
    runs: range


class Job(Protocol):
    """How to compute a cell's runs."""

    block_size: int
    dtype: np.dtype

    @property
    def family(self) -> Hashable:
        """What jobs have in common if their runs can be computed together."""

    @property
    def reads(self) -> list[object]:
        """The user's own objects that it is made of."""

    @property
    def terms(self) -> dict[str, int]:
        """Any `gradient_cost`, and `paired` if run k starts alike under every algorithm."""

    def capacity(self, runs: int) -> int:
        """Return how many of so many runs it takes to fill the devices."""

    def settings(self) -> dict[str, Any]:
        """Look at the cell as it is now, and describe everything that decides its results."""

    def former_settings(self) -> dict[str, Any]:
        """Return the further settings by which release 0.1 knew it."""

    def warm_up(self, parts: list[Part]) -> None:
        """Compile what `compute` will need."""

    def compute(
        self, parts: list[Part], store: Store | None, report: Report
    ) -> list[dict[str, np.ndarray]]:
        """Return for each part `fun`, `nfev`, `status`, `history`, `history_nfev` and any other arrays."""


class SearchJob:
    """Runs of an algorithm on a `Problem`."""

    def __init__(self, search: Search, problem: Problem, memory: int | None, runs: int) -> None:
        self.optimum, self.memory, self.runs = problem.optimum, memory, runs
        self.suite = problem.benchmark and problem.benchmark.suite
        self.block_size = 1 if search.objective.on_host else BLOCK_RUNS
        search.ranking.check(optimum=problem.optimum)
        if problem.optimum is not None:
            levels = [
                *(problem.optimum + LEVELS),
                *(() if search.levels is None else search.levels),
            ]
            search = search.replace(levels=np.array(levels, search.space.lower.dtype))
        if shares := problem.benchmark and problem.benchmark.marks:
            # Under another budget, the recording points keep their shares of it.
            last = int(search.grid(np).last)
            last = int(search.budget.evaluations) if search.budget.evaluations < 2 * last else last
            marks = [mark * last // shares[-1] for mark in shares]
            search = search.replace(marks=np.array(marks, search.budget.evaluations.dtype))
        self.allowance: Numbers = np.zeros((), int)  # for the race that ends a noisy search
        if search.ranking.ending:
            search, self.allowance = reserve(search, False)
        self.search, self.sharing = search, 1  # the cells whose runs repay its programs
        self.dtype = search.space.lower.dtype

    def __getstate__(self) -> dict[str, Any]:
        # A worker traces for its own device.
        made = ("ready", "family", "steps", "structure", "verifier", "metric")
        return {key: value for key, value in vars(self).items() if key not in made}

    @functools.cached_property
    def ready(self) -> Search:
        """The search, traced."""
        return traced(self.search)

    @functools.cached_property
    def verifier(self) -> Verifier | None:
        """What checks its results."""
        return Verifier.of(self.search, self.ready)

    @functools.cached_property
    def metric(self) -> Metric:
        """The problem's metric, traced."""
        return Metric(self.search)

    @functools.cached_property
    def family(self) -> Hashable:
        # A core gains nothing from wider batches.
        if not on_accelerator() or self.block_size == 1:
            return self
        return self.steps if self.ready.objective.apart else family(self.ready)

    @functools.cached_property
    def steps(self) -> Hashable:
        """What jobs have in common if they share their steps' programs when the objective is apart."""
        return family(self.ready.replace(objective=self.ready.objective.without_function()))

    def share(self, others: list["SearchJob"]) -> None:
        """Choose whether to compile the objective apart, given all the jobs with the same `steps`."""
        problems = len({each.structure for each in others})
        if (objective := placed(self.ready, self.runs, problems).objective).compiled_apart:
            self.search = self.search.replace(
                objective=self.search.objective.replace(compiled_apart=True)
            )
            self.ready, self.sharing = self.ready.replace(objective=objective), len(others)
            del self.steps

    @functools.cached_property
    def structure(self) -> Hashable:
        """What jobs have in common if their objectives have one program."""
        return structure(self.ready.objective.replace(compiled_apart=False))

    @property
    def reads(self) -> list[object]:
        search = self.search
        functions = search.objective.functions + (search.metric.functions if search.metric else [])
        own = [part for each in functions if not is_built_in(each.callable) for part in each.reads]
        own += [search.starts.function] if isinstance(search.starts, DrawnStarts) else []
        return [*own, *own_code(search.algorithm)]

    @property
    def terms(self) -> dict[str, int]:
        cost = self.search.algorithm.loop_schedule().gradient_cost
        terms = {"gradient_cost": cost, "paired": self.search.starts is not None}
        return {name: value for name, value in terms.items() if value}

    def capacity(self, runs: int) -> int:
        places = devices.slots()
        lanes = lanes_for(self.ready, runs, self.memory or devices.memory_of(places[0]))
        if self.block_size > 1:
            return lanes * len(places)
        # Runs that gain nothing from stepping together are left for other processes to claim.
        host = self.search.objective.function.callable
        return lanes if getattr(host, "vectorized", 0) or getattr(host, "workers", 1) != 1 else 1

    def settings(self) -> dict[str, Any]:
        settings = cell_settings(self.search, self.ready, self.optimum, self.metric.ready)
        if self.suite == "cec2026":  # nothing else tells it from CEC 2017, which records less
            settings["content"]["protocol"] = {"always": {"suite": self.suite}}
        return settings

    def former_settings(self) -> dict[str, Any]:
        with devices.precision(self.dtype):
            return former_settings(self.search, self.ready)

    def warm_up(self, parts: list[Part]) -> None:
        self._driver(parts, None, {}).warm_up()

    def compute(
        self, parts: list[Part], store: Store | None, report: Report
    ) -> list[dict[str, np.ndarray]]:
        ends = np.cumsum([len(part.runs) for part in parts])
        rows = [slice(start, stop) for start, stop in itertools.pairwise([0, *ends])]
        saved = [store.unfinished(part.cell, part.runs) for part in parts] if store else []
        with (
            self.ready.objective.in_session(self.ready.space) as objective,
            contextlib.ExitStack() as stack,
        ):
            # Only searches without host code share a batch with other cells.
            own = {self: self.ready.replace(objective=objective)}
            driver, save = self._driver(parts, report, own), None
            if any(saved):
                driver.restore(_resumed(driver.snapshot(), parts, rows, saved))
            if store is not None:
                if journal := journal_of(driver.search):
                    for file in itertools.chain(*saved):
                        journal.load(file)
                write = functools.partial(_save, store, parts, rows)
                save = stack.enter_context(Saver(write, journal, driver)).keep
            result = drive(driver, save=save, save_seconds=SAVE_SECONDS)
            seconds, found = driver.times, []
            for part, own_rows in zip(parts, rows, strict=True):
                outcome = jax.tree.map(operator.itemgetter(own_rows), (result, seconds))
                found.append(part.job.arrays(own.get(part.job, part.job.ready), *outcome))
        return found

    def arrays(self, ready: Search, result: Outcome, seconds: np.ndarray) -> dict[str, np.ndarray]:
        """End some runs, and return what a study stores of them."""
        final = FinalStage.of(self.search, ready, self.allowance, False)
        result = self.metric.measured(final.of_runs(result, self.verifier, self.memory or 0))
        names = "fun", "nfev", "status", "hits", "recorded", "metric_history", "metric_nfev"
        arrays = {name: getattr(result, name) for name in names}
        arrays = {name: array for name, array in arrays.items() if array is not None}
        arrays |= ready.ranking.stored(self.search, result) | {ELAPSED: seconds}
        points = self.search.space.layout.numbers(np.reshape(result.x, (-1, ready.space.dim)))
        arrays["x"], length = (
            points.reshape(*result.x.shape[:-1], -1),
            arrays["history_nfev"].shape[1],
        )
        for name, path in result.paths.items():
            arrays[f"path:{name}"] = np.asarray(path[:, :length], np.float32)
        if ready.ranking.worst_feasible(self.dtype) is not None:
            hits = arrays.pop("hits")
            arrays[FEASIBLE] = hits[:, -1]
            arrays |= {} if self.optimum is None else {"hits": hits[:, :-1]}
        return arrays

    def _driver(
        self, parts: list[Part], report: Report, own: Mapping["SearchJob", Search]
    ) -> Driver:
        by_job: dict[SearchJob, list[int]] = {}
        for part in parts:
            by_job.setdefault(part.job, []).extend(part.runs)
        tasks = [Task(own.get(job, job.ready), runs, job.verifier) for job, runs in by_job.items()]
        return Driver(
            tasks, self.memory, report, planned=self.runs * max(len(by_job), self.sharing)
        )


def share_programs(jobs: Iterable[Job]) -> None:
    """Let a study's searches choose how to compile, now that all of them are known."""
    alike: dict[Hashable, list[SearchJob]] = {}
    for job in jobs:
        if isinstance(job, SearchJob):
            with devices.precision(job.dtype):
                alike.setdefault(job.steps, []).append(job)
    for group in alike.values():
        for job in group:
            with devices.precision(job.dtype):
                job.share(group)


def _save(
    store: Store, parts: list[Part], rows: list[slice], runs: Run, journal: dict[str, np.ndarray]
) -> None:
    arrays = by_path(runs)
    for part, own in zip(parts, rows, strict=True):
        store.save_unfinished(
            part.cell, part.runs, {k: a[own] for k, a in arrays.items()} | journal
        )
        journal = {}  # the first file keeps it for all


def _resumed(fresh: Run, parts: list[Part], rows: list[slice], saved: list[list[Any]]) -> Run:
    """Put saved runs in the place of fresh ones. Any that do not fit are computed again."""
    arrays = by_path(fresh)
    for part, own, files in zip(parts, rows, saved, strict=True):
        for file in (stored_work.unfinished_runs(each, arrays) for each in files):
            wanted = np.isin(file["run"], part.runs)
            if all(
                name in file and file[name].shape[1:] == a.shape[1:] for name, a in arrays.items()
            ):
                for name, array in arrays.items():
                    array[own.start + file["run"][wanted] - part.runs.start] = file[name][wanted]
    return jax.tree.unflatten(jax.tree.structure(fresh), arrays.values())
