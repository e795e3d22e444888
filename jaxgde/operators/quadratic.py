"""Quadratics that are fitted to scored points, and the steps to their lowest points."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde_kernels.fusion import fence
from jaxgde_kernels.linear import diagonal, matmul, solved

#: Above this many variables, a quadratic has no terms of its own for pairs of them.
MOST_PAIRED = 20
# The penalty on a pair's term, and those on simpler terms relative to it.
_RIDGE, _ON_SLOPES, _ON_BOWL, _ON_SQUARES = 0.002, 0.01, 0.01, 0.1


class Quadratic(NamedTuple):
    """A function of the steps from some centre."""

    level: Array
    slope: Array
    curvature: Array

    def at(self, steps: Array) -> Array:
        """Return its value at each row."""
        slopes = self.slope[None] + matmul(steps, self.curvature) / 2
        return self.level + jnp.sum(steps * slopes, axis=1)

    def around(self, step: Array) -> "Quadratic":
        """Return it as a function of the steps from there."""
        slope = self.slope + matmul(self.curvature, step)
        return Quadratic(self.at(step[None])[0], slope, self.curvature)

    def lowest(self, damping: Array, held: Array, at: Array) -> Array:
        """Return the step that minimises it, once `damping` is added to its curvature.

        The `held` variables stay `at` their steps. The step is NaN if there is no minimum.
        """
        matrix, free = self.curvature + damping, ~held
        right = jnp.where(held, at, -self.slope - matmul(matrix, jnp.where(held, at, 0)))
        matrix = jnp.where(free[:, None] & free[None], matrix, jnp.eye(len(at), dtype=at.dtype))
        return solved(matrix, right[:, None])[:, 0]


def term_count(dim: int) -> int:
    """Count the coefficients that `fitted` finds."""
    return 2 + 2 * dim + len(_pairs(dim)[0])


def fitted(
    steps: Array, whitening: Array, weights: Array, targets: Array, checked: int
) -> tuple[Quadratic, Array]:
    """Fit a quadratic to each column of `targets`, by weighted ridge regression.

    The simpler a term, the less it is penalised. So few points give a slope and a bowl that is round
    after `whitening`, more give each variable its own curvature, and still more give every pair one.

    Returns:
        The quadratics, stacked, and what each predicts for the first `checked` rows if that row is
            left out of the fit.
    """
    dim, dtype, (first, second) = steps.shape[1], steps.dtype, _pairs(steps.shape[1])
    limits = np.finfo(dtype)
    weights = weights / jnp.maximum(jnp.sum(weights), limits.tiny)
    white = matmul(steps, whitening)
    scale = jnp.sqrt(jnp.mean(matmul(weights, white * white)) + limits.eps)
    white, whitening = fence(white / scale), whitening / scale
    spreads = matmul(weights, steps * steps) + limits.eps
    bowl = jnp.sum(white * white, axis=1, keepdims=True)
    groups = [jnp.ones_like(bowl), white, bowl, steps * steps / spreads[None]]
    groups.append(white[:, first] * white[:, second])
    terms, widths = fence(jnp.hstack(groups)), [each.shape[1] for each in groups]
    ridge = _RIDGE * np.repeat([0, _ON_SLOPES, _ON_BOWL, _ON_SQUARES, 1], widths).astype(dtype)

    weighted = fence((terms * weights[:, None]).T)
    gram = matmul(weighted, terms)
    gram += jnp.diag(ridge + 100 * limits.eps * (1 + diagonal(gram)))
    found = solved(gram, jnp.hstack([matmul(weighted, targets), weighted[:, :checked]]))
    coefficients, pulls = jnp.split(found, [targets.shape[1]], axis=1)
    leverages = jnp.sum(terms[:checked] * pulls.T, axis=1, keepdims=True)
    residuals = targets[:checked] - matmul(terms[:checked], coefficients)
    left_out = targets[:checked] - residuals / jnp.maximum(1 - leverages, limits.eps)

    def quadratic(own: Array) -> Quadratic:
        level, slope, bowl, squares, pairs = jnp.split(own, np.cumsum(widths[:-1]))
        places = np.full((dim, dim), len(first))
        places[first, second] = np.arange(len(first))
        half = jnp.pad(pairs, (0, 1))[places] + jnp.eye(dim, dtype=dtype) * bowl[0]
        curvature = matmul(matmul(whitening, half + half.T), whitening.T)
        return Quadratic(
            level[0], matmul(whitening, slope), curvature + jnp.diag(2 * squares / spreads)
        )

    return jax.vmap(quadratic)(coefficients.T), left_out


def _pairs(dim: int) -> tuple[np.ndarray, np.ndarray]:
    return np.triu_indices(dim if dim <= MOST_PAIRED else 0)
