"""How many points are evaluated at once, and on how many devices."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec

from jaxgde.runtime.devices import Group
from jaxgde_kernels.tiles import in_tiles

A = TypeVar("A")
D = TypeVar("D")
R = TypeVar("R")

# An evaluation holds about this many arrays the size of its largest.
_COPIES = 4
# It may take this share of a device's memory. On a CPU, more than these bytes would gain nothing.
_MEMORY_SHARE, _MOST_ON_CPU = 0.25, 2**28


def fitting(largest: int, dtype: np.dtype, memory: int, on_cpu: bool) -> int:
    """Return how many points to evaluate at once, given the size of a function's largest array."""
    room = min(_MEMORY_SHARE * memory, _MOST_ON_CPU) if on_cpu else _MEMORY_SHARE * memory
    count = max(1, int(room / (_COPIES * max(largest, 1) * dtype.itemsize)))
    return 1 << (count.bit_length() - 1)


def in_batches(
    work: Callable[[D, A], R], data: D, rows: A, most: int | None, group: Group | None
) -> R:
    """Apply row-wise `work` to at most so many rows at once, on each device of a group."""
    total = len(jax.tree.leaves(rows)[0])

    def on_one(data: D, rows: A) -> R:
        count = len(jax.tree.leaves(rows)[0])
        if most is None or count <= most:
            return work(data, rows)
        return in_tiles(functools.partial(work, data), rows, count, -(-count // -(-count // most)))

    if group is None:
        return on_one(data, rows)
    # The last point is repeated until every device has as many.
    extra = [(0, -total % group.mesh.size)]
    rows = jax.tree.map(lambda a: jnp.pad(a, extra + [(0, 0)] * (a.ndim - 1), "edge"), rows)
    split = PartitionSpec(*group.mesh.axis_names)
    specs: dict[str, Any] = {"in_specs": (PartitionSpec(), split), "out_specs": split}
    shared = jax.shard_map(on_one, mesh=group.mesh, check_vma=False, **specs)
    return jax.tree.map(lambda leaf: leaf[:total], shared(data, rows))
