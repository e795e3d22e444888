"""Crossover of mutants with their parents."""

import jax.numpy as jnp
from jax import Array

from jaxgde.core import checks
from jaxgde.core.state import State
from jaxgde.operators.sorting import among_best
from jaxgde_kernels.random import Random
from jaxgde_kernels.ranking import order
from jaxgde_kernels.trial import binomial_mask, exponential_mask, take

CROSSOVERS = {"bin": binomial_mask, "exp": exponential_mask}


def crossover_mask(kind: str, state: State, rng: Random, rate: Array | float) -> Array:
    """Choose the coordinates that trials take from their mutants; at least one each."""
    checks.one_of("crossover", kind, CROSSOVERS)
    shape = (len(state.rows), len(state.space.lower))
    return CROSSOVERS[kind](rng, rate, shape, state.space.dim)


def cross(kind: str, state: State, rng: Random, mutants: Array, rate: Array | float) -> Array:
    """Make trials by mixing the coordinates of mutants and their parents.

    Args:
        kind: "bin" takes each coordinate from the mutant with the probability `rate`. "exp" takes a
            stretch of neighbouring coordinates, which goes on with that probability.
        state: The current state.
        rng: The random numbers for this step.
        mutants: A row for each parent.
        rate: The crossover rate CR: one number, or one for each parent.

    Returns:
        The trials. Each has at least one coordinate from its mutant.
    """
    return jnp.where(crossover_mask(kind, state, rng, rate), mutants, state.parents)


def pbest_cross(
    state: State, rng: Random, mutants: Array, rate: Array | float, share: Array | float
) -> Array:
    """Cross each mutant with one of the best members in place of its parent (Islam et al. 2012).

    Args:
        state: The current state.
        rng: The random numbers for this step.
        mutants: A row for each parent.
        rate: The chance that a coordinate comes from the mutant: one number, or one for each
            parent.
        share: The share of the population, from the best down, from which the partner is drawn.

    Returns:
        The trials, a row for each mutant.
    """
    mates = take(state.population, take(order(state.fitness), among_best(state, rng, share)))
    return jnp.where(crossover_mask("bin", state, rng, rate), mutants, mates)
