"""Rough costs, which decide what is worth compiling. They use no clock, so that runs repeat."""

import contextlib
import contextvars
from collections.abc import Iterator

from jaxgde.core.schedule import stages_of
from jaxgde.core.search import Search
from jaxgde_kernels.fusion import on_accelerator

# Seconds on one core: to compile a stage, to make and select a trial's coordinate, to move that
# between two programs, and for an objective to compute one number.
_STAGE, _COORDINATE, _MOVED, _NUMBER = 1.2, 5e-9, 3e-9, 2e-10
# The seconds that Python takes to call the programs of one step.
_CALLS = 3e-4
# How many times faster an accelerator computes, and slower it compiles.
_ACCELERATOR_SPEED, _ACCELERATOR_COMPILATION = 100, 5
# The numbers that an objective computes in one tile, and the most points there.
_TILES = {"cpu": (2**20, 128), "other": (2**29, 2**14)}
_LEAST_TILE = 8

_forced: contextvars.ContextVar[bool | None] = contextvars.ContextVar("apart", default=None)


@contextlib.contextmanager
def objective_apart(apart: bool) -> Iterator[None]:
    """Compile every objective as a program of its own, or none, whatever the estimates say."""
    token = _forced.set(apart)
    try:
        yield
    finally:
        _forced.reset(token)


def least_saving(search: Search, runs: int) -> float:
    """Return the unused rows per evaluation that a stage must save to repay its compilation."""
    return _compilation() / (runs * _evaluations(search) * _row(search))


def repays_narrowing(search: Search, runs: int, share: float, stages: int) -> bool:
    """Tell whether sparing some runs a share of their budget repays a narrower batch's programs."""
    return runs * share * _evaluations(search) * _row(search) > stages * _compilation()


def tile_rows(search: Search, platform: str) -> int:
    """Return how many points an objective that is apart measures at once, for any algorithm."""
    numbers, most = _TILES.get(platform, _TILES["other"])
    fitting = max(_LEAST_TILE, int(numbers / (search.objective.cost + search.space.dim)))
    return min(most, 1 << (fitting.bit_length() - 1))


def is_cheaper_apart(search: Search, runs: int, problems: int) -> bool:
    """Tell whether to compile an objective apart, if so many different ones would share the steps."""
    if (forced := _forced.get()) is not None:
        return forced
    algorithm, schedule = search.algorithm, search.algorithm.loop_schedule()
    stages = stages_of(schedule, algorithm, least_saving(search, runs))
    # A population that shrinks has on average about a fifth of its first size.
    rows = 1 if schedule.one_by_one else algorithm.capacity / (5 if schedule.shrinks else 1)
    tile = tile_rows(search, "other" if on_accelerator() else "cpu")
    padding = max(tile - runs * rows, tile / 2) * _NUMBER * search.objective.cost
    moving = runs * rows * _MOVED * len(search.space.lower)
    extra = _evaluations(search) / rows * (_CALLS + (padding + moving) / _speed())
    return (1 - 1 / problems) * len(stages) * _compilation() > extra


def _evaluations(search: Search) -> int:
    budget = search.budget
    return min(int(budget.evaluations), (int(budget.generations) + 1) * search.algorithm.capacity)


def _row(search: Search) -> float:
    """Return the seconds that one row of a step takes."""
    inlined = 0 if search.objective.apart else search.objective.cost
    return (_COORDINATE * len(search.space.lower) + _NUMBER * inlined) / _speed()


def _speed() -> float:
    return _ACCELERATOR_SPEED if on_accelerator() else 1


def _compilation() -> float:
    return _STAGE * (_ACCELERATOR_COMPILATION if on_accelerator() else 1)
