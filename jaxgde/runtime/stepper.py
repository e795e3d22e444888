"""The compiled programs of a search on one device, which take a batch from its start to its result."""

import time
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxgde.core.result import Result
from jaxgde.core.schedule import Stage, floor_of, stages_of
from jaxgde.core.search import Search
from jaxgde.core.types import Numbers, PyTree
from jaxgde.runtime import checking, pieces
from jaxgde.runtime.cells import Cells
from jaxgde.runtime.devices import Device
from jaxgde.runtime.pieces import Lanes, News
from jaxgde.runtime.programs import Program, program
from jaxgde.runtime.tuning import Effort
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


def least_saving(search: Search, runs: int) -> float:
    """Return the unused rows per evaluation that a stage must save to repay its compilation."""
    budget = search.budget
    evaluations = min(
        int(budget.evaluations), (int(budget.generations) + 1) * search.algorithm.capacity
    )
    row = _SECONDS_PER_COORDINATE * len(search.space.lower)
    if not search.objective.on_host:  # which is spared the unused rows anyway
        row += _SECONDS_PER_NUMBER * search.objective.cost
    return (
        _STAGE_SECONDS
        * (_ACCELERATOR_SPEED if on_accelerator() else 1)
        / (runs * evaluations * row)
    )


class Stepper:
    """Compiles and calls the programs for batches of one size.

    Each stage is a program of its own, so stages compile side by side. The programs that begin,
    restart and finish a run do not hold the objective, and so serve every problem of a shape.
    """

    def __init__(
        self, searches: list[Search], lanes: int, device: Device, alone: bool, runs: int, scan: int
    ) -> None:
        """Start compiling. `runs` is how many are planned, and `alone` that one batch holds them."""
        self.lanes, self.device, self.alone, self.scan = lanes, device, alone, scan
        self._searches, self.search, algorithm = searches, searches[0], searches[0].algorithm
        self._cells = {
            True: Cells.of(searches),
            False: Cells.of([each.replace(objective=each.objective.bare()) for each in searches]),
        }
        self._placed: dict[bool, list[Array]] = {}
        self._saving = least_saving(self.search, runs)
        self.stages = stages_of(algorithm.loop_schedule(), algorithm, self._saving)
        self._lengths = [8] * len(self.stages)
        shape = (lanes,) if lanes > 1 else ()
        self._cell: PyTree = jax.ShapeDtypeStruct(shape, np.int32) if len(searches) > 1 else None
        self._begin = self._program(pieces.begin, jax.ShapeDtypeStruct(shape, np.uint32))
        self._run = self._begin.shapes.content
        self._between: Program | None = None
        self.chunks = self._compile()
        self._plain = None if all(chunk.right for chunk in self.chunks) else self._plain_objective()
        self._finish = self._program(pieces.finish, self._run)

    def begin(self, cell: Numbers | None, numbers: Numbers) -> Lanes:
        """Return the runs with these numbers, before their first step."""
        return self._begin(self._shared(False), Lanes(cell, numbers))

    def resume(self, lanes: Lanes) -> tuple[Lanes, News]:
        """Learn where runs stand."""
        if self._between is not None:
            return self._with_news(self._between(self._shared(False), lanes))
        status, step = np.array(lanes.content.status), np.array(lanes.content.state.step)
        return lanes, News(status == 0, step, *[np.zeros_like(step)] * 3)

    def prepared(self, news: News, until: int) -> PyTree:
        """Do the part of `advance` that may be interrupted, and return what it needs of that."""
        self.chunks[self._next_stage(news, news.going & (news.step < until))].wait()
        (self._plain or self._begin).wait()

    def advance(self, lanes: Lanes, news: News, until: int, prepared: PyTree) -> tuple[Lanes, News]:
        """Step for a fraction of a second, and at most to step `until`. `lanes` is used up."""
        waiting = news.going & (news.step < until)
        number = self._next_stage(news, waiting)
        first, length = int(np.min(news.step[waiting])), self._lengths[number]
        scan = self.scan if on_accelerator() else 1
        end = min(until, first + -(-length // scan) * scan)
        floor = floor_of(self.stages[number], self.stages)
        started, limits = time.perf_counter(), (np.int32(end), np.int32(floor))
        if self.chunks[number].right or self._plain is None:
            outcome = self.chunks[number](self._shared(True), lanes, *limits)
        else:
            outcome, started = self._checked(number, lanes, limits)
        if self._between is not None:
            outcome = self._between(self._shared(False), outcome)
        lanes, news = self._with_news(outcome)
        seconds, made = time.perf_counter() - started, int(np.max(news.step[waiting])) - first
        if made >= length or seconds > _CHUNK_SECONDS:
            self._lengths[number] = max(1, int(made * min(_CHUNK_SECONDS / seconds, 16)))
        if scan > 1 and seconds > _LONGEST_SCAN_SECONDS * -(-made // scan):
            self.scan = 1
            self.chunks = self._compile()
        return lanes, news

    def finish(self, lanes: Lanes) -> tuple[Result, dict[str, Numbers | None]]:
        """Return the results so far and the rest of the runs' log, in NumPy arrays."""
        return jax.tree.map(np.asarray, self._finish(self._shared(False), lanes))

    def refine(self, function: Callable[..., Result], lanes: Lanes, *rest: PyTree) -> Result:
        """Compile and call `function(search, result, *rest)` for each run's result."""

        def call(effort: Effort) -> tuple[Program, Result]:
            traits = self._traits(self.search.algorithm.capacity) | {
                "inner": function,
                "effort": effort,
            }
            compiled = self._program(pieces.apply, lanes.content, *rest, whole=True, **traits)
            return compiled, jax.tree.map(np.array, compiled(self._shared(True), lanes, *rest))

        compiled, result = call("full")
        if compiled.right is None:
            first = self._lane(result, 0)
            rows = np.zeros((checking.POINTS, len(self.search.space.lower)), first.x.dtype)
            rows[:, : len(first.x)] = first.x
            compiled.right = self._agrees(self._lane(lanes.cell, 0), rows, first._score)
            if not compiled.right:
                checking.warn()
        return result if compiled.right else call("plain")[1]

    def wait(self) -> None:
        """Return when everything is compiled."""
        for each in (self._begin, *self.chunks, self._finish, self._plain or self._begin):
            each.wait()
        if self._between is not None:
            self._between.wait()

    @property
    def memory(self) -> int:
        """The bytes that a batch needs in its largest stage."""
        return self.chunks[int(np.argmax([stage.rows for stage in self.stages]))].memory

    def _compile(self) -> list[Program]:
        chunks = [self._chunk(stage) for stage in self.stages]
        if len(self.stages) > 1:
            self._between = self._program(pieces.between, self._run, donate=True)
        return chunks

    def _chunk(self, stage: Stage, plain: bool = False) -> Program:
        effort = "quick" if len(self.stages) > 1 and self._saving > _QUICK_ABOVE_SAVING else "full"
        effort = "library" if stage.algorithm.loop_schedule().refresh else effort
        traits = self._traits(stage.rows) | {"effort": "plain" if plain else effort, "donate": True}
        traits |= {"where": (stage.phase, stage.rows), "scan": self.scan * on_accelerator()}
        function = pieces.visit if len(self.stages) > 1 else pieces.advance
        chunk = self._program(function, self._run, np.int32(0), np.int32(0), whole=True, **traits)
        return self._chunk(stage, plain=True) if chunk.right is False else chunk

    def _checked(self, number: int, lanes: Lanes, limits: PyTree) -> tuple[PyTree, float]:
        """Call a chunk that is not trusted yet. Also return when it would have begun, unchecked."""
        chunk, before, started = (
            self.chunks[number],
            jax.tree.map(np.array, lanes),
            time.perf_counter(),
        )
        outcome = jax.block_until_ready(chunk(self._shared(True), lanes, *limits))
        seconds, right = time.perf_counter() - started, self._verdict(before, outcome)
        if right is False:
            plain = self._chunk(self.stages[number], plain=True)
            again = plain(self._shared(True), jax.tree.map(np.array, before), *limits)
            # If plain options disagree too, the algorithm keeps other values than the objective's.
            right = self._verdict(before, again) is False
            if not right:
                self.chunks[number], outcome = plain, again
                checking.warn()
        chunk.right = right if chunk.right is None else chunk.right and right is not False
        return outcome, time.perf_counter() - seconds

    def _verdict(self, before: Lanes, outcome: PyTree) -> bool | None:
        """Tell whether a chunk scored its points rightly; None if it scored none that it kept."""
        after = jax.tree.map(np.array, outcome if isinstance(outcome, Lanes) else outcome[0])
        lane = int(np.argmax(after.content.state.step - before.content.state.step))
        (cell, old), (_, new) = self._lane((before, after), lane)
        rows, scores = checking.newly_scored(old, new)
        return self._agrees(cell, rows, scores) if len(rows) else None

    def _agrees(self, cell: Numbers | None, rows: np.ndarray, scores: Numbers) -> bool:
        plain = self._plain or self._plain_objective()
        search = self._searches[0 if cell is None else int(cell)]
        return plain is None or checking.agree(
            lambda rows: plain(self._shared(True), Lanes(cell, rows)), search, rows, scores
        )

    def _plain_objective(self) -> Program | None:
        if not self.search.objective.checkable:
            return None
        lower = self.search.space.lower
        rows = jax.ShapeDtypeStruct((3 * checking.POINTS, len(lower)), lower.dtype)
        lanes = Lanes(None if self._cell is None else np.int32(0), rows)  # type: ignore[arg-type]
        return program(
            pieces.exact, False, self._cells[True], lanes, device=self.device, effort="plain"
        )

    def _lane(self, batch: PyTree, lane: int) -> PyTree:
        return batch if self.lanes == 1 else jax.tree.map(lambda leaf: leaf[lane], batch)

    def _traits(self, rows: int) -> dict[str, Any]:
        trials = 1 if self.search.algorithm.loop_schedule().one_by_one else rows
        return {"alone": self.alone, "step_numbers": trials * len(self.search.space.lower)}

    def _program(
        self,
        function: Callable[..., PyTree],
        content: PyTree,
        *rest: PyTree,
        whole: bool = False,
        **traits: Hashable,
    ) -> Program:
        arguments = self._cells[whole], Lanes(self._cell, content), *rest
        options: dict[str, Any] = {"step_numbers": 0, **traits}
        return program(function, self.lanes > 1, *arguments, device=self.device, **options)

    def _shared(self, whole: bool) -> list[Array]:
        if whole not in self._placed:
            self._placed[whole] = jax.device_put(jax.tree.leaves(self._cells[whole]), self.device)
        return self._placed[whole]

    def _next_stage(self, news: News, waiting: Numbers) -> int:
        """Return the stage in which the run that is furthest behind belongs."""
        if len(self.stages) == 1:
            return 0
        lane = np.argmin(np.where(waiting, news.step, np.iinfo(np.int32).max))
        size, phase = np.ravel(news.size)[lane], np.ravel(news.phase)[lane]
        fitting = [k for k, s in enumerate(self.stages) if s.phase == phase and s.rows >= size]
        if not fitting:
            raise ValueError(
                f"The algorithm's schedule has no stage for {size} members in phase {phase}."
            )
        return fitting[-1]

    @staticmethod
    def _with_news(outcome: tuple[Lanes, News]) -> tuple[Lanes, News]:
        return outcome[0], News._make([*map(np.asarray, outcome[1][:5]), outcome[1].asked])


class HostStepper(Stepper):
    """Evaluates in Python, between the two compiled halves of a step."""

    def resume(self, lanes: Lanes) -> tuple[Lanes, News]:
        return self._with_news(self._ask(self._shared(False), lanes))

    def prepared(self, news: News, until: int) -> PyTree:
        waiting, asked = news.going & (news.step < until), news.asked
        counts, layout = np.where(waiting, asked.count, 0), self.search.space.layout
        measured = self.search.objective.measure_runs(asked.points, layout, counts, asked.keys)
        self.chunks[0].wait()
        waits = np.broadcast_to(waiting[..., None], measured[0].shape)
        return np.stack([*measured, waits]).reshape(3, self.lanes, -1)

    def advance(self, lanes: Lanes, news: News, until: int, prepared: PyTree) -> tuple[Lanes, News]:
        lanes = Lanes(lanes.cell, (lanes.content, news.asked.made, self._places))
        return self._with_news(self.chunks[0](self._shared(False), lanes, prepared))

    def wait(self) -> None:
        super().wait()
        self._ask.wait()

    @property
    def memory(self) -> int:
        return self.chunks[0].memory

    def _compile(self) -> list[Program]:
        effort = "library" if self.search.algorithm.loop_schedule().refresh else "full"
        places = tuple((stage.phase, stage.rows) for stage in self.stages)
        traits: dict[str, Any] = {"places": places, "turns": True, "effort": effort}
        self._ask = self._program(pieces.ask, self._run, **traits)
        news = self._ask.shapes[1]
        points = news.asked.points
        measured = jax.ShapeDtypeStruct((3, self.lanes, points.shape[-2]), points.dtype)
        self._places = np.arange(self.lanes, dtype=np.int32).reshape(news.going.shape)
        content = self._run, news.asked.made, self._places
        return [self._program(pieces.tell, content, measured, donate=True, **traits)]
