"""Sines and cosines that vectorise, where XLA's CPU back end calls the C library per element.

With eps the dtype's machine epsilon, the absolute error of `sinpi` and `cospi` is at most 6 eps
for every finite argument. That of `sin` and `cos` is at most (6 + |x|) eps, as if the argument
had been rounded twice more.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

_TAYLOR = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(11)]


def _near_zero(r: Array) -> Array:
    """Return sin(pi r) for |r| <= 1/2."""
    *lower, highest = _TAYLOR[: 7 if r.dtype == np.float32 else 11]
    square, total = r * r, jnp.full_like(r, highest)
    for coefficient in reversed(lower):
        total = total * square + coefficient
    return total * r


def sinpi(x: Array) -> Array:
    """Return sin(pi x)."""
    r = x - 2 * jnp.round(0.5 * x)
    return _near_zero(jnp.where(r > 0.5, 1 - r, jnp.where(r < -0.5, -1 - r, r)))


def cospi(x: Array) -> Array:
    """Return cos(pi x)."""
    half = 0.5 * x
    sine = _near_zero(half - jnp.round(half))
    return 1 - 2 * sine * sine


def sin(x: Array) -> Array:
    """Return sin(x)."""
    return sinpi(x * (1 / math.pi))


def cos(x: Array) -> Array:
    """Return cos(x)."""
    return cospi(x * (1 / math.pi))
