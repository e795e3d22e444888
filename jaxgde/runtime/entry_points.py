"""The functions that are compiled as programs. Each is written for one lane of a batch."""

import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core import loop, step
from jaxgde.core.objective import Measurement, Request
from jaxgde.core.result import Result
from jaxgde.core.schedule import Stage, floor_of, stages_of
from jaxgde.core.search import Run, Search
from jaxgde.core.state import State
from jaxgde.core.tree import choose
from jaxgde.core.types import Numbers, PyTree
from jaxgde.runtime.sweep import Sweep
from jaxgde_kernels.fusion import on_accelerator

T = TypeVar("T")
#: The phase and rows of each stage.
Places = tuple[tuple[int, int], ...]


class Lanes(NamedTuple):
    """What belongs to each run of a batch."""

    search: Numbers | None  # its row in the `Sweep`, if that has several
    content: PyTree


class Progress(NamedTuple):
    """What Python needs to know of each run between two chunks."""

    going: Numbers
    step: Numbers
    spent: Numbers
    size: Numbers
    phase: Numbers
    request: Request | None = None  # for an objective that is apart, what awaits measuring
    trials: PyTree = None  # and the same as rows, with their notes

    def waiting(self, until: int) -> Numbers:
        """Mark the runs that have steps to make before step `until`."""
        return self.going & (self.step < until)


def _per_search(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    @functools.wraps(function)
    def call(sweep: Sweep, lanes: Lanes, *rest: PyTree, **constants: Hashable) -> PyTree:
        return function(sweep[lanes.search], lanes, *rest, **constants)

    return call


def _stage(search: Search, where: tuple[int, int]) -> Stage:
    offered = stages_of(search.algorithm.loop_schedule(), search.algorithm, -np.inf)
    return next(stage for stage in offered if (stage.phase, stage.rows) == where)


def _with_progress(search: Search, lanes: Lanes, run: Run) -> tuple[Lanes, Progress]:
    state, schedule = run.state, search.algorithm.loop_schedule()
    place = jnp.asarray(state.size, np.int32), jnp.asarray(schedule.phase(state), np.int32)
    return lanes._replace(content=run), Progress(run.status == 0, state.step, state.spent, *place)


@_per_search
def begin(search: Search, lanes: Lanes) -> Lanes:
    return lanes._replace(content=search.begin(lanes.content))


@_per_search
def advance(
    search: Search, lanes: Lanes, until: Array, _: Array, where: tuple[int, int], scan: int
) -> tuple[Lanes, Progress]:
    run = loop.advance(search, lanes.content, until, [_stage(search, where)], scan)
    return _with_progress(search, lanes, run)


@_per_search
def visit(
    search: Search, lanes: Lanes, until: Array, floor: Array, where: tuple[int, int], scan: int
) -> Lanes:
    run = lanes.content
    run = loop.visit(search, run, until, _stage(search, where), floor, run.state.step, scan)
    return lanes._replace(content=run)


@_per_search
def between(search: Search, lanes: Lanes) -> tuple[Lanes, Progress]:
    return _with_progress(search, lanes, search.renewed(lanes.content))


@_per_search
def finish(search: Search, lanes: Lanes) -> tuple[Result, dict[str, Array | None]]:
    return search.finish(lanes.content), lanes.content.log | {"history": None}


def _when(condition: Array, work: Callable[[T], T], value: T) -> T:
    """Do some work if a condition holds. Unlike a branch, a loop copies nothing that it leaves alone."""
    if on_accelerator():
        return choose(condition, work(value), value)
    return lax.while_loop(lambda c: c[0], lambda c: (~c[0], work(c[1])), (condition, value))[1]


def _in_stage(
    search: Search, state: State, places: Places, wanted: Array, work: Callable[..., T], value: T
) -> T:
    """Apply `work(search, rows, value)` for the shortest arrays that hold the members."""
    if len(places) == 1 or on_accelerator():
        return _when(wanted, functools.partial(work, search, len(state.fitness)), value)
    stages = [_stage(search, where) for where in places]
    phase = search.algorithm.loop_schedule().phase(state)
    for stage in stages:
        fits = (floor_of(stage, stages) < state.size) & (state.size <= stage.rows)
        staged = functools.partial(work, search.replace(algorithm=stage.algorithm), stage.rows)
        value = _when(wanted & fits & (phase == stage.phase), staged, value)
    return value


def _fitted(source: PyTree, like: PyTree) -> PyTree:
    """Give the leaves of `like` the values of those at the same places, cut or padded to fit."""
    arrays = dict(jax.tree.leaves_with_path(source))

    def fit(place: tuple, old: Array) -> Array:
        new = arrays.get(place, old)
        edges = [(0, wanted - has, 0) for has, wanted in zip(new.shape, old.shape, strict=True)]
        return lax.pad(new, jnp.zeros((), new.dtype), edges)

    return jax.tree.map_with_path(fit, like)


def _asking(
    search: Search, lanes: Lanes, run: Run, places: Places, wanted: Array, trials: PyTree
) -> tuple[Lanes, Progress]:
    def make(search: Search, rows: int, old: PyTree) -> PyTree:
        return _fitted(search.trials(run.replace(state=run.state.resized(rows))), old)

    trials = _in_stage(search, run.state, places, wanted, make, trials)
    lanes, progress = _with_progress(search, lanes, run)
    return lanes, progress._replace(request=search.request(run, trials[0]), trials=trials)


@_per_search
def ask(search: Search, lanes: Lanes, places: Places) -> tuple[Lanes, Progress]:
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(search.trials, lanes.content))
    return _asking(search, lanes, lanes.content, places, jnp.ones((), bool), blank)


@_per_search
def tell(
    search: Search, lanes: Lanes, answers: tuple[Measurement, Array], places: Places
) -> tuple[Lanes, Progress]:
    """`answers` has each lane's measurement and whether it steps, and `lanes` this one's place."""
    run, made, lane = lanes.content
    measured, steps = jax.tree.map(lambda leaf: leaf[lane], answers)

    def finish_step(search: Search, rows: int, whole: Run) -> Run:
        run = whole.replace(state=whole.state.resized(rows))
        trials, notes = _fitted(made, jax.eval_shape(search.trials, run))
        run = search.tell(run, trials, notes, jax.tree.map(lambda a: a[: len(trials)], measured))
        state = step.refreshed(search.algorithm, run.state)
        return run.replace(state=state.resized(len(whole.state.fitness)))

    run = _in_stage(search, run.state, places, steps, finish_step, run)
    if (due := search.algorithm.loop_schedule().restart_due) is not None:
        run = _when(steps & due(run.state), search.renewed, run)
    return _asking(search, lanes, run, places, steps, made)
