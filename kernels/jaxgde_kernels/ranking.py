"""Ranks of fitness values. Ties go to the lower index; values must not be NaN."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde_kernels.fusion import fence

# XLA's sort does not vectorise on a CPU, so up to this size comparing all pairs is faster.
COUNTING_LIMIT = 512
_SELECTION_COUNTING_LIMIT = 160


def ranks(values: Array) -> Array:
    """Return each value's rank, 0 for the smallest."""
    if len(values) > COUNTING_LIMIT:
        return _invert(order(values))
    count = len(values)
    keys = fence(_ordinals(jnp.pad(values, (0, -count % 16))))
    index = lax.iota(keys.dtype, len(keys))
    ahead = keys[:count, None] < keys[None] + (index[:count, None] < index[None]).astype(keys.dtype)
    tally = np.uint8 if count <= 256 else np.uint16
    return fence(jnp.sum(ahead, axis=0, dtype=tally))[:count].astype(np.int32)


def order(values: Array) -> Array:
    """Return the indices that sort the values."""
    if len(values) > COUNTING_LIMIT:
        return lax.sort_key_val(values, lax.iota(np.int32, len(values)), is_stable=True)[1]
    return _invert(ranks(values))


def smallest(values: Array, count: Array | int) -> Array:
    """Mark the `count` smallest values: `ranks(values) < count`, for less than ranking costs."""
    if len(values) <= _SELECTION_COUNTING_LIMIT:
        return ranks(values) < count
    # XLA sorts a lone integer array several times faster than anything else.
    keys, index = _ordinals(values), lax.iota(np.int32, len(values))
    edge = lax.sort(keys, is_stable=False)[jnp.maximum(count - 1, 0)]
    room = count - jnp.sum(keys < edge, dtype=np.int32)
    tied = lax.sort(jnp.where(keys == edge, index, len(values)), is_stable=False)
    last = jnp.where(room > 0, tied[room - 1], -1)
    return fence((keys < edge) | ((keys == edge) & (index <= last)))


def argmin(values: Array) -> Array:
    """Return the first index of the smallest value."""
    return lax.argmin(values, 0, np.int32)


def _invert(permutation: Array) -> Array:
    index = lax.iota(np.int32, len(permutation))
    return index.at[permutation].set(index, unique_indices=True, mode="promise_in_bounds")


def _ordinals(values: Array) -> Array:
    """Return integers in the same order as the floats, in which "at most" is "less than + 1"."""
    integer = np.dtype(f"int{8 * values.dtype.itemsize}")
    magnitude = lax.bitcast_convert_type(jnp.abs(values), integer)
    return jnp.where(values < 0, -magnitude, magnitude)
