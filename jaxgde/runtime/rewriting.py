"""Replacing, within a traced program, the calls that a CPU would do badly."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun

from jaxgde.runtime import jaxprs
from jaxgde_kernels import linear

T = TypeVar("T")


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

    return _replacing(jaxprs.LAPACK_BATCH, mapped, function)


def with_products_in_blocks(function: Callable[..., T]) -> Callable[..., T]:
    """Make a function's matrix products fast within one kernel."""

    def product(equation: JaxprEqn, left: Array, right: Array) -> Array:
        return linear.in_blocks(left, right, equation.params["dimension_numbers"])

    return _replacing(jaxprs.BLOCKS, product, function)


def _replacing(
    mark: str, other: Callable[..., Any], function: Callable[..., T]
) -> Callable[..., T]:
    """Call `other(equation, *operands)` in place of each equation that a survey marks so."""

    def replaced(equation: JaxprEqn) -> JaxprEqn:
        if jaxprs.mark(equation) != mark:
            return equation.replace(params={k: within(v) for k, v in equation.params.items()})
        jitted = jax.jit(lambda *operands: other(equation, *operands))
        (call,) = jax.make_jaxpr(jitted)(*(each.aval for each in equation.invars)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    def within(value: Any) -> Any:
        if isinstance(value, Jaxpr):
            found = mark in jaxprs.survey(value).primitives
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
