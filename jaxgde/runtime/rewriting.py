"""Replacing, within a traced program, the calls that a CPU would do badly."""

import functools
import math
from collections.abc import Callable, Set
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun

from jaxgde.runtime import jaxprs
from jaxgde_kernels import linear, trig
from jaxgde_kernels.fusion import fence, on_accelerator

T = TypeVar("T")

_POLYNOMIALS = {"sin": trig.sin, "cos": trig.cos}
_COSTLY = frozenset(
    [*_POLYNOMIALS, "exp", "expm1", "log", "log1p", "logistic", "pow", "tanh", "erf"]
)


def without_batched_lapack(function: Callable[..., T]) -> Callable[..., T]:
    """Make a function give LAPACK one matrix, or a few tiny ones, at a time.

    On a CPU, a batched call hands its matrices to XLA's thread pool and waits, on a thread of
    that same pool. Once every thread of the pool waits so, the process hangs for ever.
    """

    def mapped(equation: JaxprEqn, *operands: Array) -> Any:
        batch, group = jaxprs.lapack_batch(equation) or ((), 1)
        outputs = lax.map(
            lambda each: equation.primitive.bind(*each, **equation.params),
            [each.reshape(math.prod(batch), *each.shape[len(batch) :]) for each in operands],
            batch_size=group if group > 1 else None,
        )
        return jax.tree.map(lambda output: output.reshape(*batch, *output.shape[1:]), outputs)

    return _replacing({jaxprs.LAPACK_BATCH}, mapped, function)


def with_products_in_blocks(function: Callable[..., T]) -> Callable[..., T]:
    """Make a function's matrix products fast within one kernel."""

    def product(equation: JaxprEqn, left: Array, right: Array) -> Array:
        return linear.in_blocks(left, right, equation.params["dimension_numbers"])

    return _replacing({jaxprs.BLOCKS}, product, function)


def with_costly_terms_once(function: Callable[..., T]) -> Callable[..., T]:
    """Keep a CPU from computing an exponential or a sine again for each result that uses it.

    Sines and cosines become the polynomials that vectorise.
    """

    def once(equation: JaxprEqn, *operands: Array) -> Array:
        own = functools.partial(equation.primitive.bind, **equation.params)
        real = all(each.dtype in (np.float32, np.float64) for each in operands)
        return fence(
            _POLYNOMIALS.get(equation.primitive.name, own)(*operands) if real else own(*operands)
        )

    return function if on_accelerator() else _replacing(_COSTLY, once, function)


def _replacing(
    marks: Set[str], other: Callable[..., Any], function: Callable[..., T]
) -> Callable[..., T]:
    """Call `other(equation, *operands)` in place of each equation that a survey lists so."""

    def replaced(equation: JaxprEqn) -> JaxprEqn:
        if (jaxprs.mark(equation) or equation.primitive.name) not in marks:
            return equation.replace(params={k: within(v) for k, v in equation.params.items()})
        jitted = jax.jit(lambda *operands: other(equation, *operands))
        (call,) = jax.make_jaxpr(jitted)(*(each.aval for each in equation.invars)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    def within(value: Any) -> Any:
        if isinstance(value, Jaxpr):
            found = marks & jaxprs.survey(value).primitives
            return value.replace(eqns=list(map(replaced, value.eqns))) if found else value
        if isinstance(value, ClosedJaxpr):
            return ClosedJaxpr(within(value.jaxpr), value.consts)
        if isinstance(value, tuple) and any(isinstance(a, Jaxpr | ClosedJaxpr) for a in value):
            return getattr(value, "_make", tuple)(map(within, value))
        return value

    def call(*arguments: Any) -> T:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        outputs = jaxpr_as_fun(within(closed))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return call
