"""Work on only the rows that are in use, although arrays cannot change size."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

A = TypeVar("A")
R = TypeVar("R")


def in_tiles(work: Callable[[A], R], rows: A, count: Array | int, tile: int) -> R:
    """Apply row-wise `work` to as many tiles as cover the first `count` rows. The rest give zeros."""
    total = len(jax.tree.leaves(rows)[0])
    if total <= tile:
        return work(rows)
    options = {"axis": 0, "allow_negative_indices": False}

    @jax.jit  # so that it is traced once
    def one(rows: A, start: Array) -> R:
        cut = functools.partial(lax.dynamic_slice_in_dim, start_index=start, slice_size=tile)
        return work(jax.tree.map(functools.partial(cut, **options), rows))

    def add(number: Array, found: R) -> R:
        # A last tile that would overhang is moved back, by both the slice and the update.
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=number * tile)
        return jax.tree.map(functools.partial(put, **options), found, one(rows, number * tile))

    shapes = one.eval_shape(rows, jnp.int32(0))
    blank = jax.tree.map(lambda leaf: jnp.zeros((total, *leaf.shape[1:]), leaf.dtype), shapes)
    return lax.fori_loop(np.int32(0), jnp.int32(count + tile - 1) // tile, add, blank)
