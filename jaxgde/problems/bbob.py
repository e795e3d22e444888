"""The 24 noiseless BBOB functions (Hansen et al. 2009), in COCO's numbered instances."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core import checks
from jaxgde.core.types import Numbers
from jaxgde.problems import basic as b
from jaxgde.problems import bbob_instances as draw
from jaxgde.problems.problem import Benchmark, Problem
from jaxgde_kernels.linear import matmul
from jaxgde_kernels.trig import cos, sin

NAMES = [f"bbob-f{number}" for number in range(1, 25)]
_SCHWEFEL = 4.2096874637
# The weight of the penalty for leaving the box.
_PENALTIES = {4: 100, 7: 1, 17: 10, 18: 10, 21: 1, 22: 1, 23: 1, 24: 1e4}


class _Instance(NamedTuple):
    x_opt: Numbers
    optimum: Numbers | float
    R: Numbers  # the two rotations; empty where unused
    Q: Numbers
    peaks: tuple[Numbers, Numbers] | None


def _oscillated(z: Array) -> Array:
    log = jnp.log(jnp.where(z == 0, 1, jnp.abs(z)))
    waves = sin(jnp.where(z > 0, 10, 5.5) * log) + sin(jnp.where(z > 0, 7.9, 3.1) * log)
    return z * jnp.exp(0.049 * waves)


def _skewed(z: Array, beta: float) -> Array:
    positive = jnp.where(z > 0, z, 1)
    rise = np.linspace(0, beta, len(z), dtype=z.dtype) * jnp.sqrt(positive)
    return z * b.power(positive, rise)


def _stretched(z: Array, condition: float) -> Array:
    return b.ramp(z, math.log10(condition) / 2) * z


def _mixed(z: Array, i: _Instance, condition: float) -> Array:
    return matmul(i.R, _stretched(matmul(i.Q, z), condition))


def _bueche_rastrigin(y: Array, i: _Instance) -> Array:
    z = _stretched(_oscillated(y), 10)
    return b.rastrigin(jnp.where((z > 0) & (np.arange(len(z)) % 2 == 0), 10 * z, z))


def _sector(y: Array, i: _Instance) -> Array:
    z = _mixed(y, i, 10)
    return b.power(_oscillated(b.sphere(jnp.where(z * i.x_opt > 0, 100 * z, z))), 0.9)


def _steps(y: Array, i: _Instance) -> Array:
    z = _stretched(matmul(i.Q, y), 10)
    rounded = jnp.where(jnp.abs(z) > 0.5, jnp.floor(z + 0.5), jnp.floor(10 * z + 0.5) / 10)
    # The definition tilts the central plateau by |z[0]| / 1e5. In ioh it is flat.
    return 0.1 * b.sphere(_stretched(matmul(i.R, rounded), 100))


def _zoom(dim: int) -> float:
    return max(1, math.sqrt(dim) / 8)


def _ridge(y: Array, i: _Instance) -> Array:
    # Above 40 variables, ioh gives the ridge one direction for every 40 or part of them.
    z, along = _mixed(y, i, 10), math.ceil(len(y) / 40)
    return b.sphere(z[:along]) / along + 100 * jnp.sqrt(b.sphere(z[along:]) / along)


def _powers(y: Array, i: _Instance) -> Array:
    return jnp.sqrt(
        jnp.sum(b.power(jnp.abs(matmul(i.R, y)), np.linspace(2, 6, len(y), dtype=y.dtype)))
    )


def _weierstrass(y: Array, i: _Instance) -> Array:
    return 10 * (b.weierstrass(_mixed(_oscillated(matmul(i.R, y)), i, 0.01), 12) / len(y)) ** 3


def _schaffer(y: Array, i: _Instance, condition: float) -> Array:
    return b.schaffer_f7(_stretched(matmul(i.Q, _skewed(matmul(i.R, y), 0.5)), condition))


def _griewank_rosenbrock(y: Array, i: _Instance) -> Array:
    z = _zoom(len(y)) * matmul(i.Q, y)
    s = b.valleys(z[:-1], z[1:])
    return 10 / len(s) * jnp.sum(s / 4000 - cos(s) + 1)


def _schwefel(y: Array, i: _Instance) -> Array:
    u = 2 * jnp.sign(i.x_opt) * y
    z = 100 * (_stretched(u + 0.25 * jnp.pad(u[:-1], (1, 0)), 10) + _SCHWEFEL)
    waves = jnp.mean(418.9828872724339 - z * sin(jnp.sqrt(jnp.abs(z))))
    return 0.01 * (waves + jnp.sum(jnp.maximum(jnp.abs(z) - 500, 0) ** 2))


def _gallagher(y: Array, i: _Instance) -> Array:
    assert i.peaks is not None
    (places, weights), z = i.peaks, matmul(i.Q, y)
    # Expanded into two products. The highest peak is at zero, so it loses no digits by that.
    squares = matmul(weights, z * z) - matmul(2 * weights * places, z)
    squares += jnp.sum(weights * places**2, axis=1)
    heights = np.r_[10, np.linspace(1.1, 9.1, len(places) - 1)].astype(y.dtype)
    return _oscillated(10 - jnp.max(heights * jnp.exp(-squares / (2 * len(y))))) ** 2


def _lunacek(y: Array, i: _Instance) -> Array:
    z = 2 * jnp.sign(i.x_opt) * y
    return b.funnels(z) + jnp.sum(b.ripples(_mixed(z, i, 100)))


# Each is a function of the point's offset from the optimum.
_FUNCTIONS: dict[int, Callable[[Array, _Instance], Array]] = {
    1: lambda y, i: jnp.sum(y * y),
    2: lambda y, i: b.elliptic(_oscillated(y)),
    3: lambda y, i: b.rastrigin(_stretched(_skewed(_oscillated(y), 0.2), 10)),
    4: _bueche_rastrigin,
    5: lambda y, i: jnp.sum(b.ramp(y, 1) * jnp.maximum(-jnp.sign(i.x_opt) * y, 0)),
    6: _sector,
    7: _steps,
    8: lambda y, i: b.rosenbrock(_zoom(len(y)) * y),
    9: lambda y, i: b.rosenbrock(_zoom(len(y)) * matmul(i.Q, y)),
    10: lambda y, i: b.elliptic(_oscillated(matmul(i.R, y))),
    11: lambda y, i: b.discus(_oscillated(matmul(i.R, y))),
    12: lambda y, i: b.bent_cigar(matmul(i.R, _skewed(matmul(i.R, y), 0.5))),
    13: _ridge,
    14: _powers,
    15: lambda y, i: b.rastrigin(_mixed(_skewed(_oscillated(matmul(i.R, y)), 0.2), i, 10)),
    16: _weierstrass,
    17: lambda y, i: _schaffer(y, i, 10),
    18: lambda y, i: _schaffer(y, i, 1000),
    19: _griewank_rosenbrock,
    20: _schwefel,
    21: _gallagher,
    22: _gallagher,
    23: lambda y, i: b.katsuura(_mixed(y, i, 100)),
    24: _lunacek,
}


@dataclasses.dataclass(frozen=True)
class _Function:
    """The instance is data, so all of a function's instances share a compilation."""

    number: int

    def __call__(self, x: Array, instance: _Instance) -> Array:
        instance = jax.tree.map(lambda leaf: jnp.asarray(leaf, x.dtype), instance)
        value = _FUNCTIONS[self.number](x - instance.x_opt, instance)
        if weight := (10 / len(x) if self.number == 16 else _PENALTIES.get(self.number)):
            value += weight * jnp.sum(jnp.maximum(jnp.abs(x) - 5, 0) ** 2)
        return value + instance.optimum


