"""The compiled programs of a search on one device, which take a batch from its start to its result."""

import abc
import dataclasses
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxgde.core.outcome import Outcome
from jaxgde.core.schedule import Stage, serves, stages_of
from jaxgde.core.search import Search
from jaxgde.core.types import Numbers, PyTree
from jaxgde.runtime import costs, devices
from jaxgde.runtime.devices import Device
from jaxgde.runtime.programs import Program, program
from jaxgde.runtime.steppers import entry_points
from jaxgde.runtime.steppers.batch import Batch
from jaxgde.runtime.steppers.entry_points import Lanes, Progress
from jaxgde.runtime.steppers.sweep import Sweep
from jaxgde.runtime.steppers.tasks import Tasks
from jaxgde.runtime.xla_options import Effort
from jaxgde_kernels.fusion import on_accelerator

#: Long enough to hide the cost of a call, short enough for Ctrl-C and the progress bar.
CHUNK_SECONDS = 0.2
#: How many of a new program's values are verified.
VERIFIED_POINTS = 16
_LONGEST_SCAN_SECONDS = 5.0
# A thorough compilation costs as much as another stage. In a stage of so many rows, it saves as much
# as one unused row for each evaluation.
_THOROUGH_ROWS = 256


class Stepper(abc.ABC):
    """Compiles and calls the programs for batches of one size.

    Each stage is a program of its own, so stages compile side by side. The programs that begin,
    restart and finish a run do not hold the objective, and so serve every problem of a shape.
    """

    def __init__(
        self, tasks: Tasks, lanes: int, device: Device, alone: bool, runs: int, scan: int
    ) -> None:
        """Start compiling. `runs` is how many are planned, and `alone` that one batch holds them."""
        self.tasks, self.search = tasks, tasks[0].search
        self.lanes, self.device, self.alone, self.scan = lanes, device, alone, scan
        self._stepping = _Placed(Sweep.of(tasks, self._for_steps), device)
        self._outline = _Placed(Sweep.of(tasks, _outline), device)
        algorithm = self.search.algorithm
        self._saving = saving = costs.least_saving(self.search, runs)
        self._together, self._lock = on_accelerator(), threading.Lock()
        self.stages = self._staged(stages_of(algorithm.loop_schedule(), algorithm, saving))
        self._places = [(stage.phase, stage.rows) for stage in self.stages]
        self._largest = int(np.argmax([stage.rows for stage in self.stages]))
        shape = (lanes,) if lanes > 1 else ()
        self._rows: PyTree = jax.ShapeDtypeStruct(shape, np.int32) if tasks.several else None
        numbers = jax.ShapeDtypeStruct(shape, np.uint32)
        self._begin = self._program(entry_points.begin, self._outline, numbers)
        self._run = self._begin.shapes.content
        self._prepare()
        self._finish = self._program(entry_points.finish, self._outline, self._run)

    @abc.abstractmethod
    def programs(self, tasks: np.ndarray) -> list[Program]:
        """List what `advance` calls for a batch, given each lane's task. They may be compiling."""

    @abc.abstractmethod
    def memory(self, tasks: np.ndarray) -> int:
        """Return the bytes that such a batch needs in its largest stage."""

    @abc.abstractmethod
    def advance(self, batch: Batch, until: int) -> None:
        """Step for a fraction of a second, and at most to step `until`."""

    def wait(self, tasks: np.ndarray) -> None:
        """Return when everything is compiled that such a batch needs."""
        for each in (self._begin, *self.programs(tasks), self._finish):
            each.wait()

    def begin(self, rows: Numbers | None, numbers: Numbers) -> Lanes:
        """Return the runs of these searches with these numbers, before their first step."""
        return self._begin(self._outline.data, Lanes(rows, numbers))

    def resume(self, lanes: Lanes) -> tuple[Lanes, Progress]:
        """Learn where runs stand."""
        if len(self.stages) > 1:
            return fetched(self._between(self._outline.data, lanes))
        state, status = lanes.content.state, np.array(lanes.content.status)
        step = np.array(state.step)
        size = np.array(self.stages[0].rows + 0 * step if state.live is None else state.live)
        trials = size if state.spared is None else size - np.array(state.spared)
        phase = 0 * step + self.stages[0].phase
        return lanes, Progress(status == 0, step, 0 * step, size, phase, trials)

    def outcome(self, batch: Batch) -> Outcome:
        """Return what the runs have found so far, in NumPy arrays."""
        return jax.tree.map(np.asarray, self._finish(self._outline.data, batch.lanes))

    @functools.cached_property
    def _between(self) -> Program:
        return self._program(entry_points.between, self._outline, self._run, donate=True)

    @abc.abstractmethod
    def _prepare(self) -> None:
        """Set up what `advance` needs, once the shapes of a run are known."""

    def _for_steps(self, search: Search) -> Search:
        return search

    def _staged(self, stages: list[Stage]) -> list[Stage]:
        return stages

    def _trials(self, number: int) -> int:
        return 1 if self.search.algorithm.loop_schedule().one_by_one else self.stages[number].rows

    def _step_numbers(self, number: int) -> int:
        return self._trials(number) * len(self.search.space.lower)

    def _effort(self, number: int) -> Effort:
        """Choose how far to tune a stage."""
        if self.stages[number].algorithm.loop_schedule().refresh:
            return "library"
        repays = len(self.stages) == 1 or self.stages[number].rows > _THOROUGH_ROWS * self._saving
        return "full" if repays else "quick"

    def _is_slow(self, seconds: float) -> bool:
        """Tell whether a scan takes so long that an accelerator gains nothing from it."""
        return seconds > _LONGEST_SCAN_SECONDS

    def _program(
        self,
        function: Callable[..., PyTree],
        placed: "_Placed",
        content: PyTree,
        *rest: PyTree,
        **traits: Hashable,
    ) -> Program:
        arguments = placed.sweep, Lanes(self._rows, content), *rest
        options: dict[str, Any] = {"step_numbers": 0, **traits}
        return program(function, self.lanes > 1, *arguments, device=self.device, **options)

    def _stages_of(self, progress: Progress, waiting: np.ndarray) -> np.ndarray:
        """Return the stage in which each waiting lane belongs."""
        if len(self.stages) == 1:
            return np.zeros(self.lanes, int)
        size, phase, found = np.ravel(progress.size), np.ravel(progress.phase), -1 * waiting
        for number, stage in enumerate(self.stages):
            found[serves(stage.phase, phase) & (size <= stage.rows)] = number
        if found[lane := np.argmin(found)] < 0:
            raise ValueError(
                f"The algorithm's schedule has no stage for {size[lane]} members in phase "
                f"{phase[lane]}."
            )
        return found


@dataclasses.dataclass
class _Placed:
    sweep: Sweep
    device: Device

    @functools.cached_property
    def data(self) -> list[Array]:
        return jax.device_put(jax.tree.leaves(self.sweep), devices.sharding(self.device))


def _outline(search: Search) -> Search:
    """Leave the objective out. Known points make steps as a run begins, which may need its limits."""
    return search.replace(objective=search.known and search.objective.without_function())


def fetched(outcome: tuple[Lanes, Progress]) -> tuple[Lanes, Progress]:
    """Wait for the runs' progress."""
    return outcome[0], Progress._make(map(np.asarray, outcome[1]))
