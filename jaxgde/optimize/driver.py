"""Runs in batches, advanced in compiled chunks with Python in control between them."""

import functools
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxgde.core import devices
from jaxgde.core.compiling import program
from jaxgde.core.loop import HISTORY_POINTS, Run, Search
from jaxgde.core.result import Result
from jaxgde.optimize.polish import polish, polish_on_host

FOREVER = 2**31 - 1
MAX_RUNS = 10_000_000
# Long enough to hide the cost of a call, short enough for Ctrl-C and the progress bar.
_CHUNK_SECONDS = 0.2


def _chunk(search: Search, run: Run, until: Any) -> tuple[Run, Any]:
    run = search.advance(run, until)
    return run, (run.status == 0, run.state.step, run.state.spent)


def _finish(search: Search, run: Run) -> tuple[Result, Any]:
    return search.finish(run), run.hits


def _ask(search: Search, run: Run) -> tuple[Any, Any, Any]:
    trials, notes = search.algorithm.trials(run.state)
    return run.state.space.points(trials), run.state.trial_count, (trials, notes)


def _tell(search: Search, run: Run, made: Any, measured: Any) -> tuple[Run, Any, Any]:
    scores = search.objective.scores(*measured, run.state)
    run = search.renewed(search.tell(run, made[0], made[1], scores))
    return run, (run.status == 0, run.state.step, run.state.spent), _ask(search, run)


def _without_functions(search: Search) -> Search:
    """Drop what only evaluation needs, so that the other programs serve every problem of a shape."""
    objective = search.objective
    return search.replace(
        objective=objective.replace(function=None, constraints=[None] * len(objective.constraints))
    )


