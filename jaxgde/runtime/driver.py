"""Runs in batches, advanced in compiled chunks with Python in control between them."""

import dataclasses
import math
import threading
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

from jaxgde.core.history import HISTORY_POINTS
from jaxgde.core.loop import SCAN
from jaxgde.core.result import Result
from jaxgde.core.search import Run, Search
from jaxgde.core.space import run_bytes
from jaxgde.core.types import Numbers, PyTree
from jaxgde.runtime import devices
from jaxgde.runtime.devices import Device
from jaxgde.runtime.entry_points import Lanes, Progress
from jaxgde.runtime.stepper import AlternatingStepper, Stepper, Task
from jaxgde_kernels.fusion import on_accelerator

T = TypeVar("T")
Outcome = tuple[Result, dict[str, Numbers | None]]

FOREVER = 2**31 - 1
MAX_RUNS = 10_000_000
_MOST_HOST_LANES = 1024


@dataclasses.dataclass
class _Batch:
    rows: range
    width: int  # the last row is repeated up to this many lanes
    lanes: Lanes | None = None
    progress: Progress | None = None
    device: Device = None  # where `lanes` is, unless it is in NumPy arrays
    outcome: Outcome | None = None

    @property
    def index(self) -> np.ndarray | int:
        padded = np.arange(self.rows.start, self.rows.start + self.width).clip(max=self.rows[-1])
        return padded if self.width > 1 else self.rows.start

    def waits(self, until: int) -> bool:
        if self.progress is None:
            return self.outcome is None
        return bool(np.any(self.progress.waiting(until)))


