"""Losses of Gaussian rule systems, over rows in blocks.

A Gaussian rule's log strength is linear in (x², x), so the strengths and the consequents of a
whole population are two matrix products with features that are computed once. Rows are the minor
axis throughout, because the other axes are too short to fill a vector.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde_kernels.linear import matmul

_BLOCK_ROWS = 256
# Up to this many coefficients a member, one fused loop beats two thin matrix products.
_MOST_UNROLLED_TERMS = 160


class Rows(NamedTuple):
    """Data in blocks: each array is (blocks, features, rows). Padding rows have weight 0."""

    squares: Array
    basis: Array
    targets: Array
    weights: Array


def blocked(array: Any) -> Any:
    """Turn (rows, features) into zero-padded blocks. Similar row counts get the same shape."""
    rows = min(_BLOCK_ROWS, max(64, 1 << (len(array) - 1).bit_length()))
    padded = np.pad(array, ((0, -len(array) % rows), (0, 0)))
    return np.ascontiguousarray(padded.reshape(-1, rows, padded.shape[1]).transpose(0, 2, 1))


def make_rows(
    x: np.ndarray, basis: np.ndarray, targets: np.ndarray, weights: np.ndarray | None = None
) -> Rows:
    """Compute the features of inputs (rows, n), with their basis and targets (rows, outputs)."""
    ones = np.ones_like(x[:, :1])
    column = ones if weights is None else weights.astype(x.dtype)[:, None]
    return Rows(*map(blocked, (np.hstack([x * x, x, ones]), basis, targets, column)))


def strength_coefficients(centres: Array, widths: Array) -> Array:
    """Return the coefficients of the log strength on (x², x, 1), along the last axis."""
    curvature = 1 / (widths * widths)
    constant = jnp.sum(curvature * centres * centres, axis=-1, keepdims=True)
    return jnp.concatenate([-curvature, 2 * curvature * centres, -constant], axis=-1)


def population_mse(rows: Rows, centres: Array, widths: Array, weights: Array) -> Array:
    """Return each member's mean squared error.

    Centres and widths are (members, rules, n); weights are (members, rules, basis, outputs).
    """
    members, _, _, outputs = weights.shape
    premises = strength_coefficients(centres, widths).transpose(1, 0, 2)[:, None]
    consequents = weights.transpose(1, 3, 0, 2)
    unroll = members > 1 and (premises.size + consequents.size) // members <= _MOST_UNROLLED_TERMS

    def products(factors: Array, features: Array) -> list[Any]:
        """Multiply (rules, outputs, members, k) by (k, rows), and split the rules."""
        if not unroll:
            return list(matmul(factors, features))
        count = len(features)
        return [
            sum(rule[..., k, None] * features[k][None, None] for k in range(count))
            for rule in factors
        ]

    def add_block(total: Array, block: Rows) -> tuple[Array, None]:
        logs, local = products(premises, block.squares), products(consequents, block.basis)
        # Rules are unrolled: a reduction over so short an axis would not fuse or vectorise.
        largest = functools.reduce(lambda a, b: lax.select(a > b, a, b), logs)
        strengths = [jnp.exp(log - largest) for log in logs]
        output = sum(s * y for s, y in zip(strengths, local, strict=True)) / sum(strengths)
        errors = jnp.square(output - block.targets[:, None])
        return total + matmul(errors, block.weights[0]).sum(axis=0), None

    total, _ = lax.scan(add_block, jnp.zeros(members, weights.dtype), rows)
    return total / (outputs * jnp.sum(rows.weights))
