"""`Algorithm.init`, `ask` and `tell`: the step of a search, with the caller as its objective."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgde.core import checks, step
from jaxgde.core.algorithm import Algorithm, overridable
from jaxgde.core.history import HISTORY_POINTS
from jaxgde.core.objective import Measurement
from jaxgde.core.ranking import Ranking
from jaxgde.core.result import Result
from jaxgde.core.search import Run, Search
from jaxgde.core.space import Bounds, Space, make_space
from jaxgde.core.space.sampling import STARTS
from jaxgde.core.space.variables import Options
from jaxgde.core.state import Budget, State, make_budget, run_key, seed_words
from jaxgde.core.tree import is_traced
from jaxgde.core.types import Limit, Numbers, Precision, PyTree, Seed
from jaxgde.optimize import fronts
from jaxgde.optimize.setup import suited
from jaxgde.ranking.pareto import Pareto, for_fronts
from jaxgde.ranking.plain import Plain


class AskingState(State):
    """A state with its step's trials and notes, which another program might round differently."""

    asked: PyTree = None
    ranking: Ranking = Plain()
    record: PyTree = None

    def front(self) -> Result:
        """With several objectives, return the `Front` of the points told so far."""
        if not isinstance(self.ranking, Pareto):
            raise ValueError("Only a search with objectives= has a front. Use best_x.")
        return _front(self)


def init(
    algorithm: Algorithm,
    seed: Seed,
    bounds: Bounds | None,
    generations: Limit,
    max_evals: Limit,
    x0: PyTree,
    scale: PyTree,
    start: str,
    dtype: Precision,
    objectives: fronts.Objectives,
    front_size: int | None,
) -> State:
    """See `Algorithm.init`."""
    checks.one_of("init", start, STARTS)
    if algorithm.loop_schedule().gradient_cost:
        raise TypeError("ask and tell pass no gradients. Use jaxgde.solve, or optax itself.")
    space = make_space(bounds, checks.available_dtype(dtype), x0, scale)
    rows = None if x0 is None else space.rows(x0)
    ranking: Ranking = fronts.pareto(objectives, front_size) or Plain()
    given, algorithm = algorithm, suited(algorithm, ranking, space, max_evals)
    if not ranking.shape and algorithm is not given:
        raise ValueError(
            f"{type(given).__name__} turns to an evolution strategy for a network of "
            f"{space.dim:,} weights, which ask and tell cannot do. Use jaxgde.OpenES(), or minimize."
        )
    algorithm = algorithm.configured(space, generations, max_evals, rows)
    budget = make_budget(generations, max_evals, algorithm.capacity, space.dim)
    return _begin(
        algorithm,
        ranking.replace(sign=np.ones(ranking.shape, space.lower.dtype)),
        seed_words(seed),
        space,
        budget,
        rows,
        start,
    )


def ask(state: AskingState, options: bool | None) -> PyTree:
    """See `Algorithm.ask`."""
    points, layout = _points(state), state.space.layout
    if is_traced(points):
        if options:
            raise TypeError("ask(options=True) cannot be traced. Use the indices, with lax.switch.")
        return layout.unravel(points)
    if state.live is not None:
        points = jnp.asarray(np.asarray(points)[: int(state.live)])
    if options is None and any(isinstance(c, Options) and not c.numeric for c in layout.codings):
        warnings.warn(
            "ask gives the index of each option of a Choice that is not all numbers. Call "
            "ask(state, options=True) for the options themselves, or options=False for the indices.",
            stacklevel=3,
        )
    return layout.unravel(np.asarray(points) if options else points)


def tell(algorithm: Algorithm, state: AskingState, fitness: ArrayLike) -> State:
    """See `Algorithm.tell`."""
    xp = jnp if is_traced(fitness) else np
    values = xp.asarray(fitness, state.fitness.dtype)
    rows = 1 if state.one_by_one else len(state.fitness)
    asked = rows if is_traced(state.live) or state.live is None else int(state.live)
    shape = state.ranking.shape
    if values.shape not in ((rows, *shape), (asked, *shape)):
        wanted = f"shape {(asked, *shape)}, a row" if shape else f"{asked} values, one"
        raise ValueError(f"fitness has shape {values.shape}: give {wanted} a point.")
    return _tell(
        algorithm, state, xp.pad(values, [(0, rows - len(values))] + [(0, 0)] * len(shape))
    )


@overridable
def asking(algorithm: Algorithm, state: State) -> State:
    """Make this step's trials, and keep them in the state."""
    return AskingState(**vars(state)).replace(asked=step.trials(algorithm, state))


@functools.partial(jax.jit, static_argnames="start")
def _begin(
    algorithm: Algorithm,
    ranking: Ranking,
    seed: Array,
    space: Space,
    budget: Budget,
    x0: Numbers | None,
    start: str,
) -> State:
    state = ranking.prepared(step.begin(algorithm, run_key(seed, 0), space, budget, x0, start))
    return asking(algorithm, state).replace(ranking=ranking, record=ranking.begin(state))


@jax.jit
def _points(state: AskingState) -> Array:
    return state.space.points(state.asked[0])


@jax.jit
def _tell(algorithm: Algorithm, state: AskingState, values: Array) -> State:
    algorithm = for_fronts(algorithm) if state.ranking.shape else algorithm
    sized = algorithm.replace(pop_size=len(state.fitness)).configured(state.space, None, None, None)
    if hasattr(sized, "resumed"):
        sized = sized.resumed(state)
    (search, run), (trials, notes) = _as_run(sized, state), state.asked
    told = search.tell(run, trials, notes, Measurement(values))
    new = asking(sized, step.renewed(sized, step.refreshed(sized, told.state)))
    return new.replace(record=told.record)


def _front(state: AskingState) -> Result:
    search, run = _as_run(Algorithm(pop_size=len(state.fitness)), state)
    history = jnp.zeros((HISTORY_POINTS, 1), state.fitness.dtype)
    return search.present(jax.jit(Search.finish)(search, run.replace(history=history)), 0)


def _as_run(algorithm: Algorithm, state: AskingState) -> tuple[Search, Run]:
    parts = {"space": state.space, "budget": state.budget, "ranking": state.ranking}
    search: Search = Search(algorithm=algorithm, objective=None, seed=state.key, **parts)  # type: ignore[arg-type]
    return search, Run(
        state=state.replace(asked=None), status=jnp.zeros((), np.int32), record=state.record
    )
