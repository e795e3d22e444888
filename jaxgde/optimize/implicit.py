"""Derivatives of a minimum with respect to its problem's data, by the implicit function theorem.

At a minimum the gradient g of the free variables is zero, whatever the data d. So they move by
dx = -H⁻¹ (∂g/∂d) dd, where H is their Hessian. A variable that presses on a bound moves with it.
The value changes as if x stood still. No derivative goes through the steps of the search.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxgde.core.outcome import Outcome
from jaxgde.core.search import Search
from jaxgde.core.space.variables import Scale
from jaxgde.core.tree import is_traced
from jaxgde.core.types import Numbers, PyTree
from jaxgde.objectives.objective import Objective
from jaxgde.operators.descent import value_and_gradient
from jaxgde.runtime.tracing.lifting import fresh_jaxpr
from jaxgde_kernels.linear import matmul, solved

T = TypeVar("T")
#: The minimised function, of its data and a flat point.
Value = Callable[[list[Numbers], Array], Array]

MOST_VARIABLES = 1000
# A variable is near a bound, or near its minimum, within this share of its range.
_NEAR = 0.01
_ONLY_X_AND_FUN = (
    "only its x and fun have derivatives. Compute what you need from result.x, such as the aux"
)


class _Limits(NamedTuple):
    floor: Numbers
    ceiling: Numbers
    near: Numbers


def frozen(tree: T) -> T:
    """Keep derivatives out of the steps of a search."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def differentiable(result: Outcome, given: Search[Objective], ready: Search[Objective]) -> Outcome:
    """Give `x` and `fun` their derivatives, and make every other field refuse one."""
    inputs = [leaf for leaf in jax.tree.leaves(ready) if is_traced(leaf) and _is_real(leaf)]
    if not inputs:
        return result
    if obstacle := _obstacle(ready):
        return _refusing(obstacle, result, inputs)
    function, space, sign = given.objective.function, ready.space, ready.ranking.sign
    point = jax.ShapeDtypeStruct((space.dim,), function.dtype)
    # A trace of its own keeps the rules of custom derivatives, and lists what is closed over.
    closed, _ = fresh_jaxpr(function.value, function.arrays, point, reads=function.reads)
    jaxpr, count, data = closed.jaxpr, len(closed.consts), [*closed.consts, *function.arrays]

    def value(data: list[Numbers], x: Array) -> Array:
        return sign * jax.core.eval_jaxpr(jaxpr, data[:count], *data[count:], x)[0].reshape(())

    def of_run(x: Array, fun: Numbers) -> tuple[Array, Numbers]:
        near = _NEAR * frozen(space).typical_units(x)
        limits = _Limits(space.floor[: space.dim], space.ceiling[: space.dim], near)
        x = _minimiser(value, x, data, limits)
        return x, sign * _minimum(value, sign * fun, x, data, limits)

    x, fun = (jax.vmap(of_run) if np.ndim(result.fun) else of_run)(result.x, result.fun)
    return _refusing(_ONLY_X_AND_FUN, result, inputs).replace(x=x, fun=fun)


def _obstacle(search: Search[Objective]) -> str | None:
    objective, space = search.objective, search.space
    smooth = all(isinstance(each, Scale) and not each.whole for each in space.layout.codings)
    obstacles = {
        "JAX cannot differentiate a HostObjective": objective.on_host,
        "integers and choices have no derivative": space.integer is not None or not smooth,
        "a front is no single minimum": search.ranking.shape,
        "a noisy function has no exact minimum": objective.noisy or objective.noise,
        "it follows bounds, but no constraints. Use a penalty": objective.constraints,
    }
    return next((reason for reason, applies in obstacles.items() if applies), None)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _minimiser(value: Value, x: Array, data: list[Numbers], limits: _Limits) -> Array:
    return x


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _minimum(value: Value, fun: Array, x: Array, data: list[Numbers], limits: _Limits) -> Array:
    return fun


