"""Runs in batches, advanced in compiled chunks with Python in control between them."""

import dataclasses
import math
import operator
import threading
import time
from collections.abc import Callable, Sequence

import jax
import numpy as np

from jaxgde.core.history import HISTORY_POINTS
from jaxgde.core.loop import SCAN
from jaxgde.core.outcome import Outcome
from jaxgde.core.search import Run, Search
from jaxgde.core.space import run_bytes
from jaxgde.core.types import PyTree
from jaxgde.runtime import costs, devices
from jaxgde.runtime.batches import Batches
from jaxgde.runtime.devices import Device
from jaxgde.runtime.steppers.apart import ApartStepper
from jaxgde.runtime.steppers.batch import FOREVER, Batch
from jaxgde.runtime.steppers.entry_points import Lanes
from jaxgde.runtime.steppers.in_loop import InLoopStepper
from jaxgde.runtime.steppers.stepper import Stepper
from jaxgde.runtime.steppers.tasks import Task, Tasks
from jaxgde_kernels.fusion import accelerator_path, on_accelerator

MAX_RUNS = 10_000_000
_MOST_HOST_LANES = 1024
# More would spare a core few calls, and no longer fit in its cache.
_MOST_POOLED_LANES = 32
# A batch is narrowed to one lane in so many, once no more of its runs go on.
_NARROWING = 4


