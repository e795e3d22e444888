"""Control over what XLA fuses, and the choice between a CPU's code and an accelerator's."""

import itertools
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")

# XLA compiles a loop over very little data as one kernel, which cannot hold a barrier.
_SMALLEST_FENCED = 16

#: While `with for_one_kernel(True)` is in force, code is traced for `one_kernel`.
for_one_kernel = jax.make_user_context(False)
#: `with accelerator_path(True)` runs an accelerator's code on any platform. None follows JAX.
accelerator_path = jax.make_user_context(os.environ.get("JAXGDE_ACCELERATOR_PATH") == "1" or None)


def on_accelerator() -> bool:
    """Tell whether code is traced for a GPU or TPU."""
    if accelerator_path.value is not None:
        return accelerator_path.value
    chosen = jax.default_device.value
    return (getattr(chosen, "platform", chosen) or jax.default_backend()) != "cpu"


def fence(value: T) -> T:
    """Return `value`, computed in a loop of its own on a CPU.

    XLA copies cheap producers into every consumer. That repeats per-member work for each
    coordinate, and runs 32-bit hashing at the vector width of the float64 code around it. Other
    back ends gain from the fusion and keep it.
    """
    if on_accelerator() or jax.tree.leaves(value)[0].size < _SMALLEST_FENCED:
        return value
    if for_one_kernel.value:  # there, a call that may not be inlined stands in for a barrier
        return set_xla_metadata(jaxgde_fence(value), inlineable="false")
    return jaxgde_fence(value)


@jax.jit
def jaxgde_fence(value: Any) -> Any:
    """The barrier itself. A traced function is searched for this name."""
    return lax.optimization_barrier(value)


def once(value: T) -> T:
    """Like `fence`, on every back end: copies in several kernels might round differently."""
    return lax.optimization_barrier(value) if on_accelerator() else fence(value)


def branch(condition: Array, yes: Callable[[], T], no: Callable[[], T]) -> T:
    """Like `lax.cond`. An accelerator computes both sides, since a branch makes its host wait."""
    if not on_accelerator():
        return lax.cond(condition, yes, no)
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), yes(), no())


def one_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """Make XLA's CPU back end emit a function, with its loops, as a single kernel.

    XLA does this by itself for very small loops. The function must not need a library call.
    """

    @jax.jit
    def body(*arguments: Any) -> T:
        # An output that is only an input would not come from the call, and so could not mark it.
        return lax.optimization_barrier(function(*arguments))

    @jax.jit
    def jaxgde_kernel(*arguments: Any) -> T:
        # XLA aborts on a kernel with an argument that nothing reads. This call reads them all.
        return set_xla_metadata(body(*arguments), inlineable="false")

    def call(*arguments: Any) -> T:
        with for_one_kernel(True):
            outputs = jaxgde_kernel(*arguments)
        return set_xla_metadata(outputs, inlineable="false", xla_cpu_small_call="true")

    return call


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


def sums_with_rows(matrix: Array, marked: Array, *vectors: Array) -> tuple[Array, ...]:
    """Like `sums`, with the total of a matrix's marked rows first."""
    if on_accelerator() or for_one_kernel.value:
        return sums(jnp.where(marked, jnp.sum(matrix, axis=1), 0), *vectors)
    # As a kernel of its own, a sum is vectorised only down the columns.
    columns = fence(jnp.sum(jnp.where(fence(marked)[:, None], matrix, 0), axis=0))
    return jnp.sum(columns), *sums(*vectors)


def maxima(*vectors: Array) -> tuple[Array, ...]:
    """Like `sums`, for the largest entries of vectors that are not negative."""
    return _reduce(lambda a, b: lax.select(a > b, a, b), 0, vectors)


def weighted_sums(power: int, *groups: tuple[Array, Sequence[Array]]) -> list[tuple[Array, ...]]:
    """For each (gains, vectors), sum the vectors with weights (gain / largest gain) ** power.

    Gains are not negative and span the dtype's whole range, hence the scaling. This is one
    reduction, for an accelerator: partial sums are rescaled as they meet.
    """
    ends = list(itertools.accumulate(1 + len(vectors) for _, vectors in groups))
    spans = list(itertools.pairwise([0, *ends]))

    def combine(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        merged = []
        for first, stop in spans:
            a, b = left[first], right[first]
            ratio = (lax.min(a, b) / lax.select(lax.max(a, b) > 0, lax.max(a, b), a + 1)) ** power
            pairs = zip(left[first + 1 : stop], right[first + 1 : stop], strict=True)
            merged += [
                lax.max(a, b),
                *(lax.select(a > b, x + ratio * y, ratio * x + y) for x, y in pairs),
            ]
        return tuple(merged)

    flat = [
        a
        for gains, vectors in groups
        for a in (gains, *(jnp.where(gains > 0, v, 0) for v in vectors))
    ]
    totals = lax.reduce(tuple(flat), tuple(each.dtype.type(0) for each in flat), combine, (0,))
    return [totals[first + 1 : stop] for first, stop in spans]


def _reduce(combine: Any, start: float, vectors: tuple[Array, ...]) -> tuple[Array, ...]:
    starts = tuple(vector.dtype.type(start) for vector in vectors)
    return lax.reduce(vectors, starts, lambda a, b: tuple(map(combine, a, b)), (0,))
