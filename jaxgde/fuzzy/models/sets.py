"""Fuzzy sets of one input."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

#: How many numbers define a set: a centre and a width, or the corners from left to right.
SHAPES = {"triangular": 3, "trapezoidal": 4, "gaussian": 2}
_FAINT = 1e-6


def log_membership(shape: str, points: Array, x: Array) -> Array:
    """Return the log membership of x (sets, rows) in sets (sets, numbers).

    Outside a triangle or trapezoid it is not minus infinity but falls with the distance, so that
    the nearest rules still answer where none fires.
    """
    if shape == "gaussian":
        return -jnp.square(((x - points[:, :1]) / points[:, 1:]).clip(-1e15, 1e15))
    left, right = x - points[:, :1], points[:, -1:] - x
    rising = left / jnp.maximum(points[:, 1:2] - points[:, :1], _FAINT)
    falling = right / jnp.maximum(points[:, -1:] - points[:, -2:-1], _FAINT)
    degree = jnp.minimum(rising, falling).clip(_FAINT, 1)
    return jnp.log(degree) + 20 * jnp.minimum(left, right).clip(-1e15, 0)


def membership(shape: str, points: ArrayLike, x: ArrayLike) -> Array:
    """Return the membership (sets, rows) of the values x (rows,) in each set."""
    return jnp.exp(log_membership(shape, jnp.asarray(points), jnp.asarray(x)[None]))
