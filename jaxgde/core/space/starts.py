"""Where a search without a box begins, and begins again."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core.space.layout import Layout
from jaxgde.core.tree import is_traced
from jaxgde.core.types import Numbers

#: Uniform points within so many scales of a centre have a deviation of one scale.
REACH = math.sqrt(3)
# A variable's first spread as a share of its own size, and a weight's of its layer's.
_OF_VARIABLE, _OF_LAYER = 0.5, 0.4
_MOST_VARIABLES = 200
# A finite range says nothing about a variable's scale if it is so many times wider than that.
_HUGE = 1e4


def natural_scale(layout: Layout, start: Numbers) -> Numbers:
    """Return a first spread for each coordinate, from the sizes in a starting point."""
    xp = jnp if is_traced(start) else np
    parts = layout.parts(start)
    weights = layout.dim > _MOST_VARIABLES or any(part.ndim > 1 for part in parts)
    if weights:
        overall = xp.sqrt(xp.mean(start * start))
        sizes = [xp.full(part.size, xp.sqrt(xp.mean(part * part))) for part in parts if part.size]
        # A layer of zeros or of ones, such as a bias or a gain, says nothing of its own scale.
        tells = [xp.full(part.size, xp.ptp(part) > 0) for part in parts if part.size]
        scale = _OF_LAYER * xp.where(xp.concatenate(tells), xp.concatenate(sizes), overall)
    else:
        scale = _OF_VARIABLE * xp.abs(start)
    return xp.where((scale > 0) & ~layout.logarithmic, scale, 1)


def are_huge(lower: Numbers, upper: Numbers, start: Numbers) -> Numbers:
    """Mark the ranges that stand for no bounds at all."""
    return upper - lower > _HUGE * np.maximum(np.abs(start), 1)


def farthest(dtype: np.dtype) -> float:
    """Return the size beyond which no variable goes, so that its square is still finite."""
    return float(np.finfo(dtype).max) ** 0.5 / 16


def distance(row: Array, start: Array, scale: Array) -> Array:
    """Return how many scales a point lies from the start, along the farthest variable."""
    return jnp.max(jnp.abs(row - start) / jnp.maximum(scale, 1))
