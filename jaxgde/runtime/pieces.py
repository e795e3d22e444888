"""The pieces of a run that are compiled as programs of their own. Each is written for one lane."""

import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core import loop, step
from jaxgde.core.result import Result
from jaxgde.core.schedule import Stage, floor_of, stages_of
from jaxgde.core.search import Run, Search
from jaxgde.core.state import State
from jaxgde.core.tree import choose
from jaxgde.core.types import Numbers, PyTree
from jaxgde.runtime.cells import Cells
from jaxgde_kernels.fusion import on_accelerator

T = TypeVar("T")
#: The phase and rows of each stage.
Places = tuple[tuple[int, int], ...]


class Lanes(NamedTuple):
    """What belongs to each run of a batch."""

    cell: Numbers | None
    content: PyTree


class News(NamedTuple):
    """What Python needs to know of each run between two chunks."""

    going: Numbers
    step: Numbers
    spent: Numbers
    size: Numbers
    phase: Numbers
    asked: PyTree = None  # for a host objective, the trials that await evaluation


class Asked(NamedTuple):
    """A step's points, of which the first `count` are to be evaluated, and their keys."""

    points: Numbers
    count: Numbers  # type: ignore[assignment]
    keys: Numbers | None
    made: PyTree  # the trials and notes, for `tell`


def _per_cell(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    @functools.wraps(function)
    def call(cells: Cells, lanes: Lanes, *rest: PyTree, **constants: Hashable) -> PyTree:
        return function(cells[lanes.cell], lanes, *rest, **constants)

    return call


def _stage(search: Search, where: tuple[int, int]) -> Stage:
    offered = stages_of(search.algorithm.loop_schedule(), search.algorithm, -np.inf)
    return next(stage for stage in offered if (stage.phase, stage.rows) == where)


def _told(search: Search, lanes: Lanes, run: Run, asked: PyTree = None) -> tuple[Lanes, News]:
    state, schedule = run.state, search.algorithm.loop_schedule()
    place = jnp.asarray(state.size, np.int32), jnp.asarray(schedule.phase(state), np.int32)
    return lanes._replace(content=run), News(
        run.status == 0, state.step, state.spent, *place, asked
    )


@_per_cell
def begin(search: Search, lanes: Lanes) -> Lanes:
    return lanes._replace(content=search.begin(lanes.content))


@_per_cell
def advance(
    search: Search, lanes: Lanes, until: Array, _: Array, where: tuple[int, int], scan: int
) -> tuple[Lanes, News]:
    run = loop.advance(search, lanes.content, until, [_stage(search, where)], scan)
    return _told(search, lanes, run)


@_per_cell
def visit(
    search: Search, lanes: Lanes, until: Array, floor: Array, where: tuple[int, int], scan: int
) -> Lanes:
    run = lanes.content
    run = loop.visit(search, run, until, _stage(search, where), floor, run.state.step, scan)
    return lanes._replace(content=run)


@_per_cell
def between(search: Search, lanes: Lanes) -> tuple[Lanes, News]:
    return _told(search, lanes, search.renewed(lanes.content))


@_per_cell
def finish(search: Search, lanes: Lanes) -> tuple[Result, dict[str, Array | None]]:
    return search.finish(lanes.content), lanes.content.log | {"history": None}


@_per_cell
def apply(search: Search, lanes: Lanes, *rest: PyTree, inner: Callable[..., PyTree]) -> PyTree:
    return inner(search, lanes.content, *rest)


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


def _fitted(array: Array, like: jax.ShapeDtypeStruct) -> Array:
    """Cut or pad an array to a shape."""
    edges = [(0, new - old, 0) for old, new in zip(array.shape, like.shape, strict=True)]
    return lax.pad(array, jnp.zeros((), array.dtype), edges)


def _asking(
    search: Search, lanes: Lanes, run: Run, places: Places, wanted: Array, made: PyTree
) -> tuple[Lanes, News]:
    def make(search: Search, rows: int, old: PyTree) -> PyTree:
        return jax.tree.map(_fitted, search.trials(run.replace(state=state.resized(rows))), old)

    state = run.state
    made = _in_stage(search, state, places, wanted, make, made)
    keys = search.objective.keys(state, len(made[0]))
    asked = Asked(state.space.points(made[0]), jnp.asarray(state.trial_count), keys, made)
    return _told(search, lanes, run, asked)


@_per_cell
def ask(search: Search, lanes: Lanes, places: Places) -> tuple[Lanes, News]:
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(search.trials, lanes.content))
    return _asking(search, lanes, lanes.content, places, jnp.ones((), bool), blank)


@_per_cell
def tell(search: Search, lanes: Lanes, measured: Array, places: Places) -> tuple[Lanes, News]:
    """`measured` holds the values and violations of all lanes, and `lanes` this one's place."""
    run, made, lane = lanes.content
    values, violations, waiting = measured[0, lane], measured[1, lane], measured[2, lane, 0] > 0

    def finish_step(search: Search, rows: int, whole: Run) -> Run:
        run = whole.replace(state=whole.state.resized(rows))
        trials, notes = jax.tree.map(_fitted, made, jax.eval_shape(search.trials, run))
        scores = search.objective.scores(
            values[: len(trials)], violations[: len(trials)], run.state
        )
        run = search.tell(run, trials, notes, scores)
        state = step.refreshed(search.algorithm, run.state)
        return run.replace(state=state.resized(len(whole.state.fitness)))

    run = _in_stage(search, run.state, places, waiting, finish_step, run)
    if (due := search.algorithm.loop_schedule().restart_due) is not None:
        run = _when(waiting & due(run.state), search.renewed, run)
    return _asking(search, lanes, run, places, waiting, made)


@_per_cell
def exact(search: Search, lanes: Lanes) -> Array:
    return search.objective.exact(search.space.points(lanes.content), search.space)
