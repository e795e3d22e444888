"""Steps on an accelerator around objectives that are apart, so that a whole suite is one batch.

A step of all lanes alternates with a call of each problem's program. Python only queues these
calls, and reads nothing until a chunk ends. So the device never waits for it within a chunk.
"""

import time
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core.objective import Measurement, Request
from jaxgde.core.search import Run, Search
from jaxgde.core.tree import choose
from jaxgde.core.types import Numbers, PyTree
from jaxgde.runtime import devices
from jaxgde.runtime.programs import Program, program
from jaxgde.runtime.steppers.batch import Batch
from jaxgde.runtime.steppers.entry_points import Lanes, Place, in_stage, per_search
from jaxgde.runtime.steppers.stepper import fetched
from jaxgde.runtime.steppers.tiles import ApartStepper, TiledObjective


class _Turn(NamedTuple):
    """A lane within a chunk."""

    run: Run
    trials: PyTree  # with their notes
    lane: Numbers
    first_step: Numbers  # at which the run was last offered a restart
    ready: Numbers  # whether its trials may be told
    owes_refresh: Numbers


class _Programs(NamedTuple):
    """Those of one stage, besides its step."""

    cut: Program
    join: Program
    refresh: Program | None
    period: int


@per_search
def _tell_and_ask(
    search: Search, lanes: Lanes, answers: tuple[Measurement, Array], until: Array, where: Place
) -> tuple[Lanes, Request]:
    """`answers` has each lane's measurement, and how many of its rows that covers."""
    turn: _Turn = lanes.content
    measured, covered = jax.tree.map(lambda leaf: leaf[turn.lane], answers)
    staged, old = in_stage(search, turn.run, where)
    schedule = staged.algorithm.loop_schedule()
    steps = turn.ready & (old.status == 0) & (old.state.step < until)
    steps &= old.state.trial_count <= covered
    run = choose(steps, staged.tell(old, turn.trials[0], turn.trials[1], measured), old)
    state, owes = run.state, turn.owes_refresh
    if schedule.refresh is not None:
        owes |= steps & ((state.age - 1) % schedule.refresh.period(state) == 0)
    ready = ~owes & (schedule.phase(state) == where[0])
    if schedule.restart_due is not None:
        ready &= (state.step == turn.first_step) | ~schedule.restart_due(state)
    trials, whole = staged.trials(run), _widened(turn.run, run, steps)
    turn = turn._replace(run=whole, trials=trials, ready=ready, owes_refresh=owes)
    return lanes._replace(content=turn), staged.request(run, trials[0])._replace(used=None)


@per_search
def _refresh(search: Search, lanes: Lanes, where: Place) -> Lanes:
    turn: _Turn = lanes.content
    staged, run = in_stage(search, turn.run, where)
    refresh, owes = staged.algorithm.loop_schedule().refresh, turn.owes_refresh
    assert refresh is not None
    run = run.replace(state=choose(owes, refresh.apply(run.state), run.state))
    turn = turn._replace(run=_widened(turn.run, run, owes), owes_refresh=owes & False)
    return lanes._replace(content=turn)


def _widened(whole: Run, part: Run, changed: Numbers) -> Run:
    """Put a stage's arrays back. Of a matrix, the rows beyond the stage are left as they are."""

    def put(old: Array, new: Array, padded: Array) -> Array:
        if old.shape == new.shape or old.ndim > 1:
            return lax.dynamic_update_slice(old, new.astype(old.dtype), (0,) * old.ndim)
        return jnp.where(changed, padded, old)

    padded = part.replace(state=part.state.resized(len(whole.state.fitness)))
    return jax.tree.map(put, whole, part, padded)


def _cut(request: Request, rows: Array, axes: int) -> list[Request]:
    """Gather each tile's rows from those of all lanes."""
    flat = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[axes:]), request)
    return [jax.tree.map(lambda leaf, own=own: leaf[own], flat) for own in rows]


def _join(tiles: list[Measurement], places: Array) -> Measurement:
    """Gather each lane's rows from the tiles."""
    return jax.tree.map(lambda *each: jnp.concatenate(each)[places], *tiles)


