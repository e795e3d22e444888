"""Rough costs, which decide what is worth compiling. They use no clock, so that runs repeat."""

import contextlib
import contextvars
from collections.abc import Iterator

from jaxgde.core.schedule import stages_of
from jaxgde.core.search import Search
from jaxgde_kernels.fusion import on_accelerator

# Seconds on one core to compile a stage without its objective, and one of the objective's equations.
_STAGE, _EQUATION = 1.0, 2.5e-3
# To make and select a trial's coordinate, to move it between two programs, and for an objective to
# compute one number.
_COORDINATE, _MOVED, _NUMBER = 7e-9, 1.5e-8, 2e-10
# To call the programs of one step from Python. An accelerator works meanwhile.
_CALLS, _QUEUED_CALLS = 1e-3, 5e-5
# To gather the values of one step from several devices.
_SHARING = 1e-4
# How many times faster an accelerator computes, and slower it compiles.
_ACCELERATOR_SPEED, _ACCELERATOR_COMPILATION = 100, 5
# The numbers that an objective computes in one tile, and the most points there.
_TILES = {"cpu": (2**22, 256), "other": (2**29, 2**14)}
_LEAST_TILE = 8

_forced: contextvars.ContextVar[bool | None] = contextvars.ContextVar("apart", default=None)


@contextlib.contextmanager
def objective_apart(apart: bool) -> Iterator[None]:
    """Decide, within a `with` block, whether objectives are compiled apart from the algorithm.

    Otherwise jaxgde decides for each search, from an estimate of which is faster.

    Args:
        apart: True compiles each objective as a program of its own, which saves compiling time if
            it is large. False compiles it into the algorithm's loop, which makes each step faster.

    Yields:
        Nothing. The choice holds until the block ends.
    """
    token = _forced.set(apart)
    try:
        yield
    finally:
        _forced.reset(token)


def least_saving(search: Search, runs: int) -> float:
    """Return the unused rows per evaluation that a stage must save to repay its compilation."""
    return _stage(search) / (runs * _evaluations(search) * _row(search))


def repays_narrowing(search: Search, runs: int, share: float, stages: int) -> bool:
    """Tell whether sparing some runs a share of their budget repays a narrower batch's programs."""
    return runs * share * _evaluations(search) * _row(search) > stages * _stage(search)


def repays_optimising(search: Search, runs: int) -> bool:
    """Tell whether so many runs gain more from an optimised objective than compiling it takes."""
    unoptimised = runs * _evaluations(search) * search.objective.cost * 4 * _NUMBER
    return unoptimised > _EQUATION * search.objective.equations / 2


def repays_spreading(search: Search) -> bool:
    """Tell whether a generation's evaluations outweigh sharing them among devices."""
    rows = search.algorithm.capacity // search.steps_per_generation
    seconds = rows * _NUMBER * search.objective.cost
    return rows > 1 and seconds > max(_SHARING * _speed(), rows * _COORDINATE * search.space.dim)


def tile_rows(search: Search, platform: str) -> int:
    """Return how many points an objective that is apart measures at once, for any algorithm."""
    numbers, most = _TILES.get(platform, _TILES["other"])
    fitting = max(_LEAST_TILE, int(numbers / (search.objective.cost + search.space.dim)))
    return min(
        most, getattr(search.objective, "batch", None) or most, 1 << (fitting.bit_length() - 1)
    )


def is_cheaper_apart(search: Search, runs: int, problems: int) -> bool:
    """Tell whether to compile an objective apart, if so many different ones would share the steps."""
    if (forced := _forced.get()) is not None:
        return forced
    algorithm, schedule = search.algorithm, search.algorithm.loop_schedule()
    stages = len(stages_of(schedule, algorithm, least_saving(search, runs)))
    steps, objective = _STAGE * _slowness(), _EQUATION * _slowness() * search.objective.equations
    # Programs that are apart also need a few small ones around them.
    saved = stages * (steps + objective) - ((stages + 1) * steps / problems + objective)
    # A population that shrinks has on average about a fifth of its first size.
    rows = 1 if schedule.one_by_one else algorithm.capacity / (5 if schedule.shrinks else 1)
    tile = tile_rows(search, "other" if on_accelerator() else "cpu")
    padding = max(tile - runs * rows, tile / 2) * _NUMBER * search.objective.cost
    moving = runs * rows * _MOVED * len(search.space.lower)
    extra = (_QUEUED_CALLS if on_accelerator() else _CALLS) + (padding + moving) / _speed()
    return saved > extra * _evaluations(search) / rows


def _evaluations(search: Search) -> int:
    budget = search.budget
    return min(int(budget.evaluations), (int(budget.generations) + 1) * search.algorithm.capacity)


def _row(search: Search) -> float:
    """Return the seconds that an unused row takes. Only an accelerator's loop measures it."""
    measured = search.objective.cost if on_accelerator() and not search.objective.apart else 0
    return (_COORDINATE * len(search.space.lower) + _NUMBER * measured) / _speed()


def _stage(search: Search) -> float:
    """Return the seconds that compiling a stage takes."""
    inlined = 0 if search.objective.apart else search.objective.equations
    return (_STAGE + _EQUATION * inlined) * _slowness()


def _speed() -> float:
    return _ACCELERATOR_SPEED if on_accelerator() else 1


def _slowness() -> float:
    return _ACCELERATOR_COMPILATION if on_accelerator() else 1
