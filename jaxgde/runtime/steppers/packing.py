"""Runs in few arrays, and the two ways in which a program takes the lanes of a batch.

A call costs microseconds for every array that it takes or gives, and an accelerator launches a kernel
for each that it writes. So small arrays are packed together, and the large ones stay in place.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core.types import Numbers, PyTree
from jaxgde_kernels import carry
from jaxgde_kernels.fusion import fence, on_accelerator

T = TypeVar("T")

_MOST_PACKED_NUMBERS = 64
_LANES = "lanes"


class Packed(NamedTuple):
    """A pytree's leaves."""

    small: Mapping[str, Numbers]
    large: Sequence[Numbers]


class Packing(NamedTuple):
    """How a pytree is packed, from the shapes that it has in one lane."""

    tree: jax.tree_util.PyTreeDef
    shapes: tuple[jax.ShapeDtypeStruct, ...]

    @classmethod
    def of(cls, example: PyTree) -> "Packing":
        leaves, tree = jax.tree.flatten(example)
        return cls(tree, tuple(jax.ShapeDtypeStruct(each.shape, each.dtype) for each in leaves))

    def pack(self, value: PyTree, lanes: int | None = None) -> Packed:
        """Pack one lane inside a program, or so many lanes with NumPy."""
        small, large = self._split(jax.tree.leaves(value))
        return Packed(carry.pack(small if lanes is None else map(np.asarray, small), lanes), large)

    def unpack(self, packed: Packed) -> PyTree:
        """Undo `pack`."""
        small, large = iter(carry.unpack(packed.small, self._split(self.shapes)[0])), packed.large
        rest = iter(large)
        return self.tree.unflatten(next(small if _is_small(a) else rest) for a in self.shapes)

    def outline(self, lanes: int) -> Packed:
        """Return the shapes of so many lanes, packed."""
        return rows_of(jax.eval_shape(self.pack, self.shapes), lanes)

    def _split(self, leaves: PyTree) -> tuple[list[PyTree], list[PyTree]]:
        pairs = [(leaf, _is_small(shape)) for leaf, shape in zip(leaves, self.shapes, strict=True)]
        return [a for a, small in pairs if small], [a for a, small in pairs if not small]


def one_of(rows: PyTree) -> PyTree:
    """Return the shapes of one row, or lane, of some arrays."""
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), rows)


def rows_of(one: PyTree, count: int) -> PyTree:
    """Return the shapes of so many rows like this one."""
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct((count, *a.shape), a.dtype), one)


def _is_small(leaf: jax.ShapeDtypeStruct) -> bool:
    return isinstance(leaf.dtype, np.dtype) and (leaf.ndim < 2 or leaf.size <= _MOST_PACKED_NUMBERS)


def changed(change: Callable[[Array, T], T], marked: Array, arrays: T, cuts: PyTree) -> T:
    """Apply `change(lane, its arrays)` to the marked lanes. It sees them cut to the shapes `cuts`.

    A CPU takes the lanes in turn and skips the others. An accelerator takes all together.
    """

    def alone(lane: Array, arrays: T) -> T:
        new = change(lane, old := read(arrays, lane, cuts))
        return jax.tree.map(lambda a, o, n: a if n is o else write(a, lane, n), arrays, old, new)

    def among_others(lane: Array, wanted: Array, own: T) -> T:
        def put(whole: Array, old: Array, new: Array) -> Array:
            if new is old:
                return whole
            kept = jnp.where(wanted, new.astype(old.dtype), old)
            return lax.dynamic_update_slice(whole, kept, (0,) * whole.ndim)

        old = jax.tree.map(lambda a, cut: lax.slice(a, (0,) * a.ndim, cut.shape), own, cuts)
        return jax.tree.map(put, own, old, change(lane, old))

    if not on_accelerator():
        return in_turn(alone, marked, arrays)
    lanes = lax.iota(np.int32, len(marked))
    return jax.vmap(among_others, axis_name=_LANES)(lanes, marked, arrays)


def if_any(condition: Array, change: Callable[[T], T], value: T) -> T:
    """Within `changed`, make a change if this lane or any that is taken with it needs that."""
    anyone = lax.pmax(condition.astype(np.int32), _LANES) > 0 if on_accelerator() else condition
    return lax.cond(anyone, change, lambda value: value, value)


def in_turn(turn: Callable[[Array, T], T], marked: Array, value: T) -> T:
    """Apply `turn(lane, value)` for one marked lane after another."""
    lanes = lax.iota(np.int32, len(marked))

    def after(lane: Array) -> Array:
        return jnp.min(jnp.where(marked & (lanes > lane), lanes, np.int32(len(marked))))

    def body(state: tuple[Array, T]) -> tuple[Array, T]:
        return after(state[0]), turn(*state)

    return lax.while_loop(lambda s: s[0] < len(marked), body, (after(jnp.int32(-1)), value))[1]


def read(arrays: PyTree, lane: Array, cuts: PyTree) -> PyTree:
    """Return one lane of some arrays, cut to the shapes `cuts`."""

    def one(rows: Numbers, cut: jax.ShapeDtypeStruct) -> Array:
        start = [lane] + [jnp.int32(0)] * cut.ndim
        # Fused into its readers, a slice would make XLA copy all lanes before it writes to one.
        part = lax.dynamic_slice(rows, start, (1, *cut.shape), allow_negative_indices=False)
        return fence(part[0])

    return jax.tree.map(one, arrays, cuts)


def write(rows: Array, lane: Array, value: Array) -> Array:
    """Put one lane, or its first rows, into an array."""
    start = [lane] + [jnp.int32(0)] * jnp.ndim(value)
    return lax.dynamic_update_slice(
        rows, jnp.asarray(value, rows.dtype)[None], start, allow_negative_indices=False
    )
