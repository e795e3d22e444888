"""The pieces of a run that are compiled as programs of their own. Each is written for one lane."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core import loop, step
from jaxgde.core.result import Result
from jaxgde.core.schedule import Stage, stages_of
from jaxgde.core.search import Run, Search
from jaxgde.core.types import Numbers, PyTree
from jaxgde.runtime.cells import Cells
from jaxgde_kernels.fusion import branch, on_accelerator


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


def _in_stage(
    search: Search, run: Run, stages: Sequence[Stage], work: Callable[[Search, Run], PyTree]
) -> PyTree:
    """Do some work on the shortest arrays that hold the run's members."""
    if len(stages) == 1 or on_accelerator():
        return work(search, run)
    whole, phase = (
        jax.eval_shape(work, search, run),
        search.algorithm.loop_schedule().phase(run.state),
    )

    def within(stage: Stage) -> PyTree:
        part = run.replace(state=run.state.resized(stage.rows))
        done = work(search.replace(algorithm=stage.algorithm), part)
        if isinstance(done, Run):
            return done.replace(state=done.state.resized(len(run.state.fitness)))
        return jax.tree.map(_fitted, done, whole)

    fits = jnp.array([(phase == each.phase) & (run.state.size <= each.rows) for each in stages])
    index = jnp.max(jnp.where(fits, jnp.arange(len(stages)), 0))
    return lax.switch(index, [functools.partial(within, each) for each in stages])


def _fitted(array: Array, like: jax.ShapeDtypeStruct) -> Array:
    """Cut or pad an array to a shape."""
    edges = [(0, new - old, 0) for old, new in zip(array.shape, like.shape, strict=True)]
    return lax.pad(array, jnp.zeros((), array.dtype), edges)


def _asking(search: Search, lanes: Lanes, run: Run, stages: Sequence[Stage]) -> tuple[Lanes, News]:
    made, state = _in_stage(search, run, stages, Search.trials), run.state
    keys = search.objective.keys(state, len(made[0]))
    asked = Asked(state.space.points(made[0]), jnp.asarray(state.trial_count), keys, made)
    return _told(search, lanes, run, asked)


@_per_cell
def ask(search: Search, lanes: Lanes, places: tuple[tuple[int, int], ...]) -> tuple[Lanes, News]:
    return _asking(search, lanes, lanes.content, [_stage(search, where) for where in places])


@_per_cell
def tell(search: Search, lanes: Lanes, places: tuple[tuple[int, int], ...]) -> tuple[Lanes, News]:
    (run, made, measured, waiting), stages = lanes.content, [_stage(search, w) for w in places]

    def finish_step(search: Search, run: Run) -> Run:
        trials, notes = jax.tree.map(_fitted, made, jax.eval_shape(search.trials, run))
        scores = search.objective.scores(*(each[: len(trials)] for each in measured), run.state)
        run = search.tell(run, trials, notes, scores)
        return run.replace(state=step.refreshed(search.algorithm, run.state))

    def onwards() -> Run:
        new = _in_stage(search, run, stages, finish_step)
        due = search.algorithm.loop_schedule().restart_due
        return (
            new if due is None else branch(due(new.state), lambda: search.renewed(new), lambda: new)
        )

    return _asking(search, lanes, branch(waiting, onwards, lambda: run), stages)


@_per_cell
def exact(search: Search, lanes: Lanes) -> Array:
    return search.objective.exact(search.space.points(lanes.content), search.space)
