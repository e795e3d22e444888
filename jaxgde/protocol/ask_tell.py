"""`Algorithm.init`, `ask` and `tell`: the step of a search, with the caller as its objective."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgde.core import checks, step
from jaxgde.core.base_algorithm import BaseAlgorithm
from jaxgde.core.history import HISTORY_POINTS
from jaxgde.core.objective import Measurement
from jaxgde.core.ranking import Ranking
from jaxgde.core.search import Run, Search
from jaxgde.core.seeding import Seeds
from jaxgde.core.space.variables import Options
from jaxgde.core.state import State
from jaxgde.core.tree import cast, is_traced
from jaxgde.core.types import PyTree
from jaxgde.results.front import Front


class AskingState(State):
    """A state with all that a step needs besides the values.

    Attributes:
        given: The algorithm whose `init` was called.
        algorithm: What it became for this problem.
        asked: The step's trials and notes, which another program might round differently.
    """

    given: BaseAlgorithm
    algorithm: BaseAlgorithm
    ranking: Ranking
    record: PyTree
    seeds: Seeds | None = None
    asked: PyTree = None

    def front(self) -> Front:
        """With several objectives, return the `Front` of the points told so far."""
        if not self.algorithm.multi_objective:
            raise ValueError("Only a search with objectives= has a front. Use best_x.")
        search, run = _as_run(BaseAlgorithm(pop_size=len(self.fitness)), self)
        history = jnp.zeros((HISTORY_POINTS, 1), self.fitness.dtype)
        return self.ranking.presented(
            search, jax.jit(Search.finish)(search, run.replace(history=history))
        )


@jax.jit
def init(given: BaseAlgorithm, search: Search) -> State:
    """See `Algorithm.init`."""
    run, algorithm = search.begin(jnp.zeros((), np.uint32)), search.algorithm
    state = AskingState(
        **vars(run.state),
        given=cast(given, search.space.lower.dtype),
        algorithm=algorithm,
        ranking=search.ranking,
        record=run.record,
        seeds=run.seeds,
    )
    return asking(algorithm, state)


def from_init(state: object) -> AskingState:
    """Require a state that `init` or `tell` returned."""
    if not isinstance(state, AskingState):
        raise TypeError(f"state={state!r:.100}: give the state that init or tell returned.")
    return state


def ask(state: AskingState, options: bool | None) -> PyTree:
    """See `Algorithm.ask`."""
    points, layout = _points(state), state.space.layout
    if is_traced(points):
        if options:
            raise TypeError("ask(options=True) cannot be traced. Use the indices, with lax.switch.")
        return layout.unravel(points)
    if (count := int(state.trial_count)) < len(points):
        points = jnp.asarray(np.asarray(points)[:count])
    if options is None and any(isinstance(c, Options) and not c.numeric for c in layout.codings):
        warnings.warn(
            "ask gives the index of each option of a Choice that is not all numbers. Call "
            "ask(state, options=True) for the options themselves, or options=False for the indices.",
            stacklevel=3,
        )
    return layout.unravel(np.asarray(points) if options else points)


def tell(given: BaseAlgorithm, state: AskingState, fitness: ArrayLike) -> State:
    """See `Algorithm.tell`."""
    checks.real("fitness", fitness)
    xp = jnp if is_traced(fitness) else np
    values = xp.asarray(fitness, state.fitness.dtype)
    rows = 1 if state.one_by_one else len(state.fitness)
    asked = rows if is_traced(state.trial_count) else int(state.trial_count)
    shape = state.ranking.shape
    if values.shape not in ((rows, *shape), (asked, *shape)):
        wanted = f"shape {(asked, *shape)}, a row" if shape else f"{asked} values, one"
        raise ValueError(f"fitness has shape {values.shape}: give {wanted} a point.")
    return _tell(given, state, xp.pad(values, [(0, rows - len(values))] + [(0, 0)] * len(shape)))


@functools.singledispatch
def asking(algorithm: BaseAlgorithm, state: State) -> State:
    """Make this step's trials, and keep them in the state."""
    return state.replace(asked=step.trials(algorithm, state))


def _with_changed_numbers(given: BaseAlgorithm, state: AskingState) -> BaseAlgorithm:
    """Give the state's algorithm the numbers, such as F, that differ from those `init` saw."""
    now = dict(jax.tree.leaves_with_path(cast(given, state.fitness.dtype)))
    before = dict(jax.tree.leaves_with_path(state.given))

    def current(path: jax.tree_util.KeyPath, kept: Array) -> Array:
        return jnp.where(now[path] == before[path], kept, now[path]) if path in now else kept

    return jax.tree.map_with_path(current, state.algorithm)


@jax.jit
def _points(state: AskingState) -> Array:
    return state.space.points(state.asked[0])


@jax.jit
def _tell(given: BaseAlgorithm, state: AskingState, values: Array) -> State:
    algorithm = _with_changed_numbers(given, state)
    (search, run), (trials, notes) = _as_run(algorithm, state), state.asked
    told = search.tell(run, trials, notes, Measurement(values))
    new = asking(algorithm, step.renewed(algorithm, step.refreshed(algorithm, told.state)))
    return new.replace(record=told.record, seeds=told.seeds)


def _as_run(algorithm: BaseAlgorithm, state: AskingState) -> tuple[Search, Run]:
    parts = {"space": state.space, "budget": state.budget, "ranking": state.ranking}
    search: Search = Search(algorithm=algorithm, objective=None, seed=state.key, **parts)  # type: ignore[arg-type]
    status, state = jnp.zeros((), np.int32), state.replace(asked=None)
    return search, Run(state=state, status=status, record=state.record, seeds=state.seeds)
