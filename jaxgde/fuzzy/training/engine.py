"""Optimisers as traceable functions that report their path and their time."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxgde.core.objective import Measurement, Request
from jaxgde.core.search import Search
from jaxgde.core.space import Box, make_space
from jaxgde.core.state import State, make_budget, seed_words
from jaxgde.core.trail import STATIONS
from jaxgde.core.tree import Node, static
from jaxgde.optimize.descent import descend
from jaxgde.protocol.algorithm import Algorithm
from jaxgde.ranking.plain import Plain
from jaxgde.results.curves import seconds_after
from jaxgde.runtime import devices
from jaxgde.runtime.driver import Driver
from jaxgde.runtime.mapping import map_runs
from jaxgde.runtime.steppers.tasks import Task
from jaxgde.runtime.tracing.fingerprint import fingerprint


class Path(NamedTuple):
    """The best vectors of some runs as training went on: arrays of (runs, points, ...)."""

    vectors: np.ndarray
    calls: np.ndarray  # of the loss
    seconds: np.ndarray
    gradients: np.ndarray  # the calls that gave a gradient too

    @classmethod
    def timed(
        cls, vectors: np.ndarray, calls: np.ndarray, seconds: np.ndarray, descends: bool
    ) -> "Path":
        """Spread each run's time evenly over its calls."""
        calls = calls.astype(np.int64)
        return cls(vectors, calls, seconds_after(seconds, calls, calls[:, -1]), descends * calls)

    def nfev(self, gradient_cost: int) -> np.ndarray:
        """Count the evaluations, of which a value with its gradient makes so many."""
        return self.calls + (gradient_cost - 1) * self.gradients


class _Objective(Node):
    """A loss of whole populations. The errors that training reports are measured from the model."""

    loss: Any
    apart: ClassVar[bool] = False
    on_host: ClassVar[bool] = False
    calls_python: ClassVar[bool] = False
    equations: ClassVar[int] = 0
    session: ClassVar[None] = None

    @property
    def cost(self) -> float:
        return sum(leaf.size for leaf in jax.tree.leaves(self.loss))

    def without_function(self) -> "_Objective":
        return _Objective(loss=None)

    def request(self, points: Array, state: State) -> Request:
        return Request(points)

    def measure(self, request: Request) -> Measurement:
        return Measurement(self.loss.population(request.points))


class _Optimizer(Node):
    transformation: Any = static()
    code: str = static()  # so that a change to what a schedule reads compiles it again


def evolve(
    loss: Any,
    algorithm: Algorithm,
    bounds: tuple[np.ndarray, np.ndarray],
    starts: np.ndarray,
    numbers: Any,
    seed: int,
    budget: tuple[int | None, int | None],
) -> Path:
    """Minimise `loss.population` from first members (runs, members, size), one run per number.

    The budget is generations and evaluations.
    """
    space = make_space(Box(*bounds), starts.dtype)
    rows = np.stack([space.rows(start.clip(*bounds)) for start in starts])
    algorithm = algorithm.configured(space, *budget, rows[0])
    limits = make_budget(*budget, algorithm.capacity, space.dim)
    search = Search(
        algorithm=algorithm,
        objective=_Objective(loss=loss),
        ranking=Plain(),
        space=space,
        budget=limits,
        seed=seed_words(seed),
        trails=True,
    )
    generations = min(int(limits.generations) + 1, int(limits.evaluations) // algorithm.capacity)
    tasks = [Task(search.replace(x0=x0), [k]) for x0, k in zip(rows, numbers, strict=True)]
    # Most of the trail's stations come early, where a long scan would be mostly wasted.
    driver = Driver(tasks, pause=max(1, generations * search.steps_per_generation // 64))
    trail = driver.complete().trail
    assert trail is not None
    return Path.timed(
        np.asarray(trail.points), np.asarray(trail.nfev), driver.seconds, descends=False
    )


def follow_gradient(
    loss: Any, optimizer: Any, starts: np.ndarray, steps: int, max_evals: int | None = None
) -> Path:
    """Minimise `loss(vector)` with an optax optimiser, from one vector per run."""
    frozen = _Optimizer(transformation=optimizer, code=fingerprint(optimizer).exact())
    shared = frozen, _marks(steps), np.int32(max_evals or 2**30), loss
    data, memory = (
        sum(a.nbytes for a in jax.tree.leaves(loss)),
        devices.memory_of(devices.slots()[0]),
    )
    lanes = devices.batch_size(len(starts), data, 256 * data, memory)
    size = 0 if len(starts) == 1 else math.inf
    (vectors, nfev), seconds = map_runs(_descend, shared, starts, lanes, step_numbers=size)
    return Path.timed(vectors, nfev, seconds, descends=True)


def _marks(steps: int) -> np.ndarray:
    return np.round(np.geomspace(1, max(steps, 1), STATIONS)).clip(max=steps).astype(np.int32)


def _descend(shared: Any, start: Array) -> tuple[Array, Array]:
    optimizer, marks, max_evals, loss = shared
    found = descend(lambda x: loss(x), start, optimizer.transformation, marks, max_evals)
    return found.x, found.nfev