class Driver(Batches):
    """Advances runs on every core and device. What it returns has one row per run.

    Attributes:
        seconds: Each run's share of the time that its batch has spent stepping.
        restored_step: The most steps that a restored run had made.
    """

    def __init__(
        self,
        tasks: Sequence[Task] | Tasks,
        memory: int | None = None,
        report: Callable[[float], object] | None = None,
        *,
        planned: int = 0,
        pause: int = SCAN,
        lanes: int | None = None,
    ) -> None:
        """Split the runs into batches. Nothing is compiled yet.

        Args:
            tasks: What to run: searches of one `family`, which share the batches.
            memory: The bytes for the runs in progress on a device. None asks the device.
            report: Is told each further share of a run that is done.
            planned: The runs in all, if these are only some, that will repay the compilation.
            pause: The steps between two calls of `advance`, if they are few.
            lanes: The runs of a batch, so that other numbers of runs can share its programs.
        """
        self._tasks = tasks if isinstance(tasks, Tasks) else Tasks(tasks)
        search, count = tasks[0].search, len(self._tasks.numbers)
        self.search, self.report, self.restored_step = search, report, 0
        self._planned, self._scan = planned or count, min(pause, SCAN)
        places = [devices.beside_host()] if search.objective.on_host else devices.slots()
        if group := getattr(search.objective, "group", None):
            places = [group]
        self._memory = memory or devices.memory_of(places[0])
        super().__init__(count, lanes or lanes_for(search, count, self._memory), places)
        self.seconds, self._spent = np.zeros((2, count))
        self._saved: Run | None = None
        self._steppers: dict[tuple[Device, int], Stepper] = {}
        self._lock = threading.Lock()

    def complete(self) -> Outcome:
        """Run every batch to its end, holding only those in progress. See `collect`."""

        def task(batch: Batch, device: Device, cancelled: threading.Event) -> object:
            turns = batch in self._sharing_cores()
            self._advance(batch, device, cancelled, FOREVER, -math.inf if turns else math.inf)
            if batch.waits(FOREVER):
                return devices.AGAIN
            batch.outcome = self._finish(batch, batch.device or device)
            del batch.lanes
            return None

        self.warm_up(wait=False)
        self.spread(task)
        return self.collect()

    def advance(self, until: int = FOREVER, seconds: float = math.inf) -> bool:
        """Bring every run to step `until`, or as far as the time allows. Tell whether any goes on."""
        self.warm_up(wait=False)
        deadline = time.perf_counter() + seconds

        def task(batch: Batch, device: Device, cancelled: threading.Event) -> None:
            if time.perf_counter() < deadline or batch is first:
                self._advance(batch, device, cancelled, until, deadline)
                if len(self._batches) > len(self.places) and device.platform != "cpu":
                    batch.lanes, batch.device = jax.device_get(batch.lanes), None

        first = next((batch for batch in self._batches if batch.waits(until)), None)
        self.spread(task, lambda batch: batch.waits(until))
        return self.waits(FOREVER)

    def waits(self, until: int) -> bool:
        """Tell whether any run has steps to make before step `until`."""
        return any(batch.waits(until) for batch in self._batches)

    @property
    def has_results(self) -> bool:
        """Whether any run has measured a point, and all can be collected."""
        if devices.is_lost([batch.lanes for batch in self._batches]):
            return False
        return any(batch.has_begun for batch in self._batches)

    @property
    def times(self) -> np.ndarray:
        """A copy of `seconds`; NaN if some steps were made before the runs were restored."""
        return self.seconds * (np.nan if self.restored_step else 1)

    @property
    def between_steps(self) -> bool:
        """Whether no step was cut short."""
        return all(batch.cut is None for batch in self._batches)

    def collect(self) -> Outcome:
        """Return what the runs have found so far."""
        return self.join(lambda batch: batch.outcome or self._finish(batch, batch.device))

    def snapshot(self) -> Run:
        """Return the runs as they stand, in NumPy arrays."""
        self._saved = self.join(lambda batch: self._started(batch, None).content)
        return self._saved

    def restore(self, runs: Run) -> None:
        """Go on from a snapshot. Batches that are split for lack of memory start again from the last one."""
        self._saved, self._batches = runs, self._split(np.arange(len(self.seconds)))
        self.restored_step = int(np.max(runs.state.step))

    def warm_up(self, wait: bool = True) -> None:
        """Compile the programs without evaluating anything, and fit the batches to their memory."""
        while True:
            try:
                batch = self._batches[0]
                tasks = np.ravel(self._tasks.task_of[batch.padded(batch.rows)])
                stepper = self._stepper(batch, self.places[0])
                needed = max(stepper.memory(tasks), 1)
            except devices.XLA_ERRORS as error:
                self._halve(error)
                continue
            if needed <= self._memory or self.lanes == 1:
                break
            self._narrow(max(1, self.lanes * self._memory // needed))
        if not on_accelerator():
            self.places = self.places[: max(1, self._memory // needed)]
        if wait:
            stepper.wait(tasks)

    def _sharing_cores(self) -> list[Batch]:
        """Return the last batches, which take turns if otherwise they would leave cores idle."""
        left = len(self._batches) % len(self.places)
        one_device = len(set(self.places)) == 1
        return self._batches[-len(self.places) - left :] if left and one_device else []

    def _advance(
        self, batch: Batch, device: Device, cancelled: threading.Event, until: int, deadline: float
    ) -> None:
        lanes, progress = self._started(batch, device), batch.progress
        if batch.device not in (None, device):
            lanes = jax.device_put(lanes, devices.sharding(device))
        if progress is None:
            lanes, progress = self._stepper(batch, device).resume(lanes)
        batch.lanes, batch.progress, batch.device = lanes, progress, device
        while batch.waits(until) and not cancelled.is_set():
            stepper = self._stepper(batch, device)
            review = self._next_review(batch, len(stepper.stages))
            stepper.advance(batch, min(until, review))
            rows, progress = batch.rows, batch.progress
            self.seconds[rows] += batch.seconds / batch.width
            batch.seconds = 0.0
            if self.report is not None:
                spent = np.ravel(np.where(progress.going, progress.spent, 1))[: len(rows)]
                self.report(max(0.0, float(np.sum(spent - self._spent[rows]))))
                self._spent[rows] = np.maximum(spent, self._spent[rows])
            if not batch.waits(review):
                self._drop_finished(batch, len(stepper.stages))
            if time.perf_counter() >= deadline:
                break

    def _next_review(self, batch: Batch, stages: int) -> int:
        """Return the step at which to consider narrowing. The clock has no say, so results repeat."""
        if not on_accelerator() or self.search.objective.on_host:
            return FOREVER
        if not costs.repays_narrowing(self.search, batch.width, 1, stages):
            return FOREVER
        behind = int(np.ravel(batch.progress.step)[batch.waiting(FOREVER)].min())
        return min(max(SCAN, 1 << behind.bit_length()), FOREVER)

    def _drop_finished(self, batch: Batch, stages: int) -> None:
        """Move a batch's finished runs to one of their own, if a narrower program will pay."""
        going, width = batch.waiting(FOREVER)[: len(batch.rows)], batch.width // _NARROWING
        if not 0 < going.sum() <= width:
            return
        left = 1 - float(np.min(batch.progress.spent[: len(going)][going]))
        if not costs.repays_narrowing(self.search, batch.width - width, left, stages):
            return
        held = jax.device_get((batch.lanes, batch.progress))
        parts = Batch(batch.rows[going], width), Batch(batch.rows[~going], batch.width)
        for part, own in zip(parts, (going, ~going), strict=True):
            lanes = part.padded(np.flatnonzero(own))
            part.lanes, part.progress = jax.tree.map(operator.itemgetter(lanes), held)
        with devices.interrupt_deferred():
            vars(batch).update(vars(parts[0]), device=batch.device)
            self._batches.append(parts[1])

    def _started(self, batch: Batch, device: Device) -> Lanes:
        if batch.lanes is not None:
            return batch.lanes
        if self._saved is not None:
            return self._lanes(batch, self._saved)
        return self._stepper(batch, device).begin(*self._lanes(batch, self._tasks.numbers))

    def _finish(self, batch: Batch, device: Device) -> Outcome:
        started = dataclasses.replace(batch, lanes=self._started(batch, device))
        return self._stepper(batch, device).outcome(started)

    def _lanes(self, batch: Batch, rows: PyTree) -> Lanes:
        index = batch.padded(batch.rows)
        search = self._tasks.task_of[index] if self._tasks.several else None
        return Lanes(search, jax.tree.map(lambda leaf: leaf[index], rows))

    def _stepper(self, batch: Batch, device: Device) -> Stepper:
        key, objective = (device or self.places[0], batch.width), self.search.objective
        with self._lock:
            if key not in self._steppers:
                kind = ApartStepper if objective.apart else InLoopStepper
                traits = batch.width, key[0], len(self._batches) == 1, self._planned, self._scan
                with accelerator_path(False if objective.on_host else accelerator_path.value):
                    self._steppers[key] = kind(self._tasks, *traits)
            return self._steppers[key]


def lanes_for(search: Search, runs: int, memory: int) -> int:
    """Estimate how many runs a batch should hold, before the compiler has been asked."""
    algorithm, space = search.algorithm, search.space
    trials = algorithm.capacity // search.steps_per_generation
    needed = run_bytes(algorithm.capacity, space.dim, space.lower.dtype)
    needed += 8 * HISTORY_POINTS * space.lower.dtype.itemsize
    if search.objective.on_host:
        return devices.evenly(runs, min(memory // needed, _MOST_HOST_LANES), 1)
    if getattr(search.objective, "group", None):
        return devices.evenly(runs, memory // needed, 1)
    if search.objective.apart and not on_accelerator():
        most = min(memory // needed, _MOST_POOLED_LANES, costs.pool_rows(search, 1) // trials)
        return devices.evenly(runs, most, len(devices.slots()))
    return devices.batch_size(runs, trials * len(space.lower), needed, memory)