class AlternatingStepper(ApartStepper):
    """Only the rows that are in use when a chunk begins are measured in it."""

    def advance(self, batch: Batch, until: int) -> None:
        waiting, progress = batch.waiting(until), batch.progress
        number = self._next_stage(progress, waiting)
        chunk, helpers = self.chunk(number), self._helpers[number]
        for each in (chunk, *self._others()):
            each.wait()
        inside = waiting & (self._stages_of(progress, waiting) == number)
        covered = (inside * np.minimum(np.ravel(progress.size), self._trials(number))).astype("i4")
        tasks = 0 * covered if batch.lanes.search is None else np.ravel(batch.lanes.search)
        tiles, rows, places = self._tiles(covered, tasks, number)
        length = min(self.scan, until - int(np.min(np.ravel(progress.step)[inside])))
        started, data, limit = time.perf_counter(), self._stepping.data, np.int32(until)
        given = rows, places, covered, 0 * covered, limit
        rows, places, covered, nothing, limit = jax.device_put(given, self.device)
        # A call uses up its runs, so Ctrl-C must wait until their successors are stored.
        with devices.interrupt_deferred():
            lanes = batch.lanes._replace(content=self._turns(batch, chunk))
            measured = jax.tree.map(_zeros, helpers.join.shapes)
            for made in range(length):
                if made % helpers.period == 0:
                    lanes, request = chunk(data, lanes, (measured, nothing), limit)
                parts = helpers.cut(request, rows)
                found = [
                    tiled(own, count) for (tiled, count), own in zip(tiles, parts, strict=False)
                ]
                measured = helpers.join(found + found[:1] * (len(parts) - len(found)), places)
                lanes, request = chunk(data, lanes, (measured, covered), limit)
                if helpers.refresh and ((made + 1) % helpers.period == 0 or made + 1 == length):
                    lanes = helpers.refresh(data, lanes)
            lanes = lanes._replace(content=lanes.content.run)
            batch.lanes, batch.progress = fetched(self._between(self._outline.data, lanes))
        seconds = time.perf_counter() - started
        batch.seconds += seconds
        self.scan = 1 if self._is_slow(seconds / length * self.scan) else self.scan

    def _turns(self, batch: Batch, chunk: Program) -> _Turn:
        like = chunk.shapes[0].content
        trials = jax.tree.map(
            lambda a: jnp.zeros(a.shape, a.dtype, device=self.device), like.trials
        )
        lanes = np.arange(self.lanes, dtype=np.int32).reshape(like.lane.shape)
        flags = _zeros(like.ready), _zeros(like.owes_refresh)
        return _Turn(batch.lanes.content, trials, lanes, np.array(batch.progress.step), *flags)

    def _tiles(
        self, covered: np.ndarray, tasks: np.ndarray, number: int
    ) -> tuple[list[tuple[TiledObjective, int]], np.ndarray, np.ndarray]:
        """Return each tile's objective and count, its rows, and each row's place in the tiles."""
        in_use = np.arange(self._trials(number)) < covered[:, None]
        rows = np.zeros((self._most_tiles(number), self._tile), np.int32)
        places, tiles = np.zeros(in_use.shape, np.int32), list[tuple[TiledObjective, int]]()
        for kind, tiled in enumerate(self._objectives):
            own = np.flatnonzero(in_use & (self._kinds[tasks] == kind)[:, None])
            for first in range(0, len(own), self._tile):
                part = own[first : first + self._tile]
                rows[len(tiles)] = np.resize(part, self._tile)
                places.flat[part] = len(tiles) * self._tile + np.arange(len(part))
                tiles.append((tiled, len(part)))
        return tiles, rows, places

    def _most_tiles(self, number: int) -> int:
        return self.lanes * self._trials(number) // self._tile + len(self._objectives)

    def _compile(self) -> None:
        self._helpers: dict[int, _Programs] = {}
        # The cells of a grid have one objective, and share its tiles.
        kinds: dict[Hashable, int] = {}
        self._kinds = np.array(
            [kinds.setdefault(_content(t.search), len(kinds)) for t in self.tasks]
        )
        firsts = [self.tasks[k] for k in np.unique(self._kinds, return_index=True)[1]]
        self._objectives = [self._tiled(task, looping=False) for task in firsts]
        self._tile = self._objectives[0].rows
        super()._compile()

    def _others(self) -> list[Program]:
        helpers = [each for own in list(self._helpers.values()) for each in own[:3] if each]
        return [self._between, *helpers, *(each.program for each in self._objectives)]

    def _chunk(self, number: int, plain: bool = False) -> Program:
        where, batch = self._places[number], (self.lanes,) * (self.lanes > 1)
        made = self._trial_shapes(number)
        made = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(batch + leaf.shape, leaf.dtype), made)
        counter, flag = (jax.ShapeDtypeStruct(batch, kind) for kind in (np.int32, bool))
        turn: PyTree = _Turn._make([self._run, made, counter, counter, flag, flag])
        shape = self.lanes, self._trials(number)
        tiles = [self._objectives[0].program.shapes] * self._most_tiles(number)
        traits: PyTree = {"device": self.device, "effort": "quick"}
        join = program(_join, False, tiles, jax.ShapeDtypeStruct(shape, np.int32), **traits)
        answers = join.shapes, np.zeros(self.lanes, np.int32)
        options: PyTree = {"donate": True, "where": where, "effort": self._effort(number)}
        chunk = self._program(_tell_and_ask, self._stepping, turn, answers, np.int32(0), **options)
        rows = jax.ShapeDtypeStruct((len(tiles), self._tile), np.int32)
        cut = program(_cut, False, chunk.shapes[1], rows, axes=1 + len(batch), **traits)
        helpers = _Programs(cut, join, None, self.scan)
        if (refresh := self.stages[number].algorithm.loop_schedule().refresh) is not None:
            refreshing = self._program(_refresh, self._stepping, turn, **options)
            helpers = _Programs(cut, join, refreshing, int(refresh.period(self._lane.state)))
        self._helpers[number] = helpers
        return chunk


def _content(search: Search) -> Hashable:
    leaves, tree = jax.tree.flatten(search.objective)
    return tree, *(np.asarray(a).tobytes() if isinstance(a, np.ndarray) else id(a) for a in leaves)


def _zeros(like: jax.ShapeDtypeStruct) -> np.ndarray:
    return np.zeros(like.shape, like.dtype)
