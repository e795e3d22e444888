"""Levenberg-Marquardt within bounds, from one start.

The damping follows Nielsen (1999), and is scaled as by Moré (1978). A bound that lies downhill adds
curvature, as in Coleman and Li (1996), so that steps approach it and do not cross it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core.each import row_of
from jaxgde.core.tree import choose
from jaxgde.core.types import Numbers, PyTree
from jaxgde.fitting.model import Case
from jaxgde_kernels.fusion import on_accelerator
from jaxgde_kernels.linear import gram, solved

#: An accelerator's host waits for it once in so many steps.
SCAN = 8
# A step goes at most this share of the way to a bound.
_TO_BOUND = 0.995
# Over so many neighbours, noise has more pattern than this once in twenty times.
_LAGS, _PATTERN = 3, 7.8
# On a plateau, a parameter's whole range would change the cost by less than this share.
_FLAT = 0.01


class Order(NamedTuple):
    """A descent to make."""

    row: Numbers  # its data set among the cases
    point: Numbers
    steps: Numbers  # at most


class Descent(NamedTuple):
    """Where one ended."""

    point: PyTree
    cost: Numbers
    converged: Numbers
    steps: Numbers
    doubtful: Numbers  # whether it is on a plateau, or its residuals do not look like noise


class _Linear(NamedTuple):
    """The cost at a point, with half of its gradient and of its Gauss-Newton Hessian."""

    point: Array
    cost: Array
    gradient: Array
    hessian: Array
    residuals: Array


class _State(NamedTuple):
    best: _Linear
    trial: Array
    promised: Array  # by how much the trial should lower the cost
    damping: Array
    growth: Array  # of the damping, if the trial fails
    scales: Array
    steps: Array
    converged: Array


def descend(cases: Case, order: Order, tolerance: Array, damping: Array) -> Descent:
    """Descend until a step promises less than a share `tolerance` of the cost."""
    case, point = row_of(cases, order.row), jnp.asarray(order.point)
    zero, count = jnp.zeros((), point.dtype), len(point)
    eps = float(jnp.finfo(point.dtype).eps)
    rounding = jnp.sum((eps * case.weights * case.y) ** 2)

    def going(state: _State) -> Array:
        lost = (state.steps > 0) & ~(state.best.cost < np.inf)
        return (state.steps < order.steps) & ~state.converged & ~lost

    def step(state: _State) -> _State:
        found = _linear(case, state.trial)
        better = found.cost < state.best.cost
        gain = (state.best.cost - found.cost) / state.promised
        eased = jnp.where(gain > 0, jnp.maximum(1 - (2 * gain - 1) ** 3, 0.1), 1)
        factor = jnp.where(better, jnp.where(state.steps > 0, eased, 1), state.growth)
        best, damping = (
            choose(better, found, state.best),
            jnp.maximum(state.damping * factor, eps / 100),
        )
        scales = jnp.maximum(state.scales / 2, jnp.diagonal(best.hessian))
        trial, promised, hoped = _trial(case, best, damping, scales)
        small = hoped <= tolerance * best.cost + rounding
        converged = small & (~better | (damping <= 100 * tolerance))
        growth = jnp.where(better, 2, 2 * state.growth)
        return _State(best, trial, promised, damping, growth, scales, state.steps + 1, converged)

    def scan(state: _State) -> _State:
        return lax.fori_loop(0, SCAN, lambda _, old: choose(going(old), step(old), old), state)

    blank = _Linear(
        point, zero + np.inf, 0 * point, jnp.zeros((count, count), point.dtype), 0 * case.y
    )
    first = _State(blank, point, zero, damping, zero + 2, 0 * point, jnp.int32(0), jnp.bool_(False))
    last = lax.while_loop(going, scan if on_accelerator() else step, first)
    best, sizes = last.best, case.sizes(last.best.point)
    flat = jnp.any((jnp.diagonal(best.hessian) * sizes**2 < _FLAT * best.cost) & (sizes > 0))
    doubtful = (flat | (_pattern(case, best.residuals) > _PATTERN)) & (best.cost > 1e4 * rounding)
    return Descent(best.point, best.cost, last.converged, last.steps, doubtful)


def _linear(case: Case, point: Array) -> _Linear:
    values, slopes = case.slopes(point)
    costs, residuals, weights = case.loss.terms(values, case.y, case.weights)
    products = gram([*(row * weights for row in slopes), residuals])
    cost = products[-1, -1] if case.loss.name == "linear" else jnp.sum(costs)
    return _Linear(point, cost, products[-1, :-1], products[:-1, :-1], residuals)


def _trial(case: Case, at: _Linear, damping: Array, scales: Array) -> tuple[Array, Array, Array]:
    """Return the next point, the gain that it promises, and that of a step which no bound cuts short."""
    point, gradient, tiny = at.point, at.gradient, jnp.finfo(at.point.dtype).tiny ** 0.4
    below, above = case.lower - point, case.upper - point
    barrier = jnp.abs(gradient) / jnp.maximum(jnp.where(gradient > 0, -below, above), tiny)
    # A parameter that hardly matters here would otherwise be thrown far out of its range.
    scales = jnp.maximum(scales, at.cost / jnp.maximum(above - below, tiny) ** 2)
    added = jnp.maximum(barrier + damping * scales, tiny**2)
    step = -solved(at.hessian + jnp.diag(added), gradient[:, None])[:, 0]
    kept = jnp.clip(step, _TO_BOUND * below, _TO_BOUND * above)
    promised = -jnp.sum(kept * (2 * gradient + jnp.sum(at.hessian * kept[None], axis=1)))
    return point + kept, promised, -2 * jnp.sum(step * gradient)


def _pattern(case: Case, residuals: Array) -> Array:
    """Return the statistic of Box and Pierce (1970), for residuals in the order of their inputs."""
    ordered = jnp.pad(residuals[case.order], (0, _LAGS))
    sums = jnp.stack(
        [jnp.sum(ordered[:-_LAGS] * ordered[k : len(residuals) + k]) for k in range(_LAGS + 1)]
    )
    return jnp.sum(case.weights > 0).astype(sums.dtype) * jnp.sum((sums[1:] / sums[0]) ** 2)
