"""Optimisers as traceable functions that report their path, and a timed runner for them."""

import math
import threading
import time
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxgde.core.algorithm import Algorithm
from jaxgde.core.search import Scores, Search
from jaxgde.core.space import Box, Space, make_space
from jaxgde.core.state import State, make_budget, seed_words
from jaxgde.core.tree import Node, static
from jaxgde.optimize.descent import descend
from jaxgde.optimize.rounds import steps_per_generation
from jaxgde.runtime import devices
from jaxgde.runtime.driver import FOREVER, Driver
from jaxgde.runtime.fingerprint import fingerprint
from jaxgde.runtime.programs import program

PATH_POINTS = 24


class Path(NamedTuple):
    """The best vectors of some runs as training went on: arrays of (runs, points, ...)."""

    vectors: np.ndarray
    nfev: np.ndarray
    seconds: np.ndarray


class _Objective(Node):
    """A loss of whole populations, in the form that the generation loop calls."""

    loss: Any
    constrained, relaxes, on_host, sign, noise = False, False, False, 1, 0
    noisy = forgives = False
    checkable = False  # the errors that training reports are measured again, from the model

    @property
    def cost(self) -> float:
        return sum(leaf.size for leaf in jax.tree.leaves(self.loss))

    def __call__(self, points: Array, state: State) -> Scores:
        return Scores(self.loss.population(points))

    def exact(self, points: Array, space: Space) -> Array:
        return self.loss.population(points)

    def bare(self) -> "_Objective":
        return _Objective(loss=None)


class _Optimizer(Node):
    transformation: Any = static()
    edition: str = static()  # so that a change to what a schedule reads compiles it again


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
        space=space,
        budget=limits,
        seed=seed_words(seed),
        x0=None,
        target=None,
        tol=None,
    )
    generations = min(int(limits.generations) + 1, int(limits.evaluations) // algorithm.capacity)
    marks = _marks(generations) * steps_per_generation(search)
    marks[-1] = FOREVER
    first, *others = [(search.replace(x0=x0), [k]) for x0, k in zip(rows, numbers, strict=True)]
    # Most of the path's points come early, where a long scan would be mostly wasted.
    driver = Driver(*first, others=others, pause=max(1, int(marks[-2]) // 64))
    driver.warm_up()
    points = {}
    for mark in np.unique(marks):
        driver.advance(int(mark))
        result = driver.collect()[0]
        points[mark] = result.x, result.nfev.astype(np.int64), driver.seconds.copy()
    return Path(*(np.stack(each, 1) for each in zip(*map(points.get, marks), strict=True)))


def follow_gradient(
    loss: Any, optimizer: Any, starts: np.ndarray, steps: int, max_evals: int | None = None
) -> Path:
    """Minimise `loss(vector)` with an optax optimiser, from one vector per run."""
    shared = (
        _Optimizer(transformation=optimizer, edition=fingerprint(optimizer).exact()),
        _marks(steps),
        np.int32(max_evals or 2**30),
    )
    return _timed(_descend, shared, loss, starts)


def _marks(steps: int) -> np.ndarray:
    return np.round(np.geomspace(1, max(steps, 1), PATH_POINTS)).clip(max=steps).astype(np.int32)


def _descend(shared: Any, start: Array, loss: Any) -> tuple[Array, Array]:
    optimizer, marks, max_evals = shared
    found = descend(lambda x: loss(x), start, optimizer.transformation, marks, max_evals)
    return found.x, found.nfev


def _timed(function: Any, shared: Any, loss: Any, per_run: Any) -> Path:
    """Run on every core and device, and time each run apart from its compilation.

    Within a run, time is taken as proportional to the evaluations.
    """
    runs, places = len(jax.tree.leaves(per_run)[0]), devices.slots()
    data = sum(leaf.nbytes for leaf in jax.tree.leaves(loss))
    lanes = devices.batch_size(runs, data, 256 * data, devices.memory_of(places[0]))

    def task(first: int, device: Any, _: threading.Event) -> Path:
        rows = first if lanes == 1 else np.minimum(np.arange(first, first + lanes), runs - 1)
        arguments = jax.device_put((shared, jax.tree.map(lambda a: a[rows], per_run), loss), device)
        size = 0 if runs == 1 else math.inf
        ready = program(function, lanes > 1, *arguments, device=device, step_numbers=size)
        ready.wait()
        started = time.perf_counter()
        vectors, nfev = map(np.asarray, ready(*arguments))
        seconds = (time.perf_counter() - started) / lanes
        nfev = nfev.reshape(lanes, -1).astype(np.int64)
        return Path(vectors.reshape(*nfev.shape, -1), nfev, seconds * nfev / nfev[:, -1:])

    parts = devices.spread(task, range(0, runs, lanes), places)
    return Path(*(np.concatenate(arrays)[:runs] for arrays in zip(*parts, strict=True)))
