"""The basic functions from which the CEC and BBOB suites are built. Each is least at zero.

They are written for a rotated point. Under `vmap` a rotation puts the population on the last axis,
so these functions run across it in whole vectors, however few coordinates they have.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde_kernels.fusion import fence
from jaxgde_kernels.linear import matmul
from jaxgde_kernels.trig import cos, cospi, sin, sinpi


def ramp(z: Array, decades: float) -> np.ndarray:
    """Return factors that rise evenly from 1 to 10 ** decades."""
    return np.logspace(0, decades, len(z), dtype=z.dtype)


def power(base: Array, exponent: float | Array | np.ndarray) -> Array:
    """Return a positive power of what is positive, else 0. It is faster than `**` on a CPU."""
    positive = base > 0
    return jnp.where(positive, jnp.exp(exponent * jnp.log(jnp.where(positive, base, 1))), 0)


def total(terms: Array) -> Array:
    """Sum costly terms. Fused into the sum, a CPU would compute them one number at a time."""
    return jnp.sum(fence(terms))


def sphere(z: Array) -> Array:
    return jnp.sum(z * z)


def elliptic(z: Array) -> Array:
    return jnp.sum(ramp(z, 6) * z * z)


def bent_cigar(z: Array) -> Array:
    return z[0] ** 2 + 1e6 * sphere(z[1:])


def discus(z: Array) -> Array:
    return 1e6 * z[0] ** 2 + sphere(z[1:])


def zakharov(z: Array) -> Array:
    tilt = jnp.sum(np.arange(1, len(z) + 1, dtype=z.dtype) / 2 * z) ** 2
    return sphere(z) + tilt + tilt * tilt


def valleys(z: Array, following: Array) -> Array:
    """Return Rosenbrock's term for pairs of coordinates."""
    return 100 * (z * (z + 2) - following) ** 2 + z * z


def rosenbrock(z: Array) -> Array:
    return jnp.sum(valleys(z[:-1], z[1:]))


def ripples(z: Array) -> Array:
    """Return the periodic part of Rastrigin's terms."""
    return 20 * sinpi(z) ** 2


def rastrigin(z: Array) -> Array:
    return total(z * z + ripples(z))


def funnels(z: Array) -> Array:
    """Return the lower of Lunacek's two spheres."""
    depth = 1 - 1 / (2 * math.sqrt(len(z) + 20) - 8.2)
    apart = 2.5 + math.sqrt(5.25 / depth)
    return jnp.minimum(sphere(z), len(z) + depth * sphere(z + apart))


def schaffer_f7(z: Array) -> Array:
    squares = z[:-1] ** 2 + z[1:] ** 2
    root = power(squares, 0.05)
    return (total(root**5 * (1 + sin(50 * root**2) ** 2)) / (len(z) - 1)) ** 2


def schaffer_f6(z: Array) -> Array:
    squares = z * z + _following(z) ** 2
    return total(0.5 + (sin(jnp.sqrt(squares)) ** 2 - 0.5) / (1 + 0.001 * squares) ** 2)


def levy(z: Array) -> Array:
    u = z / 4
    chain = total(u[:-1] ** 2 * (1 + 10 * sinpi(u[:-1] + 1 / math.pi) ** 2))
    return sinpi(u[0]) ** 2 + chain + u[-1] ** 2 * (1 + sinpi(2 * u[-1]) ** 2)


def schwefel(z: Array) -> Array:
    moved = z + 420.9687462275036
    size = jnp.abs(moved)
    # Beyond 500 the function is folded back, and a parabola is added.
    folded = jnp.where(size > 500, 500 - (size - 500 * jnp.floor(size * 0.002)), size)
    wave = jnp.where(moved < 0, -folded, folded) * sin(jnp.sqrt(folded))
    return total(418.9828872724338 - wave + jnp.maximum(size - 500, 0) ** 2 * (1e-4 / len(z)))


def ackley(z: Array) -> Array:
    distance, ripple = jnp.sqrt(sphere(z) / len(z)), total(cospi(2 * z)) / len(z)
    return 20 * (1 - jnp.exp(-0.2 * distance)) + math.e * (1 - jnp.exp(ripple - 1))


def griewank(z: Array) -> Array:
    waves = cos(z * np.arange(1, len(z) + 1, dtype=z.dtype) ** -0.5)
    return sphere(z) / 4000 + 1 - jnp.prod(fence(waves))


def weierstrass(z: Array, terms: int = 21) -> Array:
    k = np.arange(0, terms, 3, dtype=z.dtype)[:, None]
    # The triple-angle formula gives two further terms from each sine.
    wave, waves = sinpi(3**k * z[None]) ** 2, jnp.zeros((), z.dtype)
    for further in range(3):
        waves += np.where(k + further < terms, 2 * 0.5 ** (k + further), 0) * wave
        wave *= (3 - 4 * wave) ** 2
    return total(waves)


def katsuura(z: Array) -> Array:
    n, roughness = len(z), jnp.zeros_like(z)
    for j in range(1, 33):
        roughness += jnp.abs(2.0**j * z - jnp.round(2.0**j * z)) * 0.5**j
    logs = total(jnp.log(1 + np.arange(1, n + 1, dtype=z.dtype) * roughness))
    return 10 / n**2 * (jnp.exp(10 / n**1.2 * logs) - 1)


def happy_cat(z: Array) -> Array:
    squares, plain = _sums_in_order(z - 1)
    return jnp.sqrt(jnp.sqrt(jnp.abs(squares - len(z)))) + (squares / 2 + plain) / len(z) + 0.5


def hgbat(z: Array) -> Array:
    squares, plain = _sums_in_order(z - 1)
    return jnp.sqrt(jnp.abs(squares**2 - plain**2)) + (squares / 2 + plain) / len(z) + 0.5


def griewank_rosenbrock(z: Array) -> Array:
    s = valleys(z, _following(z))
    return total(s * s / 4000 - cos(s) + 1)


def _sums_in_order(u: Array) -> tuple[Array, Array]:
    """Sum squares and coordinates whose totals nearly cancel, so that their rounding shows.

    A product with ones rounds more like the organisers' loops than `jnp.sum` does.
    """
    ones = np.ones(len(u), u.dtype)
    return matmul(ones, u * u), matmul(ones, u)


def _following(z: Array) -> Array:
    return jnp.concatenate([z[1:], z[:1]])
