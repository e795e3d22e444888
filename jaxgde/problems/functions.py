"""Classic test functions of one point."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde_kernels.fusion import sum_of
from jaxgde_kernels.trig import cos, cospi, sin, sinpi


def _index(x: Array) -> np.ndarray:
    return np.arange(1, len(x) + 1, dtype=x.dtype)


def sphere(x: Array) -> Array:
    return jnp.sum(x * x)


def schwefel_2_22(x: Array) -> Array:
    return jnp.sum(jnp.abs(x)) + jnp.prod(jnp.abs(x))


def schwefel_1_2(x: Array) -> Array:
    # Under vmap, a scan runs across the population in vectors; `cumsum` is several times slower.
    def add(sums: tuple[Array, Array], value: Array) -> tuple[tuple[Array, Array], None]:
        partial = sums[0] + value
        return (partial, sums[1] + partial * partial), None

    return lax.scan(add, (jnp.zeros_like(x[0]),) * 2, x, unroll=10)[0][1]


def schwefel_2_21(x: Array) -> Array:
    return jnp.max(jnp.abs(x))


def offset_sphere(x: Array) -> Array:
    return sphere(x + 0.5)


def step(x: Array) -> Array:
    return sphere(jnp.floor(x + 0.5))


def quartic(x: Array) -> Array:
    return jnp.sum(_index(x) * x**4)


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


def schwefel(x: Array) -> Array:
    # Beyond 500 the formula has deeper minima, which a shift or rotation would bring into the box.
    inside = jnp.clip(x, -500, 500)
    terms = 418.98288727243369 - inside * sin(jnp.sqrt(jnp.abs(inside)))
    return jnp.sum(terms + (x - inside) ** 2)


def rastrigin(x: Array) -> Array:
    return sum_of(lambda v: v * v - 10 * cospi(2 * v) + 10, x)


def ackley(x: Array) -> Array:
    distance, ripple = jnp.sqrt(jnp.mean(x * x)), jnp.mean(cospi(2 * x))
    return 20 * (1 - jnp.exp(-0.2 * distance)) + math.e * (1 - jnp.exp(ripple - 1))


def griewank(x: Array) -> Array:
    return sphere(x) / 4000 - jnp.prod(cos(x * _index(x) ** -0.5)) + 1


def _wall(x: Array, start: float) -> Array:
    return jnp.sum(100 * jnp.maximum(jnp.abs(x) - start, 0) ** 4)


def penalized_1(x: Array) -> Array:
    y = 1 + (x + 1) / 4
    ripple = 10 * sinpi(y) ** 2
    chain = jnp.sum((y[:-1] - 1) ** 2 * (1 + ripple[1:]))
    return math.pi / len(x) * (ripple[0] + chain + (y[-1] - 1) ** 2) + _wall(x, 10)


def penalized_2(x: Array) -> Array:
    ripple = sinpi(3 * x) ** 2
    chain = jnp.sum((x[:-1] - 1) ** 2 * (1 + ripple[1:]))
    last = (x[-1] - 1) ** 2 * (1 + sinpi(2 * x[-1]) ** 2)
    return 0.1 * (ripple[0] + chain + last) + _wall(x, 5)


def foxholes(x: Array) -> Array:
    grid = np.arange(-32, 33, 16, dtype=x.dtype)
    depth = np.arange(1, 26, dtype=x.dtype)
    holes = depth + (x[0] - np.tile(grid, 5)) ** 6 + (x[1] - np.repeat(grid, 5)) ** 6
    return 1 / (0.002 + jnp.sum(1 / holes))


def easom(x: Array) -> Array:
    return -jnp.prod(cos(x)) * jnp.exp(-sphere(x - math.pi))


def goldstein_price(x: Array) -> Array:
    a, b = x
    first = 19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2
    second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return (1 + (a + b + 1) ** 2 * first) * (30 + (2 * a - 3 * b) ** 2 * second)
