"""The compiled programs of a search on one device, which take a batch from its start to its result."""

import dataclasses
import functools
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from jaxgde.core.objective import Request
from jaxgde.core.result import Result
from jaxgde.core.schedule import Stage, floor_of, stages_of
from jaxgde.core.search import Run, Search
from jaxgde.core.types import Numbers, PyTree
from jaxgde.runtime import entry_points
from jaxgde.runtime.devices import Device
from jaxgde.runtime.entry_points import Lanes, Progress
from jaxgde.runtime.programs import Program, program, warn_of_compiler
from jaxgde.runtime.sweep import Sweep
from jaxgde_kernels.fusion import on_accelerator

# Long enough to hide the cost of a call, short enough for Ctrl-C and the progress bar.
_CHUNK_SECONDS = 0.2
# An accelerator whose scan takes longer than this gains nothing from it, and goes step by step.
_LONGEST_SCAN_SECONDS = 5.0
# Rough costs on one core, which decide whether a further stage is compiled.
_STAGE_SECONDS, _SECONDS_PER_COORDINATE, _SECONDS_PER_NUMBER = 2.0, 8e-9, 2e-10
_ACCELERATOR_SPEED = 100
# A thorough compilation costs as much as another stage, and saves up to this share of the rows.
_QUICK_ABOVE_SAVING = 0.25
# How many of a new program's scores are verified.
_VERIFIED_POINTS = 16


class Verifier(Protocol):
    """Some of XLA's options have given wrong numbers, so no new program is trusted without this."""

    def prepare(self) -> None:
        """Compile what `confirms` needs."""

    def confirms(self, rows: np.ndarray, scores: np.ndarray) -> bool:
        """Tell whether some members' scores are right."""


class Task(NamedTuple):
    """A search, and the numbers of the runs to make."""

    search: Search
    runs: Sequence[int]
    verifier: Verifier | None = None


def least_saving(search: Search, runs: int) -> float:
    """Return the unused rows per evaluation that a stage must save to repay its compilation."""
    budget, size = search.budget, search.algorithm.capacity
    evaluations = min(int(budget.evaluations), (int(budget.generations) + 1) * size)
    row = _SECONDS_PER_COORDINATE * len(search.space.lower)
    row += _SECONDS_PER_NUMBER * search.objective.cost
    speed = _ACCELERATOR_SPEED if on_accelerator() else 1
    return _STAGE_SECONDS * speed / (runs * evaluations * row)


