"""What a fit minimises, point by point. Each loss is a sum of squares near its minimum."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxgde.core.tree import Node, static
from jaxgde.core.types import Numbers

# Each is a function of a squared residual, as in SciPy's `least_squares`.
_ROBUST: dict[str, Callable[[Array], Array]] = {
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.maximum(z, 1)) - 1),
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}
LOSSES = ("linear", *_ROBUST, "poisson")


class Loss(Node):
    """A loss by its name, and the residual at which a robust one begins to discount a point."""

    name: str = static()
    scale: Numbers

    def terms(self, values: Array, y: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Return each point's cost, residual and weight. A point of no weight has zeros.

        Least squares with those residuals and weights has the same gradient as the costs.
        """
        values = jnp.where(weights > 0, values, y)
        if self.name == "poisson":  # the deviance, with Fisher's weights
            means = jnp.maximum(values, jnp.finfo(y.dtype).eps ** 2)
            costs = 2 * (values - y + y * jnp.log(jnp.where(y > 0, y / means, 1)))
            weights = weights / jnp.sqrt(means)
            return jnp.where(values >= 0, costs, jnp.inf), weights * (values - y), weights
        residuals = weights * (values - y)
        if self.name == "linear":
            return residuals**2, residuals, weights
        costs, slopes = _with_slope(_ROBUST[self.name], (residuals / self.scale) ** 2)
        return self.scale**2 * costs, jnp.sqrt(slopes) * residuals, jnp.sqrt(slopes) * weights

    def curvature(self, values: Array, y: Array, weights: Array) -> Array:
        """Return the weights from which the covariance follows. For a robust loss they are SciPy's."""
        if self.name not in _ROBUST:
            return self.terms(values, y, weights)[2]
        z = (jnp.where(weights > 0, weights * (values - y), 0) / self.scale) ** 2
        slopes, bends = _with_slope(lambda z: _with_slope(_ROBUST[self.name], z)[1], z)
        return weights * jnp.sqrt(jnp.maximum(slopes + 2 * bends * z, jnp.finfo(y.dtype).eps))


def _with_slope(function: Callable[[Array], Array], z: Array) -> tuple[Array, Array]:
    return jax.jvp(function, (z,), (jnp.ones_like(z),))
