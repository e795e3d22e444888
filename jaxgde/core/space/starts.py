"""Starting points, and where a search without a box begins and begins again."""

import inspect
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core.space import tables
from jaxgde.core.space.layout import Layout
from jaxgde.core.tree import is_traced
from jaxgde.core.types import Numbers, PyTree

#: Uniform points within so many scales of a centre have a deviation of one scale.
REACH = math.sqrt(3)
# A variable's first spread as a share of its own size, and a weight's of its layer's.
_OF_VARIABLE, _OF_LAYER = 0.5, 0.4
_MOST_VARIABLES = 200
# A finite range says nothing about a variable's scale if it is so many times wider than that.
_HUGE = 1e4


def is_drawn(x0: PyTree) -> bool:
    """Tell whether `x0` is a function of a key. A model can be called too, but it holds arrays."""
    return callable(x0) and not any(hasattr(leaf, "dtype") for leaf in jax.tree.leaves(x0))


def example(x0: PyTree) -> PyTree:
    """Return `x0`; or, if it is a function, a start that shows the shapes and sizes of all."""
    if not is_drawn(x0):
        return x0
    try:
        inspect.signature(x0).bind(None)
    except TypeError:
        raise TypeError(f"x0={x0!r:.200} is a function, so it must take one JAX key.") from None
    except ValueError:  # it has no signature
        pass
    with jax.ensure_compile_time_eval():
        return x0(jax.random.key(0, impl="threefry2x32"))


def flat(layout: Layout, x0: PyTree) -> Numbers:
    """Return one starting point, or several, as rows."""
    points = layout.ravel("x0", tables.as_stack("x0", layout, x0), stacked=True)
    return points.reshape(-1, layout.dim)


def natural_scale(layout: Layout, start: Numbers) -> Numbers:
    """Return a first spread for each coordinate, from the sizes in a starting point."""
    xp = jnp if is_traced(start) else np
    parts = layout.parts(start)
    if has_matrices(layout) or layout.dim > _MOST_VARIABLES:
        overall = xp.sqrt(xp.mean(start * start))
        # A layer of zeros or of ones, such as a bias or a gain, says nothing of its own scale.
        sizes = [xp.where(xp.ptp(a) > 0, xp.sqrt(xp.mean(a * a)), overall) for a in parts if a.size]
        scale = _OF_LAYER * xp.repeat(xp.stack(sizes), np.array([a.size for a in parts if a.size]))
        if has_matrices(layout):  # a network learns best with one scale for all its layers
            scale = xp.full_like(scale, xp.exp(xp.mean(xp.log(xp.where(scale > 0, scale, 1)))))
    else:
        scale = _OF_VARIABLE * xp.abs(start)
    return xp.where((scale > 0) & ~layout.logarithmic, scale, 1)


def has_matrices(layout: Layout) -> bool:
    """Tell whether the variables look like a network's weights."""
    return any(shape is not None and len(shape) > 1 for shape in layout.shapes)


def are_huge(lower: Numbers, upper: Numbers, start: Numbers) -> Numbers:
    """Mark the ranges that stand for no bounds at all."""
    return upper - lower > _HUGE * np.maximum(np.abs(start), 1)


def may_be_offsets(start: Numbers) -> Numbers:
    """Mark the variables that are so large that, as in a date, only their last digits may matter."""
    return (start > _HUGE) | (start < -_HUGE)


def farthest(dtype: np.dtype) -> float:
    """Return the size beyond which no variable goes, so that its square is still finite."""
    return float(np.finfo(dtype).max) ** 0.5 / 16


def distance(row: Array, start: Array, scale: Array) -> Array:
    """Return how many scales a point lies from the start, along the farthest variable."""
    return jnp.max(jnp.abs(row - start) / jnp.maximum(scale, 1))
