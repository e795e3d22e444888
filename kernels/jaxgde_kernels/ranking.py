"""Ranks of fitness values. Ties go to the lower index; values must not be NaN."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde_kernels.fusion import fence, for_one_kernel, on_accelerator

# XLA's sort does not vectorise on a CPU, so up to this size comparing all pairs is faster.
COUNTING_LIMIT = 1024
# Up to this size they are best compared all at once, or in one kernel block by block.
_FEW, _FEW_IN_ONE_KERNEL = 160, 200
_BLOCK, _UNROLLED, _BUCKETS = 8, 4, 32


def ranks(values: Array) -> Array:
    """Return each value's rank, 0 for the smallest."""
    count = len(values)
    if for_one_kernel.value:
        few = count <= _FEW_IN_ONE_KERNEL
        return _ranks_by_blocks(values) if few else _ranks_by_buckets(values)
    if count > COUNTING_LIMIT // (2 if on_accelerator() else 1):
        return _invert(order(values))
    if on_accelerator():
        index = lax.iota(np.int32, count)
        own, other = values[:, None], values[None]
        ahead = jnp.where(index[None] < index[:, None], other <= own, other < own)
        return jnp.sum(ahead, axis=1, dtype=np.int32)
    if count > _FEW:
        return _ranks_by_blocks(values)
    keys = fence(_ordinals(jnp.pad(values, (0, -count % 16))))
    index = lax.iota(keys.dtype, len(keys))
    ahead = keys[:count, None] < keys[None] + (index[:count, None] < index[None]).astype(keys.dtype)
    return fence(jnp.sum(ahead, axis=0, dtype=np.uint8))[:count].astype(np.int32)


def order(values: Array) -> Array:
    """Return the indices that sort the values."""
    if on_accelerator() or (len(values) > COUNTING_LIMIT and not for_one_kernel.value):
        return lax.sort_key_val(values, lax.iota(np.int32, len(values)), is_stable=True)[1]
    return _invert(ranks(values))


def smallest(values: Array, count: Array | int) -> Array:
    """Mark the `count` smallest values: `ranks(values) < count`, for less than ranking costs."""
    few = len(values) <= _FEW and not for_one_kernel.value
    return ranks(values) < count if few or on_accelerator() else _by_bisection(values, count)


def largest(values: Array, count: int) -> Array:
    """Return the indices of the `count` largest values, the largest first."""
    if not for_one_kernel.value:
        return lax.top_k(values, count)[1]

    def pick(left: Array, _: None) -> tuple[Array, Array]:
        index = lax.argmax(left, 0, np.int32)
        return lax.dynamic_update_index_in_dim(left, left.dtype.type(-np.inf), index, 0), index

    return lax.scan(pick, values, length=count)[1]


def count_below(ordered: Array, values: Array) -> Array:
    """Count, for each value, the entries of a sorted array that are smaller."""
    bits = len(ordered).bit_length()

    def refine(count: Array, power: Array) -> tuple[Array, None]:
        tried = count + power
        last = jnp.minimum(tried, len(ordered)) - 1
        entry = _at(ordered, last)
        return jnp.where((tried <= len(ordered)) & (entry < values), tried, count), None

    powers = jnp.asarray(2 ** np.arange(bits, dtype=np.int32)[::-1])
    return lax.scan(refine, jnp.zeros(len(values), np.int32), powers, unroll=on_accelerator())[0]


def running_sum(values: Array) -> Array:
    """Return the cumulative sums. One kernel runs a plain loop faster, and compiles it sooner."""
    if not for_one_kernel.value:
        return fence(jnp.cumsum(fence(values), dtype=values.dtype))
    return lax.scan(lambda total, value: (total + value,) * 2, values.dtype.type(0), values)[1]


def lowest(values: Array) -> tuple[Array, Array]:
    """Return the smallest value and its first index."""
    index = argmin(values)
    return _at(values, index), index


def argmin(values: Array) -> Array:
    """Return the first index of the smallest value."""
    return lax.argmin(values, 0, np.int32)


