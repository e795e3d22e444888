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
# To call the programs of one step from Python.
_CALLS = 1e-3
# To gather the values of one step from several devices.
_SHARING = 1e-4
# How many times faster an accelerator computes, and slower it compiles.
_ACCELERATOR_SPEED, _ACCELERATOR_COMPILATION = 100, 5
# The numbers that an objective computes at once, and the most points: on a CPU, and elsewhere.
_CPU_TILES, _OTHER_TILES = (2**22, 256), (2**31, 2**30)
_LEAST_TILE = 8
# The numbers and the rows that a CPU's pool of points holds, unless one run needs more.
_CPU_POOL = 2**20, 2**13
# An accelerator measures at least so many rows of a problem at once.
_LEAST_WINDOW = 256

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


def assumed() -> dict[str, float]:
    """Return the seconds that these rules assume for this device, for comparison with measurements."""
    return {
        "compiling a stage": _STAGE * _slowness(),
        "compiling an equation": _EQUATION * _slowness(),
        "a trial's coordinate": _COORDINATE / _speed(),
        "a number of the objective": _NUMBER / _speed(),
        "the calls of a generation": _CALLS,
    }


def least_saving(search: Search, runs: int) -> float:
    """Return the unused rows per evaluation that a stage must save to repay its compilation."""
    inlined = not search.objective.apart  # only an accelerator's loop then measures unused rows
    row = _row(search, measured=inlined and on_accelerator())
    return _stage(search, inlined) / (runs * _evaluations(search) * row)


def repays_narrowing(search: Search, runs: int, share: float, stages: int) -> bool:
    """Tell whether sparing some runs a share of their budget repays a narrower batch's programs."""
    spared = runs * share * _evaluations(search) * _row(search, measured=True)
    return spared > stages * _stage(search, inlined=True)


def repays_optimising(search: Search, runs: int) -> bool:
    """Tell whether so many runs gain more from an optimised objective than compiling it takes."""
    unoptimised = runs * _evaluations(search) * search.objective.cost * 4 * _NUMBER
    return unoptimised > _EQUATION * search.objective.equations / 2


def repays_spreading(search: Search) -> bool:
    """Tell whether a generation's evaluations outweigh sharing them among devices."""
    rows = search.algorithm.capacity // search.steps_per_generation
    seconds = rows * _NUMBER * search.objective.cost
    return rows > 1 and seconds > max(_SHARING * _speed(), rows * _COORDINATE * search.space.dim)


def pool_rows(search: Search, most: int) -> int:
    """Return the rows for one problem in a pool, if it has at most so many points at once.

    It is a power of two, so that algorithms of about the same size share their objective's programs.
    """
    usual = min(_CPU_POOL[0] >> (search.space.dim - 1).bit_length(), _CPU_POOL[1])
    return max(1 << (most - 1).bit_length(), _LEAST_WINDOW if on_accelerator() else usual)


def windows(search: Search, rows: int) -> list[int]:
    """Return how many of those rows each of a pool's programs measures.

    A population that shrinks is large for few generations, which can afford two calls.
    """
    shrinks = on_accelerator() and search.algorithm.loop_schedule().shrinks
    return [rows // n for n in (2, 8, 32) if shrinks and rows // n >= _LEAST_WINDOW] or [rows]


def tile_rows(search: Search, on_cpu: bool) -> int:
    """Return how many points an objective that is apart measures at once, for any algorithm."""
    numbers, most = _CPU_TILES if on_cpu else _OTHER_TILES
    fitting = max(_LEAST_TILE, int(numbers / (search.objective.cost + search.space.dim)))
    return min(
        most, getattr(search.objective, "batch", None) or most, 1 << (fitting.bit_length() - 1)
    )


def is_cheaper_apart(search: Search, runs: int, problems: int) -> bool:
    """Tell whether to compile an objective apart, if so many different ones would share the steps."""
    if (forced := _forced.get()) is not None:
        return forced
    if on_accelerator():  # where a generation of all problems then takes two calls
        return problems > 1
    algorithm, schedule = search.algorithm, search.algorithm.loop_schedule()
    stages = len(stages_of(schedule, algorithm, least_saving(search, runs)))
    steps, objective = _STAGE, _EQUATION * search.objective.equations
    # Programs that are apart also need a few small ones around them.
    saved = stages * (steps + objective) - ((stages + 1) * steps / problems + objective)
    # A population that shrinks has on average about a fifth of its first size.
    rows = 1 if schedule.one_by_one else algorithm.capacity / (5 if schedule.shrinks else 1)
    tile = tile_rows(search, on_cpu=True)
    padding = max(tile - runs * rows, tile / 2) * _NUMBER * search.objective.cost
    moving = runs * rows * _MOVED * len(search.space.lower)
    return saved > (_CALLS + padding + moving) * _evaluations(search) / rows


def _evaluations(search: Search) -> int:
    budget = search.budget
    return min(int(budget.evaluations), (int(budget.generations) + 1) * search.algorithm.capacity)


def _row(search: Search, measured: bool) -> float:
    """Return the seconds that an unused row takes."""
    measuring = _NUMBER * search.objective.cost if measured else 0
    return (_COORDINATE * len(search.space.lower) + measuring) / _speed()


def _stage(search: Search, inlined: bool) -> float:
    """Return the seconds that compiling a stage takes."""
    return (_STAGE + _EQUATION * inlined * search.objective.equations) * _slowness()


def _speed() -> float:
    return _ACCELERATOR_SPEED if on_accelerator() else 1


def _slowness() -> float:
    return _ACCELERATOR_COMPILATION if on_accelerator() else 1
