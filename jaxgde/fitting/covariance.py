"""The covariance of a fit's parameters, and which of them it does not hold for."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core.each import row_of
from jaxgde.core.types import Numbers
from jaxgde.fitting.descent import Order
from jaxgde.fitting.model import Case


class Uncertainty(NamedTuple):
    """In coordinates, and for residuals of unit variance."""

    covariance: Numbers
    undetermined: Numbers
    on_bound: Numbers
    cost: Numbers  # computed anew, to check the descent's
    rounding: Numbers  # by how much the two may differ in any case


def uncertainty(cases: Case, order: Order) -> Uncertainty:
    """Invert the Gauss-Newton Hessian at a point, without forming it, which would lose half the digits."""
    case, point = row_of(cases, order.row), jnp.asarray(order.point)
    values, slopes = case.slopes(point)
    rows = jnp.stack(slopes) * case.loss.curvature(values, case.y, case.weights)[None]
    eps, norms = float(jnp.finfo(point.dtype).eps), jnp.sqrt(jnp.sum(rows**2, axis=1))
    scales, ridge = 1 / jnp.where(norms > 0, norms, 1), eps**0.7
    unit = jnp.eye(len(point), dtype=point.dtype)
    # With a tiny ridge, a direction that the data leave open gets a huge variance, and no other does.
    extended = jnp.hstack([rows * scales[:, None], ridge * unit])
    factor = _orthonormal(extended)[:, -len(point) :] / ridge
    inverse = jnp.sum(factor[:, :, None] * factor[:, None, :], axis=0)

    gaps, sides = jnp.minimum(point - case.lower, case.upper - point), case.sizes(point)
    costs, residuals, weights = case.loss.terms(values, case.y, case.weights)
    rounding = eps * jnp.sum((weights * case.y) ** 2)
    # On a bound means so near that the rest of the way would not show in the residuals.
    unseen = jnp.sqrt(1e-8 * jnp.mean(residuals**2) + rounding)
    return Uncertainty(
        covariance=inverse * scales[None] * scales[:, None],
        undetermined=~(jnp.diagonal(inverse) < 1 / eps),
        on_bound=(gaps <= 1e-4 * sides) & (gaps * norms <= unseen),
        cost=jnp.sum(costs),
        rounding=rounding,
    )


def _orthonormal(rows: Array) -> Array:
    """Apply modified Gram-Schmidt."""
    numbers = np.arange(len(rows), dtype=np.int32)[:, None]

    def sweep(k: Array, rows: Array) -> Array:
        row = lax.dynamic_index_in_dim(rows, k)
        row = row / jnp.sqrt(jnp.sum(row**2))
        reduced = rows - jnp.sum(rows * row, axis=1, keepdims=True) * row
        return jnp.where(numbers == k, row, jnp.where(numbers > k, reduced, rows))

    return lax.fori_loop(np.int32(0), np.int32(len(rows)), sweep, rows)
