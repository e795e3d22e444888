"""The weights of an FLFS by ridge regression, and the score of the premises that this leaves."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxgde.core.tree import Node
from jaxgde_kernels.fuzzy import Rows, normal_equations, strength_coefficients
from jaxgde_kernels.linear import matmul

_CENTRES, _WIDTHS = (-0.5, 1.5), (0.05, 10.0)
# The prior of the premises, in the unit box.
_CENTRE_DEVIATION = 0.3
_TYPICAL_WIDTH = 1.0
_LOG_WIDTH_DEVIATION = 0.4
_LINEAR_RIDGE = 1e-4
_LARGEST_RIDGE = 1e4


class Evidence(Node):
    """Minus twice the log posterior of premises and ridges, per row, with the weights solved out.

    A rule's weights are those of one global model plus a deviation of its own. One ridge shrinks
    the deviations, and another the global model's sines and cosines. Large ridges therefore leave
    a linear regression, not zero. Unlike the training error, the evidence charges for flexibility.

    A vector holds the centres, the log widths, and the logarithms of the two ridges.
    """

    rows: Rows
    active: Any  # 1 for a rule in use; spare rules let one compilation serve several counts

    def population(self, vectors: Array) -> Array:
        """Return the score of each row of `vectors`."""
        return lax.map(lambda vector: self.solve(vector, jnp.ones(2, vector.dtype))[0], vectors)

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the limits of a vector. Below the smallest ridge, rounding would break the solve."""
        size, weights = len(self.active) * (self.rows.squares.shape[1] // 2), self.rows.weights
        ridges = 30 * weights.size * float(np.finfo(weights.dtype).eps), _LARGEST_RIDGE
        lower, upper = np.repeat([_CENTRES, np.log(_WIDTHS), np.log(ridges)], [size, size, 2], 0).T
        return lower, upper

    def solve(self, vector: Array, factors: Array) -> tuple[Array, Array]:
        """Return the score, and a table of each rule's centres, widths and weights.

        `factors` multiply the two ridges.
        """
        centres, log_widths = vector[:-2].reshape(2, len(self.active), -1)
        widths, count = jnp.exp(log_widths), jnp.sum(self.rows.weights)
        coefficients = strength_coefficients(centres, widths)
        coefficients = coefficients.at[:, -1].add(-1e30 * (1 - self.active))
        moments = normal_equations(self.rows, coefficients)
        penalty, log_prior = self._penalty(*jnp.exp(vector[-2:]) * factors)
        weights, residual, log_determinant = _ridge(moments, penalty)
        away = jnp.square((centres - 0.5) / _CENTRE_DEVIATION)
        away += jnp.square((log_widths - math.log(_TYPICAL_WIDTH)) / _LOG_WIDTH_DEVIATION)
        cost = len(residual) * (log_determinant - log_prior) + jnp.sum(self.active[:, None] * away)
        table = jnp.concatenate([centres, widths, weights.reshape(len(centres), -1)], axis=1)
        return jnp.sum(jnp.log(residual / count)) + cost / count, table

    def _penalty(self, local: Array, shared: Array) -> tuple[Array, Array]:
        """Return the ridge matrix of the weights, and the logarithm of its determinant."""
        basis, rules, used = self.rows.basis.shape[1], len(self.active), jnp.sum(self.active)
        linear = np.arange(basis) <= self.rows.squares.shape[1] // 2
        # With a global weight of ridge g and deviations of ridge d, the rules' mean weight has
        # ridge 1 / (used / g + 1 / d), and what is left of their weights has ridge d.
        mean = 1 / (
            used / jnp.where(linear, jnp.minimum(_LINEAR_RIDGE, shared), shared) + 1 / local
        )
        averaging = jnp.outer(self.active, self.active) / used
        rest = local * (jnp.eye(rules, dtype=local.dtype) - averaging)
        penalty = jnp.kron(rest, jnp.eye(basis, dtype=local.dtype)) + jnp.kron(
            averaging, jnp.diag(mean)
        )
        return penalty, basis * (rules - 1) * jnp.log(local) + jnp.sum(jnp.log(mean))


@jax.custom_vjp
def _ridge(moments: Array, penalty: Array) -> tuple[Array, Array, Array]:
    """Return the weights, the penalised residuals and the system's log determinant.

    The last two have closed-form gradients, far cheaper than that of a Cholesky factorisation.
    The weights have none.
    """
    return _ridge_forward(moments, penalty)[0]


def _ridge_forward(moments: Array, penalty: Array) -> tuple[Any, Any]:
    size = len(penalty)
    cholesky = lax.linalg.cholesky(moments[:size, :size] + penalty, symmetrize_input=False)
    weights, total = cho_solve((cholesky, True), moments[:size, size:]), jnp.diag(moments)[size:]
    floor = 100 * float(np.finfo(total.dtype).eps) * (total + 1)
    residual = jnp.abs(total - jnp.sum(weights * moments[:size, size:], axis=0)) + floor
    return (weights, residual, 2 * jnp.sum(jnp.log(jnp.diag(cholesky)))), (cholesky, weights)


def _ridge_backward(saved: Any, cotangents: Any) -> tuple[Array, Array]:
    (cholesky, weights), (_, of_residual, of_determinant) = saved, cotangents
    size, outputs = weights.shape
    inverse = cho_solve((cholesky, True), jnp.eye(size, dtype=weights.dtype))
    stacked = jnp.concatenate([weights, -jnp.eye(outputs, dtype=weights.dtype)])
    moments = matmul(stacked * of_residual[None], stacked.T) + jnp.pad(
        of_determinant * inverse, (0, outputs)
    )
    return moments, moments[:size, :size]


_ridge.defvjp(_ridge_forward, _ridge_backward)
