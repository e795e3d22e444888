"""Steps with the objective inside the loop."""

import functools
import time

import jax
import numpy as np

from jaxgde.core.ranking import Ranking
from jaxgde.core.schedule import floor_of
from jaxgde.core.search import Run
from jaxgde.core.types import PyTree
from jaxgde.runtime import devices
from jaxgde.runtime.programs import Program, checked
from jaxgde.runtime.steppers import entry_points
from jaxgde.runtime.steppers.batch import FOREVER, Batch
from jaxgde.runtime.steppers.entry_points import Lanes, Progress
from jaxgde.runtime.steppers.stepper import CHUNK_SECONDS, VERIFIED_POINTS, Stepper, fetched
from jaxgde_kernels.fusion import on_accelerator

_MOST_TUNED_BYTES = 2**28


class InLoopStepper(Stepper):
    """A call makes many steps in one stage."""

    _chunks: dict[int, Program]

    def programs(self, tasks: np.ndarray) -> list[Program]:
        # The largest takes longest to compile, and so goes first.
        chunks = map(self.chunk, sorted(range(len(self.stages)), key=lambda n: -self._trials(n)))
        return [*chunks, self._between] if len(self.stages) > 1 else list(chunks)

    def memory(self, tasks: np.ndarray) -> int:
        return self.chunk(self._largest).memory

    def chunk(self, number: int) -> Program:
        """Return the program of one stage."""
        if number not in self._chunks:
            self._chunks[number] = self._chunk(number)
        return self._chunks[number]

    def advance(self, batch: Batch, until: int) -> None:
        waiting, steps = batch.waiting(until), np.ravel(batch.progress.step)
        number = self._next_stage(batch.progress, waiting)
        chunk, first, length = self.chunk(number), int(steps[waiting].min()), self._lengths[number]
        scan = self.scan if on_accelerator() else 1
        end = min(until, first + -(-length // scan) * scan)
        limits = np.int32(end), np.int32(floor_of(self.stages[number], self.stages))
        chunk.wait()
        # A chunk uses up its runs, so Ctrl-C must wait until their successors are stored.
        with devices.interrupt_deferred():
            started = time.perf_counter()
            if chunk.verified or not self.tasks.verified:
                outcome = chunk(self._stepping.data, batch.lanes, *limits)
            else:
                outcome, started = self._verified(number, batch.lanes, limits)
            if len(self.stages) > 1:
                outcome = self._between(self._outline.data, outcome)
            batch.lanes, batch.progress = fetched(outcome)
        seconds = time.perf_counter() - started
        batch.seconds += seconds
        made = int(np.ravel(batch.progress.step)[waiting].max()) - first
        if made >= length or seconds > CHUNK_SECONDS:
            self._lengths[number] = max(1, int(made * min(CHUNK_SECONDS / seconds, 16)))
        if scan > 1 and self._is_slow(seconds / max(1, -(-made // scan))):
            self.scan, self._chunks = 1, {}

    def _prepare(self) -> None:
        self._lengths = [8] * len(self.stages)
        self._chunks = {}
        self.programs(np.zeros(1, int))
        verifier = self.tasks[0].verifier
        if verifier is not None and not all(each.verified for each in self._chunks.values()):
            verifier.prepare()

    def _chunk(self, number: int, plain: bool = False) -> Program:
        # Checking a tuned program takes copies of the runs, and tuning gains little on large ones.
        held = sum(each.size * each.dtype.itemsize for each in jax.tree.leaves(self._run))
        plain = plain or held > _MOST_TUNED_BYTES
        chunk = self._program(
            entry_points.visit if len(self.stages) > 1 else entry_points.advance,
            *(self._stepping, self._run, np.int32(0), np.int32(0)),
            alone=self.alone,
            step_numbers=self._step_numbers(number),
            effort="plain" if plain else self._effort(number),
            donate=True,
            where=self._places[number],
            scan=self.scan * on_accelerator(),
        )
        return self._chunk(number, plain=True) if chunk.verified is False else chunk

    def _verified(self, number: int, lanes: Lanes, limits: PyTree) -> tuple[PyTree, float]:
        """Call a chunk that is not trusted yet. Also return when it would have begun, unchecked."""
        before, seconds = jax.tree.map(np.array, lanes), list[float]()

        def attempt(chunk: Program) -> tuple[PyTree, bool | None]:
            given = jax.tree.map(np.array, before) if seconds else lanes
            started = time.perf_counter()
            outcome = jax.block_until_ready(chunk(self._stepping.data, given, *limits))
            seconds.append(time.perf_counter() - started)
            return outcome, self._verdict(before, outcome)

        plain = functools.partial(self._chunk, number, plain=True)
        self._chunks[number], outcome = checked(self.chunk(number), plain, attempt)
        return outcome, time.perf_counter() - seconds[0]

    def _verdict(self, before: Lanes, outcome: PyTree) -> bool | None:
        """Tell whether a chunk scored its points rightly; None if it scored none that it kept."""
        after = jax.tree.map(np.array, outcome if isinstance(outcome, Lanes) else outcome[0])
        if self.lanes > 1:
            lane = int(np.argmax(after.content.state.step - before.content.state.step))
            before, after = jax.tree.map(lambda leaf: leaf[lane], (before, after))
        rows, scores = _newly_scored(self.search.ranking, before.content, after.content)
        verifier = self.tasks[int(before.search or 0)].verifier
        return verifier.confirms(rows, scores) if verifier and len(rows) else None

    def _next_stage(self, progress: Progress, waiting: np.ndarray) -> int:
        """Return the stage of the run that is furthest behind."""
        lane = np.argmin(np.where(waiting, progress.step, FOREVER))
        return int(self._stages_of(progress, waiting)[lane])


def _newly_scored(ranking: Ranking, before: Run, after: Run) -> tuple[np.ndarray, np.ndarray]:
    """Return some members that one run, in NumPy arrays, scored between two of its states."""
    old, new = before.state, after.state
    age = int(new.step - new.born)
    rows = np.arange(min(int(new.size), age if new.one_by_one or not age else len(new.fitness)))
    known, scores = ranking.held(old) if old.step > old.born else np.empty(0), ranking.held(new)
    unseen = ~np.isin(scores[rows], known).all(axis=tuple(range(1, scores.ndim)))
    rows = rows[unseen & np.isfinite(new.fitness[rows])]
    rows = rows[:: -(-len(rows) // VERIFIED_POINTS) or 1]
    return np.asarray(new.population)[rows], np.asarray(scores)[rows]
