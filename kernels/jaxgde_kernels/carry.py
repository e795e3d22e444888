"""Small arrays packed together, and a scan that thereby costs an accelerator few launches."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

C = TypeVar("C")
Y = TypeVar("Y")
N = TypeVar("N", bound=Array | np.ndarray)

# Steps in one trip take turns with their buffers, which spares a copy of each, and share the
# launches that count the trip and store its outputs. More steps would compile for longer.
_UNROLL = 2
_MOST_PACKED_NUMBERS = 64


def packed_scan(step: Callable[[C], tuple[C, Y]], carry: C, length: int) -> tuple[C, Y]:
    """Apply `step` so many times, and stack its second outputs, which must be small.

    XLA launches a kernel for every array that a step writes, however small. So all the small ones
    are packed into one, which is also the only output of the scan.
    """
    leaves, tree = jax.tree.flatten(carry)
    traced, (_, shapes) = jax.make_jaxpr(step, return_shape=True)(carry)
    inputs, results = traced.jaxpr.invars, traced.jaxpr.outvars
    changing = [k for k, leaf in enumerate(inputs) if results[k] is not leaf]
    small = [k for k in changing if _packs(traced.out_avals[k])]
    large = [k for k in changing if k not in small]
    packed = [*small, *range(len(leaves), len(results))]
    avals = [traced.out_avals[k] for k in packed]

    def unpacked(packs: dict[str, Array], others: list[Array]) -> list[Array]:
        found = dict(zip(small, unpack(packs, avals), strict=False)) | dict(
            zip(large, others, strict=True)
        )
        return [found.get(k, leaf) for k, leaf in enumerate(leaves)]

    def body(state: Any, _: None) -> tuple[Any, dict[str, Array]]:
        new = jaxpr_as_fun(traced)(*unpacked(*state))
        # Without the barrier, XLA would see through the packing between two steps of a trip.
        state = lax.optimization_barrier((pack([new[k] for k in packed]), [new[k] for k in large]))
        return state, state[0]

    first = [leaves[k] for k in small] + [jnp.zeros(a.shape, a.dtype) for a in avals[len(small) :]]
    start = pack(first), [leaves[k] for k in large]
    # A remainder would be one more copy of the step to compile.
    unroll = _UNROLL if length % _UNROLL == 0 and length > _UNROLL else 1
    state, packs = lax.scan(body, start, length=length, unroll=unroll)
    outputs = unpack(packs, avals)[len(small) :]
    return jax.tree.unflatten(tree, unpacked(*state)), jax.tree.unflatten(
        jax.tree.structure(shapes), outputs
    )


def _packs(aval: Any) -> bool:
    return isinstance(aval.dtype, np.dtype) and aval.size <= _MOST_PACKED_NUMBERS


def _group(dtype: Any) -> str:
    """Name the array that holds a dtype. A TPU has no 64-bit bitcast, so only words share one."""
    return "uint32" if dtype in (bool, np.int32, np.float32) else dtype.name


def pack(values: Iterable[N], lanes: int | None = None) -> dict[str, N]:
    """Join arrays into one for each kind of number. They may have a leading axis of lanes."""
    groups: dict[str, list[Any]] = {}
    for value in values:
        own = value if isinstance(value, np.ndarray) and lanes else jnp.asarray(value)
        shape = (lanes, own.size // lanes) if lanes else (-1,)
        groups.setdefault(name := _group(own.dtype), []).append(_as(name, own).reshape(shape))
    xp: Any = np if lanes else jnp
    return {name: xp.concatenate(parts, axis=-1) for name, parts in groups.items()}


def unpack(packs: Mapping[str, N], shapes: Sequence[Any]) -> list[N]:
    """Undo `pack`, given the shapes that the arrays have without any leading axes."""
    values, used = [], dict.fromkeys(packs, 0)
    for like in shapes:
        name = _group(like.dtype)
        part = packs[name][..., used[name] : used[name] + like.size]
        used[name] += like.size
        values.append(_as(like.dtype, part).reshape(part.shape[:-1] + like.shape))
    return values


def _as(dtype: Any, value: Any) -> Any:
    """Give the same bits another dtype. A boolean is 0 or 1."""
    if value.dtype == dtype or bool in (dtype, value.dtype):
        return value.astype(dtype)
    return (
        value.view(dtype)
        if isinstance(value, np.ndarray)
        else lax.bitcast_convert_type(value, dtype)
    )
