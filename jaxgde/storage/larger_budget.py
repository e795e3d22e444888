"""Stored runs that go on under a larger budget."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import partial_eval

from jaxgde.core import trail
from jaxgde.core.history import regridded
from jaxgde.core.objective import Measurement
from jaxgde.core.outcome import Status
from jaxgde.core.search import Run, Search
from jaxgde.core.state import Budget
from jaxgde.core.types import PyTree
from jaxgde.ranking.plain import Plain


def obstacle(search: Search, before: Budget) -> str | None:
    """Say why runs that began under another budget cannot take that of a search."""
    old, new = search.replace(budget=before).grid(np), search.grid(np)
    if new.last < old.last + old.first:
        return "a budget can only grow, by a generation or more"
    if _follows_schedule(search):
        if search.ranking.objectives == 1 and not _follows_schedule(
            search.replace(ranking=Plain())
        ):
            return "equality constraints tighten over the budget, so it cannot grow"
        return f"{type(search.algorithm).__name__} follows a schedule, so its budget cannot grow"
    return None


def extended(search: Search, runs: Run, budget: Budget) -> Run:
    """Give stored runs a larger budget, and wake those that the old one stopped."""
    before = jax.tree.map(lambda leaf: leaf[0], runs.state.budget)
    grids = search.replace(budget=before).grid(np), search.grid(np)
    record = jax.vmap(search.ranking.under_budget)(runs.state, runs.record, budget)
    spent = np.isin(runs.status, [Status.GENERATIONS, Status.MAX_EVALS])
    if runs.trail is not None:
        moved = jax.vmap(trail.regridded, (0, None))(runs.trail, search.grid())
        runs = runs.replace(trail=jax.tree.map(np.asarray, moved))
    return runs.replace(
        state=runs.state.replace(budget=budget),
        record=jax.tree.map(np.asarray, record),
        status=np.where(spent, np.int32(Status.RUNNING), runs.status),
        history=regridded(np.asarray(runs.history), *grids),
    )


def _follows_schedule(search: Search) -> bool:
    """Tell whether a step's outcome depends on the budget, from the step's own code."""

    def step(budget: Budget, run: Run) -> PyTree:
        run = run.replace(state=run.state.replace(budget=budget), history=None, trail=None)
        trials, notes = search.trials(run)
        values, gradients = jnp.sum(trials, axis=1), trials[:, : search.space.dim]
        shaped = values.reshape(-1, *[1] * len(shape)) * jnp.ones((1, *shape), values.dtype)
        violations = values if search.objective.constraints else None
        measured = Measurement(shaped, violations, gradients if run.state.gradient_cost else None)
        return search.tell(run, trials, notes, measured).state.replace(budget=None)

    run, shape = jax.eval_shape(search.begin, np.uint32(0)), search.ranking.shape
    jaxpr = jax.make_jaxpr(step)(run.state.budget, run).jaxpr
    return any(partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][:2])
