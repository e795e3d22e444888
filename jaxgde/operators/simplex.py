"""Reflection of a random simplex, the move of controlled random search."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core.state import State
from jaxgde_kernels.random import Random
from jaxgde_kernels.ranking import largest
from jaxgde_kernels.trial import take


def draw_members(state: State, rng: Random, count: int, weights: Array | None = None) -> Array:
    """Draw distinct rows in random order, evenly or with chances in proportion to `weights`."""
    keys = rng.open_uniform(state.fitness.shape)
    if weights is not None:
        keys = jnp.log(keys) / weights.astype(np.float32)
    return largest(keys, count)


def reflect(state: State, simplex: Array, factor: Array | float, worst: bool = True) -> Array:
    """Return g + factor (g - z), where z is the worst or else first point and g the others' centroid."""
    points = take(state.population, simplex)
    pole = (
        take(points, lax.argmax(take(state.fitness, simplex), 0, np.int32)) if worst else points[0]
    )
    # Offsets from the pole keep their digits when the simplex is tiny.
    towards = jnp.sum(points - pole[None], axis=0) / (len(simplex) - 1)
    return (pole + (1 + factor) * towards)[None]
