"""The split of a population into an exploring and an exploiting group."""

import jax.numpy as jnp
from jax import Array

from jaxgde.core import checks
from jaxgde.core.state import State
from jaxgde.operators.mutation import donors, move
from jaxgde_kernels.random import Random
from jaxgde_kernels.ranking import smallest
from jaxgde_kernels.trial import take

GROUP_SCHEMES = ("target-to-best/1", "best/1")


def superior_group(state: State, size: Array | int) -> Array:
    """Find the parents that are among the best members.

    Args:
        state: The current state.
        size: How many members count as the best.

    Returns:
        A boolean for each parent.
    """
    if state.one_by_one:
        own, index = state.at_rows(state.fitness), jnp.arange(len(state.fitness), dtype="int32")
        ahead = jnp.where(index < state.rows, state.fitness <= own, state.fitness < own)
        return jnp.sum(ahead, dtype="int32", keepdims=True) < size
    return smallest(state.fitness, size)


def grouped_mutation(
    scheme: str, state: State, rng: Random, superior: Array, scale: Array
) -> Array:
    """Mutate as `GDE` does: the better parents follow the best member, and the others use rand/1.

    Args:
        scheme: The better parents' scheme: "target-to-best/1" or "best/1".
        state: The current state.
        rng: The random numbers for this step.
        superior: Booleans that mark the better parents, as from `superior_group`.
        scale: The scale F of a difference, one for each parent.

    Returns:
        A mutant for each parent. It may lie outside the bounds.
    """
    checks.one_of("mutation", scheme, GROUP_SCHEMES)
    plus, minus, other = donors(state, rng, 3)
    own = state.leader if scheme == "best/1" else state.rows
    base = take(state.population, jnp.where(superior, own, other))
    if scheme == "target-to-best/1":
        best = take(state.population, state.leader)[None]
        base = move(base, jnp.where(superior, scale, 0), best, base)
    return move(base, scale, take(state.population, plus), take(state.population, minus))
