"""Which trials survive."""

import jax.numpy as jnp
from jax import Array, lax

from jaxgde.core.state import State


def gains(state: State, fitness: Array) -> Array:
    """Return how much each trial improves on its parent; 0 if it does not, or one is not finite."""
    old = state.at_rows(state.fitness)
    return jnp.where((fitness < old) & (old < jnp.inf), old - fitness, 0).clip(
        max=jnp.finfo(old.dtype).max
    )


def survives(state: State, fitness: Array) -> Array:
    """Tell which trials replace a finite parent. Unlike a gain, this includes a tie."""
    old = state.at_rows(state.fitness)
    return (fitness <= old) & (old < jnp.inf)


def select(state: State, trials: Array, fitness: Array) -> State:
    """Let each trial replace its parent unless it is worse."""
    if state.one_by_one:
        return challenge(state, state.rows[0], trials[0], fitness[0])
    wins = fitness <= state.fitness
    return state.replace(
        population=jnp.where(wins[:, None], trials, state.population),
        fitness=jnp.where(wins, fitness, state.fitness),
    )


def challenge(state: State, row: Array, trial: Array, fitness: Array) -> State:
    """Let one trial replace the member in `row` unless it is worse."""

    def put(members: Array, new: Array) -> Array:
        kept = jnp.where(fitness <= state.fitness[row], new, members[row])
        return lax.dynamic_update_index_in_dim(members, kept, row, 0)

    return state.replace(
        population=put(state.population, trial), fitness=put(state.fitness, fitness)
    )
