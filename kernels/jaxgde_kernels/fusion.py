"""Control over what XLA fuses on a CPU."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

T = TypeVar("T")

# XLA compiles a loop over very little data as one kernel, which cannot hold a barrier.
_SMALLEST_FENCED = 16


def fence(value: T) -> T:
    """Return `value`, computed in a loop of its own on a CPU.

    XLA copies cheap producers into every consumer. That repeats per-member work for each
    coordinate, and runs 32-bit hashing at the vector width of the float64 code around it. Other
    back ends gain from the fusion and keep it.
    """
    if jax.tree.leaves(value)[0].size < _SMALLEST_FENCED:
        return value
    return _barrier(value)


@jax.jit
def _barrier(value: Any) -> Any:
    return lax.platform_dependent(value, cpu=lax.optimization_barrier, default=lambda same: same)


def sum_of(term: Callable[[Array], Array], x: Array) -> Array:
    """Return the sum of an elementwise function over one point.

    Fused into a sum, a costly term runs at a fraction of the vector width. For 17 to 32
    coordinates, two overlapping windows of 16 keep it in whole vectors.
    """
    if not 16 < len(x) <= 32:
        return jnp.sum(term(x))
    return jnp.sum(fence(term(x[:16]) + jnp.where(np.arange(16) >= 32 - len(x), term(x[-16:]), 0)))


def sums(*vectors: Array) -> tuple[Array, ...]:
    """Sum several short vectors in one loop. `jnp.sum` would cost a CPU three kernels for each."""
    return _reduce(lax.add, 0, vectors)


def maxima(*vectors: Array) -> tuple[Array, ...]:
    """Like `sums`, for the largest entries of vectors that are not negative."""
    return _reduce(lambda a, b: lax.select(a > b, a, b), 0, vectors)


def _reduce(combine: Any, start: float, vectors: tuple[Array, ...]) -> tuple[Array, ...]:
    starts = tuple(vector.dtype.type(start) for vector in vectors)
    return lax.reduce(vectors, starts, lambda a, b: tuple(map(combine, a, b)), (0,))