@jax.jit  # a step ranks several times, and traces this once
def _ranks_by_buckets(values: Array) -> Array:
    """Group the values between some of their number, and then count inversions within a group's length."""
    count, keys = len(values), fence(_ordinals(values))
    index, buckets = lax.iota(np.int32, count), max(_BUCKETS, math.isqrt(count))

    def beyond(block: Array, found: Array) -> Array:
        for k in range(_UNROLLED):
            place = jnp.minimum((block * _UNROLLED + k + 1) * (count // buckets), count - 1)
            limits = jnp.where(index > place, keys + 1, keys)
            found = jnp.where(_at(keys, place) < limits, found + 1, found)
        return found

    def enter(sizes: Array, bucket: Array) -> tuple[Array, Array]:
        size = _at(sizes, bucket)
        return lax.dynamic_update_slice(
            sizes, size[None] + 1, [bucket], allow_negative_indices=False
        ), size

    blocks = buckets // _UNROLLED
    bucket = lax.fori_loop(np.int32(0), np.int32(blocks), beyond, 0 * keys).astype(np.int32)
    sizes, within = lax.scan(enter, jnp.zeros(blocks * _UNROLLED + 1, np.int32), fence(bucket))
    places = fence(_at(running_sum(sizes) - sizes, bucket) + within)
    limits = np.iinfo(keys.dtype)
    grouped = jnp.where(
        lax.iota(np.int32, 3 * count + 2 * _UNROLLED) < count + _UNROLLED, limits.min, limits.max
    )
    grouped = (
        grouped.astype(keys.dtype)
        .at[places + (count + _UNROLLED)]
        .set(keys, unique_indices=True, mode="promise_in_bounds", wrap_negative_indices=False)
    )

    def shifted(by: Array | int) -> Array:
        start = [jnp.int32(count + _UNROLLED) + by]
        return lax.dynamic_slice(grouped, start, [count], allow_negative_indices=False)

    def inversions(block: Array, moves: Array) -> Array:
        own = shifted(0)
        for k in range(1, _UNROLLED + 1):
            moves = jnp.where(shifted(block * _UNROLLED + k) < own, moves + 1, moves)
            moves = jnp.where(shifted(-block * _UNROLLED - k) > own, moves - 1, moves)
        return moves

    moves = lax.fori_loop(
        np.int32(0), (jnp.max(sizes) + _UNROLLED - 2) // _UNROLLED, inversions, 0 * keys
    )
    return fence(places + _at(moves, places).astype(np.int32))


def _at(values: Array, index: Array) -> Array:
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _ranks_by_blocks(values: Array) -> Array:
    """Count the values ahead of each, in a loop over blocks that settles ties once a block."""
    padded = jnp.pad(values, (_BLOCK, -len(values) % _BLOCK), constant_values=np.inf)
    shifted = fence(_ordinals(fence(padded)))
    keys, index = shifted[_BLOCK:], lax.iota(np.int32, len(shifted) - _BLOCK)

    def add(block: Array, counts: Array) -> Array:
        rivals = lax.dynamic_slice(keys, [block * _BLOCK], [_BLOCK], allow_negative_indices=False)
        limits = jnp.where(index >= (block + 1) * _BLOCK, keys + 1, keys)
        for rival in rivals:
            counts = jnp.where(rival < limits, counts + 1, counts)
        return counts

    tied_in_block = sum(
        ((shifted[_BLOCK - k : -k] == keys) & (index % _BLOCK >= k)).astype(keys.dtype)
        for k in range(1, _BLOCK)
    )
    counts = lax.fori_loop(np.int32(0), np.int32(len(keys) // _BLOCK), add, tied_in_block)
    return counts[: len(values)].astype(np.int32)


def _by_bisection(values: Array, count: Array | int) -> Array:
    keys, index = fence(_ordinals(values)), lax.iota(np.int32, len(values))
    edge = _edge(keys, count, jnp.min(keys), jnp.max(keys))
    room = count - jnp.sum(keys < edge, dtype=np.int32)
    tied = fence(jnp.where(keys == edge, index, len(values)))
    last = _edge(tied, room, np.int32(-1), jnp.where(room > 0, np.int32(len(values)), -1))
    return fence((keys < edge) | ((keys == edge) & (index <= last)))


def _edge(keys: Array, count: Array | int, low: Any, high: Array) -> Array:
    """Return a number with at most `count` keys below it, and at least that many not above it."""

    def halve(ends: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = ends
        middle = (low & high) + ((low ^ high) >> 1)  # their mean, without overflow
        found = jnp.sum(keys <= middle, dtype=np.int32)
        return (
            jnp.where(found > count, low, middle + (found < count).astype(middle.dtype)),
            jnp.where(found < count, high, middle),
        )

    return lax.while_loop(lambda ends: ends[0] < ends[1], halve, (low, high))[0]


def _invert(permutation: Array) -> Array:
    index = lax.iota(np.int32, len(permutation))
    return index.at[permutation].set(index, unique_indices=True, mode="promise_in_bounds")


def _ordinals(values: Array) -> Array:
    """Return integers in the same order as the floats, in which "at most" is "less than + 1"."""
    integer = np.dtype(f"int{8 * values.dtype.itemsize}")
    magnitude = lax.bitcast_convert_type(jnp.abs(values), integer)
    return jnp.where(values < 0, -magnitude, magnitude)
