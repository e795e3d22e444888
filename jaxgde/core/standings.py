"""A population in the order of its scores."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core.state import State
from jaxgde_kernels.ranking import order

#: How many points race at the end of a noisy search.
RIVALS = 8


def ranked(state: State) -> tuple[Array, Array, Array]:
    """Return the rows and scores, best first, and how many are finite.

    The best point of all is among them. The last finite one is repeated in place of the others.
    """
    places = lax.iota(np.int32, len(state.fitness))
    scores = jnp.where(places < state.size, state.fitness, jnp.inf)
    lost = jnp.where(state.best_fitness < jnp.min(scores), state.best_fitness, jnp.inf)
    scores, rows = jnp.append(scores, lost), jnp.vstack([state.population, state.best_row])
    count = jnp.clip(jnp.sum(scores < jnp.inf, dtype=np.int32), 1, len(places))
    chosen = order(scores)[jnp.minimum(places, count - 1)]
    return rows[chosen], scores[chosen], count


def middle(scores: Array) -> Array:
    """Return the lower median of the finite scores, which no lucky draw decides."""
    count = jnp.sum(scores < jnp.inf, dtype=np.int32)
    return jnp.sort(scores)[jnp.maximum(count - 1, 0) // 2]


def rivals(rows: Array, count: Array) -> Array:
    """Return the best ranked rows, and the centroids of the best quarter, half and all."""
    places = lax.iota(np.int32, len(rows))[:, None]
    sizes = [jnp.maximum(count // share, 1) for share in (4, 2, 1)]
    # Offsets from the leader, so that a variable that is fixed stays exactly so.
    offsets = [jnp.sum(jnp.where(places < n, rows - rows[:1], 0), 0) / n for n in sizes]
    members = rows[np.arange(1, RIVALS - len(sizes)).clip(max=len(rows) - 1)]
    return jnp.vstack([rows[0], *(rows[0] + each.astype(rows.dtype) for each in offsets), members])