def _rule(function: jax.custom_jvp) -> Callable[[Callable[..., Array]], None]:
    """Define a tangent, given the primals and the tangents. One that JAX cannot trace is refused."""

    def define(tangent: Callable[..., Array]) -> None:
        def rule(value: Value, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
            found = function(value, *primals)
            try:
                return found, tangent(value, found, *primals[-3:], *tangents[-2:])
            except (NotImplementedError, TypeError, ValueError) as error:
                reason = f"its derivative cannot be computed ({error!s:.200})"
                return found, _undefined(reason, tangents, found)

        function.defjvp(rule, symbolic_zeros=True)

    return define


@_rule(_minimiser)
def _(
    value: Value, x: Array, _: Array, data: PyTree, limits: _Limits, moves: PyTree, shifts: _Limits
) -> Array:
    if len(x) > MOST_VARIABLES:
        raise ValueError(f"x has {len(x):,} variables, and the limit is {MOST_VARIABLES:,}")

    def gradient(data: list[Numbers], x: Array) -> Array:
        return value_and_gradient(functools.partial(value, data), x)[1]

    slopes, hessian = gradient(data, x), jax.jacfwd(gradient, 1)(data, x)
    gaps, shift = _towards_bounds(x, slopes, limits, shifts)
    # A search ends near a bound rather than on it. Newton's step tells whether it would go on to it.
    held = (gaps <= limits.near) & ~(gaps * jnp.diagonal(hessian) > jnp.abs(slopes))
    held = (held & (slopes != 0)) | (limits.floor == limits.ceiling)
    changed, moving, tangents = _of_moving(lambda data: gradient(data, x), data, moves)
    pull = jax.jvp(changed, (moving,), (tangents,))[1]
    if shift is not None:
        pull += matmul(jnp.where(held[None], hessian, 0), shift)
    unit = jnp.eye(len(x), dtype=x.dtype)
    inverse = solved(jnp.where(held[None] | held[:, None], unit, hessian), unit)
    # At a kink, or far from convergence, the gradient is not zero, and the theorem does not hold.
    rests = jnp.all(jnp.abs(matmul(inverse, jnp.where(held, 0, slopes))) <= limits.near)
    move = -matmul(jnp.where(rests, inverse, 0), jnp.where(held, 0, pull))
    move = jnp.where(held, 0 if shift is None else shift, move)
    return jnp.where(rests, move, _undefined(None, tangents, x))


@_rule(_minimum)
def _(
    value: Value, _: Array, x: Array, data: PyTree, limits: _Limits, moves: PyTree, shifts: _Limits
) -> Array:
    changed, moving, tangents = _of_moving(lambda data: value(data, x), data, moves)
    pairs = zip(value_and_gradient(changed, moving)[1], tangents, strict=True)
    total = sum((jnp.sum(a * b).astype(x.dtype) for a, b in pairs), jnp.zeros((), x.dtype))
    slopes = value_and_gradient(functools.partial(value, data), x)[1]
    gaps, shift = _towards_bounds(x, slopes, limits, shifts)
    if shift is None:
        return total
    return total + jnp.sum(jnp.where(gaps <= limits.near, slopes, 0) * shift)


def _of_moving(
    function: Callable[[list[Numbers]], Array], data: list[Numbers], moves: PyTree
) -> tuple[Callable[[PyTree], Array], PyTree, PyTree]:
    """Restrict a function to the data that move. Zero times another's infinite slope would be NaN."""
    places = [k for k, move in enumerate(moves) if _moves(move)]

    def restricted(moving: PyTree) -> Array:
        given = dict(zip(places, moving, strict=True))
        return function([given.get(k, each) for k, each in enumerate(data)])

    return restricted, [data[k] for k in places], [moves[k] for k in places]


def _towards_bounds(
    x: Array, slopes: Array, limits: _Limits, shifts: _Limits
) -> tuple[Array, Array | None]:
    """Return how far each variable is from the bound that lies downhill, and how that moves."""
    gaps = jnp.where(slopes > 0, x - limits.floor, limits.ceiling - x)
    if not any(map(_moves, shifts[:2])):
        return gaps, None
    down, up = (each if _moves(each) else 0 for each in shifts[:2])
    return gaps, jnp.where(slopes > 0, down, up)


def _moves(tangent: PyTree) -> bool:
    return not isinstance(tangent, SymbolicZero) and _is_real(tangent)


def _is_real(leaf: PyTree) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)


def _refusing(reason: str, tree: T, inputs: list[Array]) -> T:
    return jax.tree.map(lambda a: _refuses(reason, a, inputs) if _is_real(a) else a, tree)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _refuses(reason: str, leaf: Array, inputs: list[Array]) -> Array:
    return leaf


@functools.partial(_refuses.defjvp, symbolic_zeros=True)
def _(reason: str, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    leaf = _refuses(reason, *primals)
    return leaf, _undefined(reason, tangents, leaf)


def _undefined(reason: str | None, tangents: PyTree, like: Array) -> Array:
    """Return a tangent that is NaN. If a gradient reaches it, that is an error; with no reason, NaN.

    An error at once would also meet a caller who stops the gradient, or uses another field or run.
    """
    sums = (jnp.sum(each).astype(like.dtype) for each in jax.tree.leaves(tangents) if _moves(each))
    total = jnp.broadcast_to(sum(sums, jnp.zeros((), like.dtype)), like.shape)
    return _undefined_p.bind(total, reason=reason)


def _forwards(tangent: Array, reason: str | None) -> Array:
    return jnp.full_like(tangent, jnp.nan)


def _backwards(cotangent: Array, _: object, reason: str | None) -> list[Array]:
    if reason is None:
        return [jnp.where(cotangent == 0, cotangent, jnp.nan)]
    raise TypeError(
        f"grad cannot go through this result of jaxgde.solve: {reason}. To treat the result as "
        "fixed, use jax.lax.stop_gradient(result.x)."
    )


_undefined_p = Primitive("jaxgde_no_derivative")
_undefined_p.def_impl(_forwards)
_undefined_p.def_abstract_eval(lambda tangent, reason: tangent)
mlir.register_lowering(_undefined_p, mlir.lower_fun(_forwards, multiple_results=False))
batching.defvectorized(_undefined_p)
ad.deflinear2(_undefined_p, _backwards)
