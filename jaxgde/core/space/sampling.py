"""Ways to draw the first population."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core.space.box import Space
from jaxgde_kernels.random import Random
from jaxgde_kernels.trial import uniform_points

STARTS = ("uniform", "sobol", "lhs")


def sample(start: str, rng: Random, space: Space, count: int) -> Array:
    """Draw `count` rows: uniformly, from a Sobol sequence, or as a Latin hypercube."""
    if start == "uniform":
        return uniform_points(rng, space.lower, space.upper, count)
    shape = (count, len(space.lower))
    if start == "lhs":
        cells, cell_count = jnp.argsort(rng.bits(shape), axis=0), count
    else:
        from scipy.stats import qmc

        # A digital shift gives each run its own points and keeps the sequence's balance.
        cell_count = 2 ** math.ceil(math.log2(count))
        points = qmc.Sobol(shape[1], scramble=False).random(cell_count)[:count]
        cells = (points * cell_count).astype(np.int32) ^ rng.integers(cell_count, (1, shape[1]))
    unit = (cells.astype(rng.dtype) + rng.uniform(shape)) / cell_count
    lower, upper = space.lower[None], space.upper[None]
    return jnp.minimum(lower + unit * (upper - lower), upper)
