"""The functions that are compiled as programs. Each is written for one lane of a batch."""

import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core import loop
from jaxgde.core.outcome import Outcome
from jaxgde.core.schedule import ANY_PHASE, Stage, stages_of
from jaxgde.core.search import Run, Search
from jaxgde.core.types import Numbers, PyTree
from jaxgde.runtime.steppers.sweep import Sweep

#: The phase and rows of a stage.
Place = tuple[int, int]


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
    trials: Numbers  # of its next step


def per_search(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Give a function the search of its lane, in place of the sweep."""

    @functools.wraps(function)
    def call(sweep: Sweep, lanes: Lanes, *rest: PyTree, **constants: Hashable) -> PyTree:
        return function(sweep[lanes.search], lanes, *rest, **constants)

    return call


def _stage(search: Search, where: Place) -> Stage:
    if where[0] == ANY_PHASE:
        return Stage(where[1], search.algorithm, ANY_PHASE)
    offered = stages_of(search.algorithm.loop_schedule(), search.algorithm, -np.inf)
    return next(stage for stage in offered if (stage.phase, stage.rows) == where)


def in_stage(search: Search, run: Run, where: Place) -> tuple[Search, Run]:
    """Return a search and a run as they are in a stage."""
    stage = _stage(search, where)
    return search.replace(algorithm=stage.algorithm), run.replace(
        state=run.state.resized(stage.rows)
    )


def progress_of(search: Search, run: Run) -> Progress:
    """Return where a run stands."""
    state, schedule = run.state, search.algorithm.loop_schedule()
    counts = state.size, schedule.phase(state), state.trial_count
    return Progress(
        run.status == 0, state.step, state.spent, *(jnp.asarray(each, np.int32) for each in counts)
    )


def _with_progress(search: Search, lanes: Lanes, run: Run) -> tuple[Lanes, Progress]:
    return lanes._replace(content=run), progress_of(search, run)


@per_search
def begin(search: Search, lanes: Lanes) -> Lanes:
    return lanes._replace(content=search.begin(lanes.content))


@per_search
def advance(
    search: Search, lanes: Lanes, until: Array, _: Array, where: Place, scan: int
) -> tuple[Lanes, Progress]:
    run = loop.advance(search, lanes.content, until, [_stage(search, where)], scan)
    return _with_progress(search, lanes, run)


@per_search
def visit(
    search: Search, lanes: Lanes, until: Array, floor: Array, where: Place, scan: int
) -> Lanes:
    run = lanes.content
    run = loop.visit(search, run, until, _stage(search, where), floor, run.state.step, scan)
    return lanes._replace(content=run)


@per_search
def between(search: Search, lanes: Lanes) -> tuple[Lanes, Progress]:
    return _with_progress(search, lanes, search.renewed(lanes.content))


@per_search
def finish(search: Search, lanes: Lanes) -> Outcome:
    return search.finish(lanes.content)
