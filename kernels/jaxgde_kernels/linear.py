"""Matrix products and small linear systems, without LAPACK and in one kernel.

Products are at full precision, which a GPU or TPU would lower by default.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde_kernels.fusion import fence, for_one_kernel, on_accelerator

#: The summed axes and the batch axes of two factors, as `lax.dot_general` takes them.
Axes = Sequence[Sequence[Sequence[int]]]

# XLA has fast code of its own for a plain product with one short side, and no side above the long one.
_SHORT, LONG = 32, 128

matmul = functools.partial(jnp.matmul, precision="highest")


def matmuls(matrices: Array, vectors: Array) -> Array | list[Array]:
    """Multiply each of a few matrices by its vector.

    An accelerator does that in one launch. On a CPU, taking the results apart would make `vmap` move
    its axis from last to first, where the code that follows fills no whole vectors.
    """
    if on_accelerator():
        return jnp.einsum("kij,kj->ki", matrices, vectors, precision="highest")
    return list(map(matmul, matrices, vectors))


def gram(rows: Sequence[Array]) -> Array:
    """Return the products of every two among some vectors."""
    length = len(rows[0])
    share = _share(length, LONG) if for_one_kernel.value else length  # see `in_blocks`
    padded = fence([jnp.pad(row, (0, -length % share)) for row in rows])
    # Fused with the rows or with a change of shape, XLA would join them one number at a time.
    matrix = fence(jnp.concatenate(padded)).reshape(len(rows), -1, share)
    if share == length:
        return matmul(matrix[:, 0], matrix[:, 0].T)

    def add(total: Array, part: Array) -> tuple[Array, None]:
        return total + matmul(part, part.T), None

    return lax.scan(add, jnp.zeros((len(rows),) * 2, matrix.dtype), matrix.swapaxes(0, 1))[0]


def diagonal(matrix: Array) -> Array:
    """Like `jnp.diagonal` for a square matrix, which traces a branch for each platform."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def solved(matrix: Array, right: Array) -> Array:
    """Solve a positive definite system for each column of `right`, by Gauss-Jordan elimination.

    The result is NaN if, up to rounding, the matrix is not positive definite.
    """
    size, scale = len(matrix), lax.rsqrt(diagonal(matrix))[:, None]
    least = 4 * float(jnp.finfo(matrix.dtype).eps)

    def eliminate(k: Array, table: Array) -> Array:
        row, column = (lax.dynamic_index_in_dim(table, k, axis) for axis in (0, 1))
        pivot = lax.dynamic_index_in_dim(row, k, 1)
        row = row / jnp.where(pivot > least, pivot, jnp.nan)
        return jnp.where(np.arange(size, dtype=np.int32)[:, None] == k, row, table - column * row)

    table = jnp.hstack([matrix * scale * scale.T, right * scale])
    unroll = on_accelerator() and size <= _SHORT
    table = lax.fori_loop(np.int32(0), np.int32(size), eliminate, table, unroll=unroll)
    return table[:, size:] * scale


def sides(left: Sequence[int], right: Sequence[int], axes: Axes) -> tuple[int, int, int, int]:
    """Given the factors' shapes, return a product's batch, rows, terms in a sum, and columns."""
    terms, batch = (math.prod(left[axis] for axis in pair[0]) for pair in axes)
    shared = max(batch * terms, 1)
    return batch, math.prod(left) // shared, terms, math.prod(right) // shared


def in_blocks(left: Array, right: Array, axes: Axes) -> Array:
    """Like `lax.dot_general`, for sums of at most `LONG` terms in `one_kernel`.

    There XLA multiplies one number at a time, unless the factors are small matrices that are not
    transposed. Those it multiplies faster than its library would.
    """
    (batch, rows, terms, columns), (summed, shared) = sides(left.shape, right.shape, axes), axes
    free = [
        [axis for axis in range(factor.ndim) if axis not in (*own, *common)]
        for factor, own, common in zip((left, right), summed, shared, strict=True)
    ]
    shape = [left.shape[a] for a in (*shared[0], *free[0])] + [right.shape[a] for a in free[1]]
    left = left.transpose(*shared[0], *free[0], *summed[0]).reshape(batch, rows, terms)
    right = right.transpose(*shared[1], *summed[1], *free[1]).reshape(batch, terms, columns)
    wide = _share(columns, LONG)
    high = _share(rows, _SHORT if wide > _SHORT else LONG)
    corners = itertools.product(range(batch), range(0, rows, high), range(0, columns, wide))
    starts = np.array(list(corners), np.int32)

    def block(left: Array, right: Array) -> Array:
        return fence(matmul(fence(left[0]), fence(right[0])))

    def add(number: Array, found: Array) -> Array:
        # A last block that would overhang is moved back, by both the slices and the update.
        which, row, column = jnp.asarray(starts)[number]
        zero, plain = np.int32(0), {"allow_negative_indices": False}
        made = block(
            lax.dynamic_slice(left, (which, row, zero), (1, high, terms), **plain),
            lax.dynamic_slice(right, (which, zero, column), (1, terms, wide), **plain),
        )
        return lax.dynamic_update_slice(found, made[None], (which, row, column), **plain)

    if len(starts) == 1:
        return block(left, right).reshape(shape)
    blank = jnp.zeros((batch, rows, columns), left.dtype)
    return lax.fori_loop(0, len(starts), add, blank).reshape(shape)


def _share(length: int, most: int) -> int:
    """Return the length of the fewest equal blocks that cover a side."""
    return -(-length // -(-length // most))
