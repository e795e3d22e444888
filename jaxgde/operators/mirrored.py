"""Gaussian samples in opposite pairs. The first ends of the pairs come first, and then the second."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core.space import Space
from jaxgde_kernels.fusion import fence
from jaxgde_kernels.linear import matmul
from jaxgde_kernels.random import Random, fold

# Larger samples are drawn row by row, so that they need no memory beside their own.
_MOST_AT_ONCE = 2**24
_MOST_COUNTED = 1024


def pair_count(rows: int) -> int:
    """Return how many pairs leave one or two rows for the mean."""
    return (rows - 1) // 2


def ends(per_sample: Array) -> tuple[Array, Array]:
    """Split the entries of the pairs into those of their first ends and of their second."""
    return per_sample[: len(per_sample) // 2], per_sample[len(per_sample) // 2 :]


def mirrored_samples(rng: Random, mean: Array, sigma: Array, space: Space, rows: int) -> Array:
    """Return the pairs, cut off at the bounds, and then the mean."""
    pairs, width = pair_count(rows), len(mean)
    if rows * width <= _MOST_AT_ONCE:
        steps = sigma[None] * fence(rng.normals(pairs, width))
        rest = jnp.broadcast_to(mean, (rows - 2 * pairs, width))
        points = jnp.vstack([mean[None] + steps, mean[None] - steps, rest])
        return jnp.clip(points, space.floor[None], space.ceiling[None])
    key = rng.bits((2,))

    def add(pair: Array, points: Array) -> Array:
        step = sigma * fence(Random(fold(key, pair), mean.dtype, rng.source).normals(1, width))[0]
        for row, point in ((pair, mean + step), (pair + pairs, mean - step)):
            points = lax.dynamic_update_index_in_dim(
                points, point.clip(space.floor, space.ceiling), row, 0
            )
        return points

    return lax.fori_loop(np.int32(0), np.int32(pairs), add, jnp.broadcast_to(mean, (rows, width)))


def weighted_steps(points: Array, mean: Array, weights: Array, unit: Array | None = None) -> Array:
    """Sum the pairs' steps by their weights; with a `unit`, the squares of the steps in it."""
    pairs = len(weights)

    def steps(first: Array, second: Array) -> Array:
        half = (first - second) / 2
        return half if unit is None else jnp.square(half / unit[None])

    if points.size <= _MOST_AT_ONCE:
        return matmul(weights, steps(points[:pairs], points[pairs : 2 * pairs]))

    def add(pair: Array, total: Array) -> Array:
        return total + weights[pair] * steps(points[pair][None], points[pair + pairs][None])[0]

    return lax.fori_loop(np.int32(0), np.int32(pairs), add, jnp.zeros_like(mean))


def tied_ranks(fitness: Array) -> Array:
    """Return ranks from 0, of which equal values share the mean. A flat objective then moves nothing."""
    if len(fitness) <= _MOST_COUNTED:
        own, other = fitness[:, None], fitness[None]
        twice = jnp.sum((other < own).astype(np.int32) + (other <= own), axis=1, dtype=np.int32)
    else:
        ordered, sides = jnp.sort(fitness), ("left", "right")
        twice = sum(jnp.searchsorted(ordered, fitness, side, method="sort") for side in sides)  # type: ignore[assignment]
    return (twice - 1).astype(fitness.dtype) / 2
