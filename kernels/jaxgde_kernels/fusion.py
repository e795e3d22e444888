"""Control over what XLA fuses on a CPU."""

from collections.abc import Callable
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


def fence(value: T) -> T:
    """Return `value`, computed in a loop of its own on a CPU.

    XLA copies cheap producers into every consumer. That repeats per-member work for each
    coordinate, and runs 32-bit hashing at the vector width of the float64 code around it. Other
    back ends gain from the fusion and keep it.
    """
    if jax.tree.leaves(value)[0].size < _SMALLEST_FENCED:
        return value
    if for_one_kernel.value:  # there, a call that may not be inlined stands in for a barrier
        return set_xla_metadata(_barrier(value), inlineable="false")
    return _barrier(value)


@jax.jit
def _barrier(value: Any) -> Any:
    return lax.platform_dependent(value, cpu=lax.optimization_barrier, default=lambda same: same)


def one_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """Make XLA's CPU back end emit a function, with its loops, as a single kernel.

    XLA does this by itself for very small loops. The function must not need a library call.
    """

    @jax.jit
    def body(*arguments: Any) -> T:
        # An output that is only an input would not come from the call, and so could not mark it.
        return lax.optimization_barrier(function(*arguments))

    @jax.jit
    def kernel(*arguments: Any) -> T:
        # XLA aborts on a kernel with an argument that nothing reads. This call reads them all.
        return set_xla_metadata(body(*arguments), inlineable="false")

    def call(*arguments: Any) -> T:
        with for_one_kernel(True):
            outputs = kernel(*arguments)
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


def maxima(*vectors: Array) -> tuple[Array, ...]:
    """Like `sums`, for the largest entries of vectors that are not negative."""
    return _reduce(lambda a, b: lax.select(a > b, a, b), 0, vectors)


def _reduce(combine: Any, start: float, vectors: tuple[Array, ...]) -> tuple[Array, ...]:
    starts = tuple(vector.dtype.type(start) for vector in vectors)
    return lax.reduce(vectors, starts, lambda a, b: tuple(map(combine, a, b)), (0,))