class Driver:
    """Advances runs on every core and device. What it returns has one row per run.

    Attributes:
        lanes: How many runs a batch holds.
        places: One device for each batch that runs at once.
        seconds: Each run's share of the time that its batch has spent stepping.
        restored_step: The most steps that a restored run had made.
    """

    def __init__(
        self,
        tasks: Sequence[Task],
        memory: int | None = None,
        report: Callable[[float], object] | None = None,
        *,
        planned: int = 0,
        pause: int = SCAN,
    ) -> None:
        """Split the runs into batches. Nothing is compiled yet.

        Args:
            tasks: What to run: searches of one `family`, which share the batches.
            memory: The bytes for the runs in progress on a device. None asks the device.
            report: Is told each further share of a run that is done.
            planned: The runs in all, if these are only some, that will repay the compilation.
            pause: The steps between two calls of `advance`, if they are few.
        """
        search, parts = tasks[0].search, [np.asarray(task.runs, np.uint32) for task in tasks]
        self.search, self.report, self.restored_step, self._tasks = search, report, 0, tasks
        self._numbers, count = np.concatenate(parts), sum(map(len, parts))
        self._task_of = np.repeat(np.arange(len(parts), dtype=np.int32), list(map(len, parts)))
        self._planned, self._scan = planned or count, min(pause, SCAN)
        self.places = devices.slots()
        self._memory = memory or devices.memory_of(self.places[0])
        self.lanes = lanes_for(search, count, self._memory)
        if search.objective.apart:
            self.places = self.places[:1]
        self.seconds, self._spent = np.zeros((2, count))
        self._batches = self._split(range(count))
        self._saved: Run | None = None
        self._steppers: dict[tuple[Device, int], Stepper] = {}
        self._lock = threading.Lock()

    def complete(self) -> Outcome:
        """Run every batch to its end, holding only those in progress. See `collect`."""

        def task(batch: _Batch, device: Device, cancelled: threading.Event) -> None:
            self._advance(batch, device, cancelled, FOREVER, math.inf)
            batch.outcome, batch.lanes = self._finish(batch, batch.device or device), None

        self._spread(task, lambda batch: batch.outcome is None)
        return self.collect()

    def advance(self, until: int = FOREVER, seconds: float = math.inf) -> bool:
        """Bring every run to step `until`, or as far as the time allows. Tell whether any goes on."""
        self.warm_up(wait=False)
        deadline = time.perf_counter() + seconds

        def task(batch: _Batch, device: Device, cancelled: threading.Event) -> None:
            if time.perf_counter() < deadline or batch is first:
                self._advance(batch, device, cancelled, until, deadline)
                if len(self._batches) > len(self.places) and device.platform != "cpu":
                    batch.lanes, batch.device = jax.device_get(batch.lanes), None

        first = next((batch for batch in self._batches if batch.waits(until)), None)
        self._spread(task, lambda batch: batch.waits(until))
        return self.waits(FOREVER)

    def waits(self, until: int) -> bool:
        """Tell whether any run has steps to make before step `until`."""
        return any(batch.waits(until) for batch in self._batches)

    @property
    def has_results(self) -> bool:
        """Whether any run has made a step, and all can be collected."""
        arrays = jax.tree.leaves([batch.lanes for batch in self._batches])
        if any(isinstance(each, jax.Array) and each.is_deleted() for each in arrays):
            return False
        return any(b.outcome or (b.progress and np.any(b.progress.step > 0)) for b in self._batches)

    def collect(self) -> Outcome:
        """Return the results so far, and the rest of the runs' log."""
        return self._join(
            [each.outcome or self._finish(each, each.device) for each in self._batches]
        )

    def snapshot(self) -> Run:
        """Return the runs as they stand, in NumPy arrays."""
        self._saved = self._join([self._started(each, None).content for each in self._batches])
        return self._saved

    def restore(self, runs: Run) -> None:
        """Go on from a snapshot."""
        self._saved, self._batches = runs, self._split(range(len(self._numbers)))
        self.restored_step = int(np.max(runs.state.step))

    def warm_up(self, wait: bool = True) -> None:
        """Compile the programs without evaluating anything, and fit the batches to their memory."""
        while True:
            try:
                stepper = self._stepper(self._batches[-1], self.places[0])
                needed = max(stepper.memory, 1)
            except jax.errors.JaxRuntimeError as error:
                self._halve(error)
                continue
            if needed <= self._memory or self.lanes == 1:
                break
            self._narrow(max(1, self.lanes * self._memory // needed))
        if not on_accelerator():
            self.places = self.places[: max(1, self._memory // needed)]
        if wait:
            stepper.wait()

    def _spread(
        self, task: Callable[[_Batch, Device, threading.Event], None], due: Callable[[_Batch], bool]
    ) -> None:
        self.warm_up(wait=False)
        while True:
            try:
                devices.spread(task, [batch for batch in self._batches if due(batch)], self.places)
                return
            except jax.errors.JaxRuntimeError as error:
                self._halve(error)

    def _halve(self, error: Exception) -> None:
        """Answer a lack of memory with smaller batches, or fewer at once. Raise any other error."""
        if not devices.is_out_of_memory(error):
            raise error
        if self.lanes == 1:
            if len(set(self.places)) == len(self.places):
                raise MemoryError(
                    f"One run does not fit in the device's memory ({error!s:.200}). Use a "
                    "smaller pop_size, or give the objective less data."
                ) from error
            self.places = self.places[: len(self.places) // 2]
        self._narrow(-(-self.lanes // 2))

    def _narrow(self, lanes: int) -> None:
        """Split the unfinished batches. They start again from the last snapshot, if there is one."""
        self.lanes = lanes
        self._batches = [
            part
            for batch in self._batches
            for part in ([batch] if batch.outcome else self._split(batch.rows))
        ]

    def _split(self, rows: range) -> list[_Batch]:
        parts = [rows[first : first + self.lanes] for first in range(0, len(rows), self.lanes)]
        # Python would evaluate the points of a lane that is only padding.
        exact = self.search.objective.apart
        return [_Batch(part, len(part) if exact else self.lanes) for part in parts]

    def _advance(
        self, batch: _Batch, device: Device, cancelled: threading.Event, until: int, deadline: float
    ) -> None:
        stepper, rows = self._stepper(batch, device), slice(batch.rows.start, batch.rows.stop)
        lanes, progress = self._started(batch, device), batch.progress
        if batch.device not in (None, device):
            lanes = jax.device_put(lanes, device)
        if progress is None:
            lanes, progress = stepper.resume(lanes)
        batch.lanes, batch.progress, batch.device = lanes, progress, device
        while batch.waits(until) and not cancelled.is_set():
            started, apart = time.perf_counter(), self.search.objective.apart
            prepared = stepper.prepared(progress, until)
            started = started if apart else time.perf_counter()  # it waited for the compiler
            # A chunk uses up its runs, so Ctrl-C must wait until their successors are stored.
            with devices.interrupt_deferred():
                batch.lanes, batch.progress = lanes, progress = stepper.advance(
                    lanes, progress, until, prepared
                )
            self.seconds[rows] += (time.perf_counter() - started) / batch.width
            if self.report is not None:
                spent = np.ravel(np.where(progress.going, progress.spent, 1))[: len(batch.rows)]
                self.report(max(0.0, float(np.sum(spent - self._spent[rows]))))
                self._spent[rows] = np.maximum(spent, self._spent[rows])
            if time.perf_counter() >= deadline:
                break

    def _started(self, batch: _Batch, device: Device) -> Lanes:
        if batch.lanes is not None:
            return batch.lanes
        if self._saved is not None:
            return self._lanes(batch, self._saved)
        return self._stepper(batch, device).begin(*self._lanes(batch, self._numbers))

    def _finish(self, batch: _Batch, device: Device) -> Outcome:
        return self._stepper(batch, device).finish(self._started(batch, device))

    def _lanes(self, batch: _Batch, rows: PyTree) -> Lanes:
        search = self._task_of[batch.index] if len(self._tasks) > 1 else None
        return Lanes(search, jax.tree.map(lambda leaf: leaf[batch.index], rows))

    def _join(self, parts: list[T]) -> T:
        def join(*leaves: np.ndarray) -> np.ndarray:
            pairs = zip(map(np.asarray, leaves), self._batches, strict=True)
            return np.concatenate([a[: len(b.rows)] if b.width > 1 else a[None] for a, b in pairs])

        return jax.tree.map(join, *parts)

    def _stepper(self, batch: _Batch, device: Device) -> Stepper:
        key = device or self.places[0], batch.width
        with self._lock:
            if key not in self._steppers:
                kind = AlternatingStepper if self.search.objective.apart else Stepper
                alone = len(self._batches) == 1
                traits = batch.width, key[0], alone, self._planned, self._scan
                self._steppers[key] = kind(self._tasks, *traits)
            return self._steppers[key]


def lanes_for(search: Search, runs: int, memory: int) -> int:
    """Estimate how many runs a batch should hold, before the compiler has been asked."""
    algorithm, space = search.algorithm, search.space
    trials = algorithm.capacity // search.steps_per_generation
    needed = run_bytes(algorithm.capacity, space.dim, space.lower.dtype)
    needed += 8 * HISTORY_POINTS * space.lower.dtype.itemsize
    if search.objective.apart:
        return max(1, min(runs, memory // needed, _MOST_HOST_LANES))
    return devices.batch_size(runs, trials * len(space.lower), needed, memory)
