"""The pieces of a trial vector. Composed, they compile to one pass over the population."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxgde_kernels.fusion import fence
from jaxgde_kernels.random import Random


def take(rows: Array, index: ArrayLike) -> Array:
    """Return `rows[index]` for indices that are known to be in range."""
    return rows.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def column(per_member: Array | float) -> Array:
    """Shape a scalar, or one value per member, to broadcast along each member's coordinates."""
    return jnp.asarray(per_member).reshape(-1, 1)


def binomial_mask(rng: Random, rate: Array | float, shape: tuple[int, int], dim: int) -> Array:
    """Choose each coordinate with probability `rate`, and one of the first `dim` for certain."""
    forced = column(fence(rng.integers(dim, shape[:1])))
    chosen = rng.chance(column(jnp.asarray(rate, rng.dtype)), shape)
    return chosen | (lax.broadcasted_iota(np.int32, shape, 1) == forced)


def exponential_mask(rng: Random, rate: Array | float, shape: tuple[int, int], dim: int) -> Array:
    """Choose a circular stretch of the first `dim` coordinates, of geometric length."""
    start = column(fence(rng.integers(dim, shape[:1])))
    decay = jnp.abs(jnp.log(jnp.asarray(rate, np.float32)))
    extra = jnp.minimum(-jnp.log(rng.open_uniform(shape[:1])) / decay, dim).astype(np.int32)
    offset = lax.broadcasted_iota(np.int32, shape, 1) - start
    return jnp.where(offset < 0, offset + dim, offset) <= column(fence(extra))


def uniform_points(rng: Random, lower: Array, upper: Array, count: int) -> Array:
    """Draw `count` points uniformly from a box."""
    points = lower[None] + rng.uniform((count, len(lower))) * (upper - lower)[None]
    return jnp.where(points > upper[None], upper[None], points)
