"""Three constrained engineering designs, with their best known values."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core.space import Box
from jaxgde.problems.problem import Problem

_PLATE = 0.0625  # inches: the vessel's thicknesses are whole multiples of this


def _beam_cost(x: Array) -> Array:
    weld, length, height, width = x
    return 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)


def _beam_limits(x: Array) -> Array:
    weld, length, height, width = x
    load, span, young, shear_modulus = 6000, 14, 30e6, 12e6
    direct = load / (math.sqrt(2) * weld * length)
    radius = jnp.hypot(length / 2, (weld + height) / 2)
    inertia = 2 * math.sqrt(2) * weld * length * (length**2 / 12 + ((weld + height) / 2) ** 2)
    torsion = load * (span + length / 2) * radius / inertia
    shear = jnp.sqrt(direct**2 + direct * torsion * length / radius + torsion**2)
    buckling = 4.013 * young * height * width**3 / (6 * span**2)
    buckling *= 1 - height / (2 * span) * math.sqrt(young / (4 * shear_modulus))
    ratios = [
        shear / 13_600,
        6 * load * span / (width * height**2) / 30_000,
        weld / width,
        (0.10471 * weld**2 + 0.04811 * height * width * (14 + length)) / 5,
        0.125 / weld,
        4 * load * span**3 / (young * height**3 * width) / 0.25,
        load / buckling,
    ]
    return jnp.stack(ratios) - 1


def _vessel_cost(x: Array) -> Array:
    shell, head, radius, length = _PLATE * x[0], _PLATE * x[1], x[2], x[3]
    material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return material + 3.1661 * shell**2 * length + 19.84 * shell**2 * radius


def _vessel_limits(x: Array) -> Array:
    shell, head, radius, length = _PLATE * x[0], _PLATE * x[1], x[2], x[3]
    volume = math.pi * radius**2 * (length + 4 / 3 * radius)
    return jnp.stack([0.0193 * radius - shell, 0.00954 * radius - head, 1 - volume / 1_296_000])


def _spring_weight(x: Array) -> Array:
    wire, coil, turns = x
    return (turns + 2) * coil * wire**2


def _spring_limits(x: Array) -> Array:
    wire, coil, turns = x
    stress = (4 * coil**2 - wire * coil) / (12_566 * (coil * wire**3 - wire**4)) + 1 / (
        5108 * wire**2
    )
    deflection, surge = coil**3 * turns / (71_785 * wire**4), 140.45 * wire / (coil**2 * turns)
    return jnp.stack([1 - deflection, stress - 1, 1 - surge, (wire + coil) / 1.5 - 1])


DESIGNS = {
    "welded-beam": (_beam_cost, _beam_limits, Box([0.1] * 4, [2, 10, 10, 2]), 1.724852308597),
    "pressure-vessel": (
        _vessel_cost,
        _vessel_limits,
        Box([1, 1, 10, 10], [99, 99, 200, 200], np.array([True, True, False, False])),
        6059.714335048,
    ),
    "tension-spring": (
        _spring_weight,
        _spring_limits,
        Box([0.05, 0.25, 2], [2, 1.3, 15]),
        0.012665232788,
    ),
}


def design(name: str, dim: int | None = None) -> Problem:
    """Build a design problem."""
    cost, limits, box, best = DESIGNS[name]
    if dim not in (None, len(box.lower)):
        raise ValueError(f"dim={dim}: {name} exists only for dim={len(box.lower)}.")
    bounds = box.replace(lower=np.array(box.lower, float), upper=np.array(box.upper, float))
    return Problem(name, cost, bounds, best, constraints=limits)
