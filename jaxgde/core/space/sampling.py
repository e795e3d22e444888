"""Ways to draw the first population, and later ones."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core import checks
from jaxgde.core.space import starts
from jaxgde.core.space.space import Space
from jaxgde_kernels.random import Random
from jaxgde_kernels.trial import uniform_points

STARTS = ("uniform", "sobol", "lhs")
# The shares of restarts without a box that look near the best point, and at other magnitudes.
_NEAR_BEST, _MAGNITUDES = 0.3, 0.4
_MOST_DECADES = 8
# The spread, in half of the restarts, of a variable whose size may say nothing of its scale.
_UNIT = 0.1


def sample(start: str, rng: Random, space: Space, count: int) -> Array:
    """Draw `count` rows: uniformly, from a Sobol sequence, or as a Latin hypercube."""
    if space.outer is not None and space.outer.whole:
        near = sample(start, rng, space.replace(outer=None), count)
        anywhere = uniform_points(rng, space.floor, space.ceiling, count)
        return jnp.where(np.arange(count)[:, None] % 2 == 0, near, anywhere)
    if start == "uniform":
        return uniform_points(rng, space.lower, space.upper, count)
    shape = (count, len(space.lower))
    if start == "lhs":
        cells, cell_count = jnp.argsort(rng.bits(shape), axis=0), count
    else:
        from scipy.stats import qmc

        checks.whole('With init="sobol", dim', space.dim, 1, qmc.Sobol.MAXDIM // 8 * 8)
        # A digital shift gives each run its own points and keeps the sequence's balance.
        cell_count = 2 ** math.ceil(math.log2(count))
        points = qmc.Sobol(shape[1], scramble=False).random(cell_count)[:count]
        cells = (points * cell_count).astype(np.int32) ^ rng.integers(cell_count, (1, shape[1]))
    unit = (cells.astype(rng.dtype) + rng.uniform(shape)) / cell_count
    lower, upper = space.lower[None], space.upper[None]
    return jnp.minimum(lower + unit * (upper - lower), upper)


def sample_again(rng: Random, space: Space, best: Array, count: int) -> tuple[Space, Array]:
    """Draw the rows of a restart. Without a box, also choose anew where they are drawn.

    That is around the best point or the start, from much narrower to much wider than at first. Or
    some variables get sizes from many decades, and a box of no width to show that.
    """
    if space.start is None or space.scale is None or space.outer is None:
        return space, sample("uniform", rng, space, count)
    kind, width, reach, base = rng.uniform((4,))
    scatters, shape = kind > 1 - _MAGNITUDES, (count, len(best))
    from_best = jnp.where(scatters, base < 0.5, kind < _NEAR_BEST)
    centre = jnp.where(from_best, best, space.start)
    scale = jnp.where(from_best, space.own_scale(best), space.scale)
    scale = jnp.where(~scatters & (base < 0.5) & starts.may_be_offsets(space.start), _UNIT, scale)
    factor = jnp.where(scatters, 1, 10 ** jnp.where(from_best, 2 * width - 1.5, 2.5 * width - 1))
    space = space.around(centre, factor * scale)
    plain = np.pad(~(space.layout.logarithmic | space.layout.choices), (0, len(best) - space.dim))
    chosen = scatters & plain & rng.chance(jnp.maximum(width, 1 / space.dim), best.shape)
    decades = (1 + (_MOST_DECADES - 1) * reach) * (2 * rng.uniform(shape) - 1)
    sizes = jnp.where(centre == 0, scale, centre)[None] * 10**decades
    flipped = rng.chance(jnp.where(centre == 0, 0.5, 0.15)[None], shape)
    scattered = jnp.where(flipped, -sizes, sizes).clip(space.floor[None], space.ceiling[None])
    rows = jnp.where(chosen[None], scattered, sample("uniform", rng, space, count))
    lower, upper = (jnp.where(chosen, centre, each) for each in (space.lower, space.upper))
    return space.replace(lower=lower, upper=upper), rows
