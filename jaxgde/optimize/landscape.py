"""What a result keeps of its search, so that `optima` can evaluate the function again."""

import functools

import numpy as np

from jaxgde.core.each import row_of
from jaxgde.core.objective import Request
from jaxgde.core.outcome import Outcome
from jaxgde.core.search import Search
from jaxgde.objectives.objective import Objective
from jaxgde.results.optima import Landscape
from jaxgde.results.result import Result
from jaxgde.runtime import devices


def with_landscape(result: Result, ready: Search[Objective], outcome: Outcome) -> Result:
    """Let a result of several runs probe its function. The search may have `Each` in it."""
    objective = ready.objective
    if type(result) is Result and "run" in result.axes and not (objective.noisy or objective.noise):
        shape = np.shape(result.status)
        problems = np.zeros(shape, int) if outcome.problem is None else outcome.problem
        landscape = Landscape(
            np.reshape(outcome.x, (*shape, -1)),
            np.reshape(problems, shape),
            functools.partial(_measured, ready),
            functools.partial(_units, ready),
        )
        object.__setattr__(result, "_landscape", landscape)
    return result


def _measured(
    ready: Search[Objective], problem: int, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    with devices.precision(points.dtype):
        search = row_of(ready, problem)
        space = search.space
        points = space.points(np.pad(points, ((0, 0), (0, len(space.lower) - space.dim))))
        value, violation = search.signed(search.objective.measure(Request(np.asarray(points))))[:2]
    return np.asarray(value), np.zeros(len(points)) if violation is None else violation


def _units(ready: Search[Objective], problem: int, point: np.ndarray) -> np.ndarray:
    with devices.precision(point.dtype):
        return np.asarray(row_of(ready.space, problem).typical_units(point))
