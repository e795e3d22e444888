"""Crossover and mutation for variables that have two values, such as whether an item is selected."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core.space import Space, lattice
from jaxgde.core.state import State
from jaxgde.core.tree import is_traced
from jaxgde.core.types import Numbers
from jaxgde.operators.polynomial import polynomial_mutation, simulated_binary
from jaxgde_kernels.fusion import fence
from jaxgde_kernels.random import Random

# A space is binary if it has so many such variables, and they are this share of those that vary.
_LEAST_COUNT, _LEAST_SHARE = 16, 0.8
# The chances of a crossover, of a mutation, that this is a swap, and of a flip anywhere besides.
_CROSSED, _MUTATED, _SWAPS, _STRAY = 0.8, 0.45, 0.7, 0.05


def is_binary(space: Space) -> bool:
    """Tell whether a space is known to consist mostly of many variables with two values."""
    if is_traced(space) or (space.integer is None and not space.layout.choices.any()):
        return False
    counts, two = (
        lattice.per_variable(space.layout, each)
        for each in (lattice.value_counts(space), _two_valued(space))
    )
    return bool(two.sum() >= max(_LEAST_COUNT, _LEAST_SHARE * np.sum(counts > 1)))


def offspring(state: State, rng: Random, own: Array, mate: Array) -> Array:
    """Return a child of each pair. One that copies a parent is always mutated.

    It takes each variable from either parent. A mutation then switches one variable on, one off, or
    both. Flipping variables at random would almost only switch on, where few are selected. Other
    kinds of variable are varied as in NSGA-II.
    """
    space, rows = state.space, (len(own), 1)
    numbers, two = _padded(space, lattice.variable_numbers(space.layout)), _two_valued(space)[None]

    def chance(probability: float) -> Array:
        return rng.chance(probability, own.shape)[:, numbers]

    child = jnp.where(rng.chance(_CROSSED, rows) & chance(0.5), mate, own)
    on, first, second = (switched_on(space, each) for each in (child, own, mate))
    copies = (on == first).all(axis=1, keepdims=True) | (on == second).all(axis=1, keepdims=True)
    lots = fence(rng.open_uniform(own.shape)[:, numbers])

    def one_of(among: Numbers) -> Array:
        return jnp.asarray(among) & (
            lots == jnp.max(jnp.where(among, lots, 0), axis=1, keepdims=True)
        )

    swaps, adds = rng.chance(_SWAPS, rows), rng.chance(0.5, rows)
    flips = (one_of(two & ~on) & (swaps | adds)) | (one_of(on) & (swaps | ~adds))
    flips = (flips & (copies | rng.chance(_MUTATED, rows))) | chance(_STRAY / space.dim)
    child = jnp.where(flips, (space.floor + space.ceiling)[None] - child, child)
    others = polynomial_mutation(state, rng, simulated_binary(state, rng, own, mate, 15.0), 20.0)
    return jnp.where(two, child.clip(space.floor[None], space.ceiling[None]), others)


def switched_on(space: Space, rows: Array) -> Array:
    """Mark the coordinates of the variables that have the second of their two values."""
    on = space.points(rows) > (space.floor + space.ceiling)[None, : space.dim] / 2
    if (pairs := _pairs(space)).any():
        first = np.flatnonzero(pairs)[::2].repeat(2)
        on = on.at[:, np.flatnonzero(pairs)].set(rows[:, first + 1] > rows[:, first])
    return jnp.pad(on, [(0, 0), (0, rows.shape[1] - space.dim)]) & _two_valued(space)[None]


def alike(space: Space, rows: Array) -> Array:
    """Make rows equal that differ only in coordinates that stand for the same two values."""
    return jnp.where(_two_valued(space)[None], switched_on(space, rows).astype(rows.dtype), rows)


def _pairs(space: Space) -> np.ndarray:
    """Mark the coordinates of the choices that have two options."""
    numbers = lattice.variable_numbers(space.layout)
    return np.bincount(numbers)[numbers] == 2


def _two_valued(space: Space) -> Numbers:
    pairs = _padded(space, _pairs(space))
    if space.integer is None:
        return pairs
    return pairs | (space.integer & (space.ceiling - space.floor == 2))


def _padded(space: Space, by_coordinate: np.ndarray) -> np.ndarray:
    return np.pad(by_coordinate, (0, len(space.lower) - space.dim))
