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
    """An input or output of a `Mamdani` controller, with Gaussian fuzzy sets.

    The membership of x in a set is exp(-(x - centre)² / (2 deviation²)).

    Attributes:
        centres: The centre of each set.
        deviation: The standard deviation of every set.
        limits: The variable's least and greatest value. An output's centroid is taken between them.
    """

    centres: tuple[float, ...]
    deviation: float
    limits: tuple[float, float]

    def degrees(self, x: Array) -> list[Array]:
        """Compute how much a value belongs to each set.

        Args:
            x: The value, or an array of values.

        Returns:
            For each set, the membership from 0 to 1, shaped like `x`.
        """
        return [
            jnp.exp(-0.5 * jnp.square((x - centre) / self.deviation)) for centre in self.centres
        ]


@dataclasses.dataclass(frozen=True)
class Mamdani:
    """A Mamdani fuzzy controller, such as those with which `FADE` sets F and CR.

    A rule is as strong as the least of its inputs' memberships, and cuts its output set off at
    that height. The output is the centroid of the union of the cut sets.

    Attributes:
        inputs: The input variables.
        output: The output variable.
        rules: For each rule, the index of a set of every input, and then that of a set of the
            output.
    """

    inputs: tuple[Variable, ...]
    output: Variable
    rules: tuple[tuple[int, ...], ...]

    def __call__(self, *values: Array) -> Array:
        """Apply the rules.

        Args:
            *values: One number for each input.

        Returns:
            The output, a single number.
        """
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
