"""A Mamdani controller with Gaussian sets."""

import dataclasses
import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde_kernels.fusion import sums

_GRID_POINTS = 200


@dataclasses.dataclass(frozen=True)
class Variable:
    """Gaussian sets exp(-(x - centre)² / (2 deviation²)) over a range."""

    centres: tuple[float, ...]
    deviation: float
    limits: tuple[float, float]

    def degrees(self, x: Array) -> list[Array]:
        """Return the membership of x in each set."""
        return [
            jnp.exp(-0.5 * jnp.square((x - centre) / self.deviation)) for centre in self.centres
        ]


@dataclasses.dataclass(frozen=True)
class Mamdani:
    """Min-max inference, defuzzified by the centroid of the clipped output sets.

    Attributes:
        inputs: The input variables.
        output: The output variable.
        rules: For each rule, the number of a set for every input, and then for the output.
    """

    inputs: tuple[Variable, ...]
    output: Variable
    rules: tuple[tuple[int, ...], ...]

    def __call__(self, *values: Array) -> Array:
        """Return the crisp output for one value per input."""
        degrees = [each.degrees(value) for each, value in zip(self.inputs, values, strict=True)]
        levels = [jnp.zeros_like(degrees[0][0])] * len(self.output.centres)
        for *premise, conclusion in self.rules:
            strength = functools.reduce(jnp.minimum, map(list.__getitem__, degrees, premise))
            levels[conclusion] = jnp.maximum(levels[conclusion], strength)
        edges = np.linspace(*self.output.limits, _GRID_POINTS + 1, dtype=levels[0].dtype)
        grid = jnp.asarray((edges[1:] + edges[:-1]) / 2)
        clipped = map(jnp.minimum, lax.optimization_barrier(levels), self.output.degrees(grid))
        shape = functools.reduce(jnp.maximum, clipped)
        moment, area = sums(shape * grid, shape)
        return moment / area
