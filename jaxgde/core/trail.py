"""A run's best point at a few stations of its budget, at which a metric is measured afterwards."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core.history import Grid
from jaxgde.core.state import State

STATIONS = 24


class Trail(NamedTuple):
    """For each station, the best point after the step that reached it, and the evaluations by then."""

    points: Array
    nfev: Array  # 0 where no step has ended


def begin(state: State) -> Trail:
    """Return the trail of a new run."""
    points = jnp.zeros((STATIONS, state.space.dim), state.fitness.dtype)
    return Trail(points, jnp.zeros(STATIONS, state.nfev.dtype))


def stations(grid: Grid) -> Array:
    """Return their evaluations, which grow by a constant factor. The last is the end, wherever that is."""
    powers = np.linspace(0, 1, STATIONS, dtype=np.float32)[:-1]
    steps = jnp.round((grid.last // grid.first).astype(np.float32) ** powers)
    return jnp.append(grid.first * steps.astype(grid.last.dtype), _never(grid.last))


def heading(counts: Array, nfev: Array) -> Array:
    """Return the first of some `stations` that lies beyond so many evaluations."""
    return jnp.minimum(jnp.sum(counts <= nfev, dtype=np.int32), STATIONS - 1)


def noted(trail: Trail, station: Array, state: State) -> Trail:
    """Write a run's best point at a station."""
    now = Trail(state.space.points(state.best_row[None])[0], state.nfev)
    return jax.tree.map(lambda a, b: lax.dynamic_update_index_in_dim(a, b, station, 0), trail, now)


def filled(trail: Trail) -> Trail:
    """Repeat the last entry at every station that has none."""
    kept = lax.cummax(jnp.where(trail.nfev > 0, lax.iota(np.int32, STATIONS), 0))
    return Trail(trail.points[kept], trail.nfev[kept])


def regridded(trail: Trail, grid: Grid) -> Trail:
    """Move a run's entries to the stations of a larger budget."""
    places = jax.vmap(heading, (None, 0))(stations(grid), trail.nfev - 1)
    places, own = jnp.where(trail.nfev > 0, places, STATIONS), lax.iota(np.int32, STATIONS)
    last = jnp.full(STATIONS, -1).at[places].max(own, mode="drop").at[0].set(0)
    return Trail(trail.points[last], jnp.where(last >= 0, trail.nfev[last], 0))


def _never(like: Array) -> Array:
    return jnp.full(1, np.iinfo(like.dtype).max, like.dtype)