def _instance(number: int, dim: int, instance: int) -> _Instance:
    seed = {4: 3, 18: 17}.get(number, number) + 10_000 * instance
    x_opt, peaks = draw.location(dim, seed + 10**6 * (number == 12)), None
    R = (
        draw.rotation(dim, seed + 10**6)
        if number in (6, 7, *range(10, 19), 23, 24)
        else np.empty(0)
    )
    Q = np.empty(0) if number in (*range(1, 6), 8, 10, 11, 12, 14, 20) else draw.rotation(dim, seed)
    match number:
        case 4:
            x_opt[::2] = np.abs(x_opt[::2])
        case 5:
            x_opt = 5 * np.sign(x_opt)
        case 8:
            x_opt *= 0.75
        case 9 | 19:
            x_opt = Q.sum(axis=0) / (2 * _zoom(dim))
        case 20:
            x_opt = np.where(draw.uniform(dim, seed) < 0.5, -0.5, 0.5) * _SCHWEFEL
        case 21 | 22:
            places, weights = draw.peaks(101 if number == 21 else 21, dim, seed)
            x_opt, peaks = places[0], ((places - places[0]) @ Q.T, weights)
        case 24:
            x_opt = np.where(draw.normal(dim, seed) < 0, -1.25, 1.25)
    return _Instance(x_opt, draw.level(seed), R, Q, peaks)


def bbob(name: str, dim: int | None = None, instance: int = 1) -> Problem:
    """Build a BBOB problem."""
    number = NAMES.index(name) + 1
    dim = checks.whole("dim", 10 if dim is None else dim, 2, 1000)
    instance = checks.whole("instance", instance, 1, 10**6)
    drawn = _instance(number, dim, instance)
    return Problem(
        name if instance == 1 else f"{name}-i{instance}",
        _Function(number),
        [(-5, 5)] * dim,
        float(drawn.optimum),
        drawn.x_opt,
        (drawn,),
        benchmark=Benchmark("bbob", number, instance, floor=1e-8),
    )
