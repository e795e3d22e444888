"""The algorithm's side of a step, with the bookkeeping that all algorithms share.

A step is `trials`, an evaluation, and `advance`. Between two steps come `refreshed` and `renewed`.
Four of these were methods in release 0.1. `_compat` registers the classes that override them.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core.base_algorithm import BaseAlgorithm
from jaxgde.core.space import Space
from jaxgde.core.space.sampling import sample, sample_again
from jaxgde.core.state import Budget, State
from jaxgde.core.tree import choose
from jaxgde.core.types import Numbers, PyTree
from jaxgde_kernels.fusion import branch, fence, once
from jaxgde_kernels.random import Random, mix, step_key
from jaxgde_kernels.ranking import lowest, order
from jaxgde_kernels.trial import take


@functools.singledispatch
def begin(
    algorithm: BaseAlgorithm,
    key: Array,
    space: Space,
    budget: Budget,
    x0: Numbers | None,
    start: str,
) -> State:
    """Draw the first population from a run's key. Unlike `Algorithm.init`, this checks nothing."""
    space, budget = jax.tree.map(jnp.asarray, (space, budget))
    schedule, size, source = algorithm.loop_schedule(), algorithm.capacity, algorithm.random
    dtype, zero = space.lower.dtype, jnp.zeros((), np.int32)
    first_key = step_key(key, zero, source)
    population = sample(start, Random(first_key, dtype, source), space, size)
    if x0 is None and space.start is not None:
        x0 = space.start[None]
    if x0 is not None:
        population = _with_starts(population, jnp.asarray(x0))
    state = State(
        population=population,
        fitness=jnp.full(size, jnp.inf, dtype),
        leader=zero,
        best_row=population[0],
        best_fitness=jnp.full((), jnp.inf, dtype),
        memory=None,
        members=None,
        live=zero + size if schedule.shrinks else None,
        counted=jnp.zeros_like(budget.evaluations) if schedule.shrinks else None,
        spared=zero if schedule.spares else None,
        step=zero,
        born=zero,
        epoch=jnp.arange(2, dtype=dtype),
        key=key,
        step_key=first_key,
        space=space,
        budget=budget,
        one_by_one=schedule.one_by_one,
        source=source,
        gradient_cost=schedule.gradient_cost,
    )
    return algorithm.prepare(state)


@functools.singledispatch
def trials(algorithm: BaseAlgorithm, state: State) -> tuple[Array, PyTree]:
    """Return this step's rows and notes: the members at first, and then `propose`'s trials."""
    proposed, notes = algorithm.propose(state, state.random("propose"))
    return once(jnp.where(state.starting, state.parents, proposed)), notes


@functools.singledispatch
def advance(
    algorithm: BaseAlgorithm, state: State, trials: Array, fitness: Array, notes: PyTree
) -> State:
    """Apply `update`, note the best point, and count the step."""
    usable = jnp.isfinite(fitness)
    if state.live is not None:
        usable &= lax.iota(np.int32, len(fitness)) < state.live
    new = algorithm.update(state, trials, fence(jnp.where(usable, fitness, jnp.inf)), notes)
    value, leader = lowest(new.fitness)
    better, cost = value < state.best_fitness, jnp.asarray(state.step_cost, state.nfev.dtype)
    return new.replace(
        leader=leader,
        best_row=jnp.where(better, take(new.population, leader), state.best_row),
        best_fitness=jnp.where(better, value, state.best_fitness),
        counted=None if state.counted is None else state.nfev + cost,
        step=state.step + 1,
        step_key=step_key(state.key, state.step + 1, state.source),
    )


def refresh_due(algorithm: BaseAlgorithm, state: State) -> Array | bool:
    """Tell whether the last step calls for the algorithm's periodic work."""
    refresh = algorithm.loop_schedule().refresh
    return refresh is not None and (state.age - 1) % refresh.period(state) == 0


def restart_due(algorithm: BaseAlgorithm, state: State) -> Array | bool:
    """Tell whether the last step calls for a new population."""
    due = algorithm.loop_schedule().restart_due
    return due is not None and due(state)


def refreshed(algorithm: BaseAlgorithm, state: State, allowed: Array | bool = True) -> State:
    """Do the algorithm's periodic work, if the last step made it due."""
    refresh = algorithm.loop_schedule().refresh
    if refresh is None:
        return state
    due = jnp.logical_and(allowed, refresh_due(algorithm, state))
    return branch(due, lambda: refresh.apply(state), lambda: state)


@functools.singledispatch
def renewed(algorithm: BaseAlgorithm, state: State) -> State:
    """Return the state with a new population and memory, if a restart is due."""
    if algorithm.loop_schedule().restart_due is None:
        return state
    spent, rng = state.spent, state.random("start")
    space, population = sample_again(rng, state.space, state.best_row, algorithm.capacity)
    fresh = state.replace(
        population=population,
        space=space,
        fitness=jnp.full_like(state.fitness, jnp.inf),
        live=None if state.live is None else jnp.full_like(state.live, algorithm.capacity),
        spared=None if state.spared is None else jnp.zeros_like(state.spared),
        born=state.step,
        epoch=jnp.stack([spent, jnp.ones_like(spent)]),
    )
    return choose(restart_due(algorithm, state), algorithm.prepare(fresh), state)


def row_hashes(rows: Array) -> Array:
    """Return a 32-bit hash of each row."""
    words = lax.bitcast_convert_type(rows + 0, np.uint32).reshape(len(rows), -1)
    return jnp.sum(mix(words + mix(lax.iota(np.uint32, words.shape[1]))[None]), 1, np.uint32)


def repeats(rows: Array) -> Array:
    """Mark the rows that equal an earlier one. A rare clash of hashes may hide one."""
    by_hash = order((row_hashes(rows.astype(np.float32)) >> 8).astype(np.float32))
    same = jnp.all(rows[by_hash[1:]] == rows[by_hash[:-1]], axis=1)
    return jnp.zeros(len(rows), bool).at[by_hash[1:]].set(same)


def _with_starts(population: Array, x0: Array) -> Array:
    """Put starting points in the first rows, except repeats: equal members would never move."""
    if len(x0) > 1:
        x0 = jnp.where(repeats(x0)[:, None], population[: len(x0)], x0)
    return population.at[: len(x0)].set(x0)
