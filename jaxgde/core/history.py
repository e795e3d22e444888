"""A run's log: its best value and adapted parameters on a grid, and when it reached each level."""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core.base_algorithm import BaseAlgorithm
from jaxgde.core.state import Budget
from jaxgde.core.types import Numbers

HISTORY_POINTS = 512


class Entry(NamedTuple):
    """What one step adds to the log. The entries of a scan are stacked."""

    nfev: Array
    score: Array  # the best so far
    row: Array  # the value that it stands for, and then the algorithm's paths


class Grid(NamedTuple):
    """The evaluations at the history's first point, between two points, and at the last."""

    first: int
    stride: Array
    last: Array

    @classmethod
    def of(cls, algorithm: BaseAlgorithm, budget: Budget, xp: ModuleType, uneven: bool) -> "Grid":
        """Spread at most `HISTORY_POINTS` over a budget, whole generations apart.

        In an `uneven` search some trials cost nothing, so it may end at any count.
        """
        size, schedule = algorithm.first_cost, algorithm.loop_schedule()
        evaluations = budget.evaluations
        generations = budget.generations.astype(evaluations.dtype)
        last = xp.minimum(evaluations // size, generations + 1) * size
        if schedule.shrinks or schedule.one_by_one or uneven:
            last = xp.where(evaluations // size > generations, last, evaluations)
        stride = size * xp.maximum(1, -((size - last) // (size * (HISTORY_POINTS - 1))))
        return cls(size, stride, last)

    @property
    def length(self) -> int:
        """How many points a concrete grid has."""
        return int(-((self.first - self.last) // self.stride)) + 1

    def counts(self) -> Array:
        """Return the evaluations at every point."""
        points = lax.iota(self.last.dtype, HISTORY_POINTS)
        return jnp.minimum(self.first + points * self.stride, self.last)

    def point(self, nfev: Array) -> Array:
        """Return the first point with at least so many evaluations."""
        past = jnp.maximum(nfev - self.first + self.stride - 1, 0)
        return jnp.minimum(
            lax.div(past, jnp.broadcast_to(self.stride, past.shape)), HISTORY_POINTS - 1
        )


def written(history: Array, grid: Grid, entry: Entry) -> Array:
    """Write one entry at its point."""
    return lax.dynamic_update_index_in_dim(history, entry.row, grid.point(entry.nfev), 0)


def written_all(history: Array, grid: Grid, entries: Entry, nfev: Array) -> Array:
    """Write the entries of a scan that began at `nfev`. Those of a resting run do not count."""
    moved = entries.nfev > jnp.concatenate([nfev[None], entries.nfev[:-1]])
    points = jnp.where(moved, grid.point(entries.nfev), HISTORY_POINTS)
    # A GPU applies a scatter's repeats in any order, which does not matter to a maximum.
    numbers, none = lax.iota(np.int32, len(points)), jnp.full(HISTORY_POINTS, -1, np.int32)
    last = none.at[points].max(numbers, mode="drop")
    return jnp.where((last >= 0)[:, None], entries.row[jnp.maximum(last, 0)], history)


def reached(hits: Array, levels: Numbers, entries: Entry) -> Array:
    """Note the evaluations at which one or more entries first reached each level."""
    met = entries.score.reshape(-1, 1) <= levels[None]
    never = np.iinfo(hits.dtype).max
    first = jnp.min(jnp.where(met, entries.nfev.reshape(-1, 1), never), axis=0)
    return jnp.where((hits == 0) & (first < never), first, hits)


def recorded(scores: Array, marks: Array, entries: Entry) -> Array:
    """Note the best score of the steps that end within each number of evaluations."""
    within = entries.nfev.reshape(-1, 1) <= marks[None]
    return jnp.minimum(scores, jnp.min(jnp.where(within, entries.score.reshape(-1, 1), jnp.inf), 0))


def regridded(history: np.ndarray, old: Grid, new: Grid) -> np.ndarray:
    """Move the points of some runs to the grid of a larger budget."""
    moved = np.full_like(history, np.nan)
    for source, target in enumerate(np.asarray(new.point(old.counts()))[: old.length]):
        written = ~np.isnan(history[:, source, 0])
        moved[written, target] = history[written, source]
    return moved


def filled(history: Array) -> Array:
    """Repeat the last entry at every point that has none."""
    points = lax.iota(np.int32, HISTORY_POINTS)
    return history[lax.cummax(jnp.where(jnp.isnan(history[:, 0]), 0, points))]
