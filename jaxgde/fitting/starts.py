"""Good points from which to descend: the best of each block of a table of random ones.

Data sets that share their inputs and bounds share the model's values in that table. One matrix
product then scores it against them all.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core.each import row_of
from jaxgde.core.types import Numbers
from jaxgde.fitting.model import Case
from jaxgde_kernels.linear import matmul

# Around a start, the blocks take turns to spread by up to these powers of e.
_SPREADS = 0.3, 1.2, 4.0, 0.08, 2.0, 9.0, 0.6
# Where a range reaches zero, sizes are drawn from so many powers of e below its end.
_DEPTH = 9.0


class Table(NamedTuple):
    """Random numbers with axes of blocks, points and parameters, from which each case makes its points."""

    shares: Numbers
    signs: Numbers
    spread: Numbers  # of each block, around a start
    by_size: Numbers  # whether a parameter gives each power of ten the same attention
    near: Numbers  # whether a block stays around a start even within closed bounds

    @classmethod
    def drawn(cls, seed: int, first: int, shape: tuple[int, int, int], dtype: np.dtype) -> "Table":
        """Draw the blocks from number `first` on. They are the same for every data set."""
        generator, blocks = np.random.default_rng([seed, first]), first + np.arange(shape[0])
        shares, signs, kinds = generator.random((3, *shape)).astype(dtype)
        spread, blocks = np.take(_SPREADS, blocks, mode="wrap"), blocks[:, None, None]
        by_size = kinds < np.array([0, 0.5, 0, 0.5])[blocks % 4]
        return cls(shares, signs, spread[:, None, None].astype(dtype), by_size, blocks % 4 < 2)


def screened(cases: Case, rows: Array, table: Table) -> Array:
    """Return the best point of each block, for the data sets in some rows."""
    return jax.vmap(lambda row: _best(row_of(cases, row), table))(rows)


def _best(case: Case, table: Table) -> Array:
    points = _points(case, table)
    values = jax.vmap(case.values)(points.reshape(-1, points.shape[-1]))
    most = jnp.finfo(values.dtype).max ** 0.4
    values = jnp.where(jnp.abs(values) < most, values, most)
    weights = case.weights**2 / (case.y + 1 if case.loss.name == "poisson" else 1)
    weights = weights / jnp.max(weights)
    # The sums of squares, less that of the data.
    costs = matmul(values**2, weights) - 2 * matmul(values, weights * case.y)
    best = jnp.argmin(costs.reshape(points.shape[:2]), axis=1)
    return points[np.arange(len(points)), best]


def _points(case: Case, table: Table) -> Array:
    low, high, start, log = (a[None, None] for a in (case.lower, case.upper, case.start, case.log))
    shares, signs = table.shares, table.signs
    uniform = low + shares * (high - low)
    end = jnp.where(signs * (jnp.abs(low) + jnp.abs(high)) < jnp.abs(low), low, high)
    sized = jnp.where(low * high > 0, low * (high / low) ** shares, end * jnp.exp(-_DEPTH * shares))
    inside = jnp.where(table.by_size & ~log, sized, uniform)

    # Around a start, its distance from zero, or from a bound that excludes zero, is scaled.
    power = table.spread * (2 * shares - 1)
    anchor = jnp.where(jnp.isfinite(low) & (low > 0), low, jnp.where(high < 0, high, 0))
    size = jnp.where(
        start == anchor, jnp.exp(_DEPTH * (shares - 0.6)), jnp.abs(start - anchor) * jnp.exp(power)
    )
    flips = signs < jnp.where(start == anchor, 0.5, jnp.where(table.spread > 1, 0.15, 0))
    move = jnp.where((start < anchor) != flips, -size, size)
    move = jnp.where(low >= anchor, size, jnp.where(high <= anchor, -size, move))
    around = jnp.where(log, start + power, anchor + move)
    closed = jnp.isfinite(high - low)
    usable = table.near & (around >= low) & (around <= high)
    return jnp.where(closed & ~usable, inside, around).clip(low, high)
