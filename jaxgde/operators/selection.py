"""Which trials survive."""

import jax.numpy as jnp
from jax import Array, lax

from jaxgde.core.state import State


def gains(state: State, fitness: Array) -> Array:
    """Measure how much each trial improves on its parent.

    Args:
        state: The state before selection.
        fitness: The trials' scores.

    Returns:
        The parent's score minus the trial's. It is 0 if the trial is no better, or the parent's
            score is infinite.
    """
    old = state.at_rows(state.fitness)
    return jnp.where((fitness < old) & (old < jnp.inf), old - fitness, 0).clip(
        max=jnp.finfo(old.dtype).max
    )


def survives(state: State, fitness: Array) -> Array:
    """Tell which trials replace a finite parent. Unlike a gain, this includes a tie."""
    old = state.at_rows(state.fitness)
    return (fitness <= old) & (old < jnp.inf)


def select(state: State, trials: Array, fitness: Array) -> State:
    """Let each trial replace its parent, unless it is worse.

    Args:
        state: The current state.
        trials: A row for each parent.
        fitness: The trials' scores.

    Returns:
        The state with its new `population` and `fitness`.
    """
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