class Stepper:
    """Compiles and calls the programs for batches of one size, with the objective inside the loop.

    Each stage is a program of its own, so stages compile side by side. The programs that begin,
    restart and finish a run do not hold the objective, and so serve every problem of a shape.
    """

    def __init__(
        self, tasks: Sequence[Task], lanes: int, device: Device, alone: bool, runs: int, scan: int
    ) -> None:
        """Start compiling. `runs` is how many are planned, and `alone` that one batch holds them."""
        self.tasks, self.search = tasks, tasks[0].search
        self.lanes, self.device, self.alone, self.scan = lanes, device, alone, scan
        searches, algorithm = [task.search for task in tasks], self.search.algorithm
        self._stepping = _Placed(Sweep.of([self._for_steps(each) for each in searches]), device)
        self._outline = _Placed(
            Sweep.of([each.replace(objective=None) for each in searches]), device
        )
        self._saving = least_saving(self.search, runs)
        self.stages = stages_of(algorithm.loop_schedule(), algorithm, self._saving)
        self._lengths = [8] * len(self.stages)
        shape = (lanes,) if lanes > 1 else ()
        self._rows: PyTree = jax.ShapeDtypeStruct(shape, np.int32) if len(tasks) > 1 else None
        numbers = jax.ShapeDtypeStruct(shape, np.uint32)
        self._begin = self._program(entry_points.begin, self._outline, numbers)
        self._run = self._begin.shapes.content
        self._between: Program | None = None
        self.chunks = self._compile()
        self._finish = self._program(entry_points.finish, self._outline, self._run)
        if tasks[0].verifier is not None and not all(chunk.verified for chunk in self.chunks):
            tasks[0].verifier.prepare()

    def begin(self, rows: Numbers | None, numbers: Numbers) -> Lanes:
        """Return the runs of these searches with these numbers, before their first step."""
        return self._begin(self._outline.data, Lanes(rows, numbers))

    def resume(self, lanes: Lanes) -> tuple[Lanes, Progress]:
        """Learn where runs stand."""
        if self._between is not None:
            return _fetched(self._between(self._outline.data, lanes))
        status, step = np.array(lanes.content.status), np.array(lanes.content.state.step)
        return lanes, Progress(status == 0, step, step * 0, step * 0, step * 0)

    def prepared(self, progress: Progress, until: int) -> PyTree:
        """Do the part of `advance` that may be interrupted, and return what it needs of that."""
        self.chunks[self._next_stage(progress, progress.waiting(until))].wait()

    def advance(
        self, lanes: Lanes, progress: Progress, until: int, prepared: PyTree
    ) -> tuple[Lanes, Progress]:
        """Step for a fraction of a second, and at most to step `until`. `lanes` is used up."""
        waiting = progress.waiting(until)
        number = self._next_stage(progress, waiting)
        first, length = int(np.min(progress.step[waiting])), self._lengths[number]
        scan = self.scan if on_accelerator() else 1
        end = min(until, first + -(-length // scan) * scan)
        floor = floor_of(self.stages[number], self.stages)
        started, limits = time.perf_counter(), (np.int32(end), np.int32(floor))
        if self.chunks[number].verified or not any(task.verifier for task in self.tasks):
            outcome = self.chunks[number](self._stepping.data, lanes, *limits)
        else:
            outcome, started = self._verified(number, lanes, limits)
        if self._between is not None:
            outcome = self._between(self._outline.data, outcome)
        lanes, progress = _fetched(outcome)
        seconds, made = time.perf_counter() - started, int(np.max(progress.step[waiting])) - first
        if made >= length or seconds > _CHUNK_SECONDS:
            self._lengths[number] = max(1, int(made * min(_CHUNK_SECONDS / seconds, 16)))
        if scan > 1 and seconds > _LONGEST_SCAN_SECONDS * -(-made // scan):
            self.scan = 1
            self.chunks = self._compile()
        return lanes, progress

    def finish(self, lanes: Lanes) -> tuple[Result, dict[str, Numbers | None]]:
        """Return the results so far and the rest of the runs' log, in NumPy arrays."""
        return jax.tree.map(np.asarray, self._finish(self._outline.data, lanes))

    def wait(self) -> None:
        """Return when everything is compiled."""
        for each in (self._begin, *self.chunks, self._finish, self._between or self._begin):
            each.wait()

    @property
    def memory(self) -> int:
        """The bytes that a batch needs in its largest stage."""
        return self.chunks[int(np.argmax([stage.rows for stage in self.stages]))].memory

    def _for_steps(self, search: Search) -> Search:
        return search

    def _compile(self) -> list[Program]:
        chunks = [self._chunk(stage) for stage in self.stages]
        if len(self.stages) > 1:
            between = entry_points.between
            self._between = self._program(between, self._outline, self._run, donate=True)
        return chunks

    def _chunk(self, stage: Stage, plain: bool = False) -> Program:
        effort = "quick" if len(self.stages) > 1 and self._saving > _QUICK_ABOVE_SAVING else "full"
        effort = "library" if stage.algorithm.loop_schedule().refresh else effort
        trials = 1 if self.search.algorithm.loop_schedule().one_by_one else stage.rows
        chunk = self._program(
            entry_points.visit if len(self.stages) > 1 else entry_points.advance,
            *(self._stepping, self._run, np.int32(0), np.int32(0)),
            alone=self.alone,
            step_numbers=trials * len(self.search.space.lower),
            effort="plain" if plain else effort,
            donate=True,
            where=(stage.phase, stage.rows),
            scan=self.scan * on_accelerator(),
        )
        return self._chunk(stage, plain=True) if chunk.verified is False else chunk

    def _verified(self, number: int, lanes: Lanes, limits: PyTree) -> tuple[PyTree, float]:
        """Call a chunk that is not trusted yet. Also return when it would have begun, unchecked."""
        chunk, before = self.chunks[number], jax.tree.map(np.array, lanes)
        started = time.perf_counter()
        outcome = jax.block_until_ready(chunk(self._stepping.data, lanes, *limits))
        seconds, right = time.perf_counter() - started, self._verdict(before, outcome)
        if right is False:
            plain = self._chunk(self.stages[number], plain=True)
            again = plain(self._stepping.data, jax.tree.map(np.array, before), *limits)
            # If plain options disagree too, the compiler is not the cause.
            right = self._verdict(before, again) is False
            if not right:
                self.chunks[number], outcome = plain, again
                warn_of_compiler()
        chunk.verified = right if chunk.verified is None else chunk.verified and right is not False
        return outcome, time.perf_counter() - seconds

    def _verdict(self, before: Lanes, outcome: PyTree) -> bool | None:
        """Tell whether a chunk scored its points rightly; None if it scored none that it kept."""
        after = jax.tree.map(np.array, outcome if isinstance(outcome, Lanes) else outcome[0])
        if self.lanes > 1:
            lane = int(np.argmax(after.content.state.step - before.content.state.step))
            before, after = jax.tree.map(lambda leaf: leaf[lane], (before, after))
        rows, scores = _newly_scored(before.content, after.content)
        verifier = self.tasks[int(before.search or 0)].verifier
        return verifier.confirms(rows, scores) if verifier and len(rows) else None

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

    def _next_stage(self, progress: Progress, waiting: Numbers) -> int:
        """Return the stage in which the run that is furthest behind belongs."""
        if len(self.stages) == 1:
            return 0
        lane = np.argmin(np.where(waiting, progress.step, np.iinfo(np.int32).max))
        size, phase = np.ravel(progress.size)[lane], np.ravel(progress.phase)[lane]
        fitting = [k for k, s in enumerate(self.stages) if s.phase == phase and s.rows >= size]
        if not fitting:
            raise ValueError(
                f"The algorithm's schedule has no stage for {size} members in phase {phase}."
            )
        return fitting[-1]


class AlternatingStepper(Stepper):
    """Calls an objective that is apart, for all lanes at once, between the two halves of a step."""

    def resume(self, lanes: Lanes) -> tuple[Lanes, Progress]:
        return _fetched(self._ask(self._stepping.data, lanes))

    def prepared(self, progress: Progress, until: int) -> PyTree:
        waiting, request = progress.waiting(until), jax.tree.map(np.asarray, progress.request)
        request = request._replace(used=np.where(waiting, request.used, 0))
        answers = self.search.objective.measure(request), waiting
        self.chunks[0].wait()
        return answers if self.lanes > 1 else jax.tree.map(lambda leaf: leaf[None], answers)

    def advance(
        self, lanes: Lanes, progress: Progress, until: int, prepared: PyTree
    ) -> tuple[Lanes, Progress]:
        lanes = Lanes(lanes.search, (lanes.content, progress.trials, self._places))
        return _fetched(self.chunks[0](self._stepping.data, lanes, prepared))

    def wait(self) -> None:
        super().wait()
        self._ask.wait()

    @property
    def memory(self) -> int:
        return self.chunks[0].memory

    def _for_steps(self, search: Search) -> Search:
        return search.replace(objective=search.objective.without_function())

    def _compile(self) -> list[Program]:
        effort = "library" if self.search.algorithm.loop_schedule().refresh else "full"
        places = tuple((stage.phase, stage.rows) for stage in self.stages)
        traits: dict[str, Any] = {"places": places, "turns": True, "effort": effort}
        self._ask = self._program(entry_points.ask, self._stepping, self._run, **traits)
        progress = self._ask.shapes[1]
        self._places = np.arange(self.lanes, dtype=np.int32).reshape(progress.going.shape)
        # Measuring no points calls nothing, and gives the shapes.
        points = progress.request.points
        nothing = np.zeros((self.lanes, points.shape[-2], 0), points.dtype)
        resting = np.zeros(self.lanes, bool)
        answers = self.search.objective.measure(Request(nothing, 0 * resting)), resting
        content, tell = (self._run, progress.trials, self._places), entry_points.tell
        return [self._program(tell, self._stepping, content, answers, donate=True, **traits)]


@dataclasses.dataclass
class _Placed:
    sweep: Sweep
    device: Device

    @functools.cached_property
    def data(self) -> list[Array]:
        return jax.device_put(jax.tree.leaves(self.sweep), self.device)


def _fetched(outcome: tuple[Lanes, Progress]) -> tuple[Lanes, Progress]:
    lanes, (*numbers, request, trials) = outcome
    return lanes, Progress._make([*map(np.asarray, numbers), request, trials])


def _newly_scored(before: Run, after: Run) -> tuple[np.ndarray, np.ndarray]:
    """Return some members that one run, in NumPy arrays, scored between two of its states."""
    old, new = before.state, after.state
    age = int(new.step - new.born)
    rows = np.arange(min(int(new.size), age if new.one_by_one or not age else len(new.fitness)))
    known = old.fitness if old.step > old.born else np.empty(0)
    rows = rows[~np.isin(new.fitness[rows], known) & np.isfinite(new.fitness[rows])]
    rows = rows[:: -(-len(rows) // _VERIFIED_POINTS) or 1]
    return np.asarray(new.population)[rows], np.asarray(new.fitness)[rows]