class Driver:
    """Advances some runs of a search on every core and device."""

    def __init__(
        self,
        search: Search,
        runs: range,
        memory: int = devices.DEFAULT_MEMORY,
        report: Callable[[float], Any] | None = None,
    ) -> None:
        """Split the runs into batches. `report` is told each further share of a run that is done."""
        self.search, self.runs, self.report = search, runs, report
        self.places = devices.slots()
        algorithm, space = search.algorithm, search.space
        trials = 1 if algorithm.one_by_one else algorithm.capacity
        needed = devices.run_bytes(algorithm.capacity, space.dim, space.lower.dtype)
        needed += 8 * HISTORY_POINTS * space.lower.dtype.itemsize
        self.step_numbers = trials * len(space.lower)
        self.lanes = devices.batch_size(len(runs), self.step_numbers, needed, memory)
        if search.objective.on_host:
            self.places, self.lanes = self.places[:1], 1
        elif self.places[0].platform == "cpu":
            self.places = self.places[: max(1, memory // needed)]
        # The last batch is filled up with repeats of the last run, which are dropped again.
        count = -(-len(runs) // self.lanes) * self.lanes
        numbers = np.minimum(np.arange(runs.start, runs.start + count), runs[-1]).astype(np.uint32)
        self.batches = list(numbers if self.lanes == 1 else numbers.reshape(-1, self.lanes))
        self.steps_per_chunk = 8
        self._spent = np.zeros(len(self.batches))
        self._placed: dict[Any, Search] = {}
        self._programs: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def complete(self) -> tuple[Result, Any]:
        """Run every batch to its end, holding only those in progress. See `collect`."""

        def task(index: int, device: Any, cancelled: threading.Event) -> Any:
            run = self._advance(index, self._begin(index, device), FOREVER, device, cancelled)
            return self._finish(run, device)

        return self.stack(devices.spread(task, range(len(self.batches)), self.places))

    def warm_up(self) -> None:
        """Compile the programs, without evaluating anything."""
        if not self.search.objective.on_host:
            device = self.places[0]
            self._finish(self._call(_chunk, device, self._begin(0, device), np.int32(0))[0], device)

    def begin(self) -> list[Run]:
        """Return every batch before its first step."""
        return [self._begin(index, self.places[0]) for index in range(len(self.batches))]

    def advance(self, batches: list[Run], until: int) -> list[Run]:
        """Bring every batch to step `until`. The given batches are used up."""

        def task(index: int, device: Any, cancelled: threading.Event) -> Run:
            run = jax.device_put(batches[index], device)
            return self._advance(index, run, until, device, cancelled)

        return devices.spread(task, range(len(batches)), self.places)

    def collect(self, batches: list[Run]) -> tuple[Result, Any]:
        """Return the results so far and the levels' hitting times, with one row per run."""
        first = self.places[0]
        return self.stack([self._finish(jax.device_put(run, first), first) for run in batches])

    def refine(self, result: Result, allowance: Any) -> Result:
        """Polish every run's result."""

        def task(part: Result, device: Any, _: threading.Event) -> Result:
            if self.search.objective.on_host:
                return polish_on_host(self.search, part, int(allowance))
            return jax.block_until_ready(self._call(polish, device, part, allowance))

        return self.stack(devices.spread(task, self.unstack(result), self.places))

    def stack(self, batches: list[Any]) -> Any:
        """Join per-batch pytrees into NumPy arrays with one row per run."""
        join = np.stack if self.lanes == 1 else np.concatenate
        return jax.tree.map(lambda *leaves: join(leaves)[: len(self.runs)], *batches)

    def unstack(self, stacked: Any) -> list[Any]:
        """Undo `stack`."""
        rows = [batch - self.runs.start for batch in self.batches]
        return [jax.tree.map(lambda leaf, row=row: leaf[row], stacked) for row in rows]

    def _call(self, function: Callable[..., Any], device: Any, *arguments: Any) -> Any:
        if (function, device) in self._programs:
            return self._programs[function, device](*arguments)
        with self._lock:  # or every thread would compile the same program
            if device not in self._placed:
                self._placed[device] = jax.device_put(self.search, device)
            placed = self._placed[device]
            traits: dict[str, Any] = {"step_numbers": 0, "donate": function in (_chunk, _tell)}
            if function in (_chunk, polish):
                traits |= {"alone": len(self.batches) == 1, "step_numbers": self.step_numbers}
            else:
                placed = _without_functions(placed)
            compiled = program(function, self.lanes > 1, placed, *arguments, **traits)
            ready = functools.partial(compiled, placed)
            result = ready(*arguments)
            self._programs[function, device] = ready
            return result

    def _begin(self, index: int, device: Any) -> Run:
        return self._call(Search.begin, device, self.batches[index])

    def _finish(self, run: Run, device: Any) -> Any:
        return jax.tree.map(np.array, self._call(_finish, device, run))

    def _advance(
        self, index: int, run: Run, until: int, device: Any, cancelled: threading.Event
    ) -> Run:
        going, step = np.asarray(run.status) == 0, int(np.max(np.asarray(run.state.step)))
        asked = None
        while np.any(going) and step < until and not cancelled.is_set():
            if self.search.objective.on_host:
                points, count, made = asked or self._call(_ask, device, run)
                layout = self.search.space.layout
                measured = self.search.objective.measure_eagerly(points, layout, count)
                run, news, asked = self._call(_tell, device, run, made, measured)
                going, steps, spent = map(np.asarray, news)
            else:
                started, length = time.perf_counter(), self.steps_per_chunk
                run, news = self._call(_chunk, device, run, np.int32(min(until, step + length)))
                going, steps, spent = map(np.asarray, news)
                if np.max(steps) == step + length:
                    speed = _CHUNK_SECONDS / (time.perf_counter() - started)
                    self.steps_per_chunk = max(1, int(length * min(speed, 16)))
            step = int(np.max(steps))
            if self.report is not None:
                real = min(self.lanes, len(self.runs) - index * self.lanes)
                share = float(np.mean(np.where(going, spent, 1))) * real
                self.report(share - self._spent[index])
                self._spent[index] = share
        return run
