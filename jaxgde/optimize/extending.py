"""Stored runs that go on under a larger budget."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import partial_eval

from jaxgde.core.history import Grid, regridded
from jaxgde.core.result import Status
from jaxgde.core.search import Run, Search
from jaxgde.core.state import Budget, State
from jaxgde.core.types import PyTree


def obstacle(search: Search, before: Budget) -> str | None:
    """Say why runs that began under another budget cannot take that of a search."""
    old, new = (Grid.of(search.algorithm, each, np) for each in (before, search.budget))
    if new.last < old.last + old.first:
        return "a budget can only grow, by a generation or more"
    if search.objective.relaxes:
        return "equality constraints tighten over the budget, so it cannot grow"
    if _follows_schedule(search):
        return f"{type(search.algorithm).__name__} follows a schedule, so its budget cannot grow"
    return None


def extended(search: Search, runs: Run, budget: Budget) -> Run:
    """Give stored runs a larger budget, and wake those that the old one stopped."""
    before = jax.tree.map(lambda leaf: leaf[0], runs.state.budget)
    grids = (Grid.of(search.algorithm, each, np) for each in (before, search.budget))
    spent = np.isin(runs.status, [Status.GENERATIONS, Status.MAX_EVALS])
    return runs.replace(
        state=runs.state.replace(budget=budget),
        status=np.where(spent, np.int32(Status.RUNNING), runs.status),
        history=regridded(np.asarray(runs.history), *grids),
    )


def _follows_schedule(search: Search) -> bool:
    """Tell whether a step's outcome depends on the budget, from the step's own code."""
    algorithm = search.algorithm

    def step(budget: Budget, state: State) -> PyTree:
        state = state.replace(budget=budget)
        trials, notes = algorithm.trials(state)
        notes = trials[:, : state.space.dim] if state.gradient_cost else notes
        fitness: Array = jnp.sum(trials, axis=1)
        return algorithm.advance(state, trials, fitness, notes).replace(budget=None)

    state = jax.eval_shape(search.begin, np.uint32(0)).state
    jaxpr = jax.make_jaxpr(step)(state.budget, state).jaxpr
    return any(partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][:2])
