"""JADE's archive of replaced parents, and the mutation that draws on it."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core.state import State
from jaxgde.core.tree import Node, static
from jaxgde.operators.mutation import move
from jaxgde.operators.sorting import among_best, marked, places
from jaxgde_kernels.donors import distinct
from jaxgde_kernels.fusion import on_accelerator
from jaxgde_kernels.random import Random
from jaxgde_kernels.trial import take


class Archive(Node):
    """Parents that lost to their trials. The first `count` rows are in use."""

    rows: Array
    count: Array
    per_member: float | None = static(default=None)  # its most rows, if they follow the population

    @classmethod
    def empty(cls, state: State, capacity: int) -> "Archive":
        """Return an archive with room for `capacity` rows."""
        shape = max(capacity, 1), len(state.space.lower)
        return cls(rows=jnp.zeros(shape, state.fitness.dtype), count=jnp.zeros((), np.int32))

    def resized(self, members: int) -> "Archive":
        """Return the archive with room for a population of this size."""
        room = len(self.rows) if self.per_member is None else int(self.per_member * members) + 1
        if room == len(self.rows):
            return self
        return self.replace(
            rows=jnp.pad(self.rows[:room], [(0, max(0, room - len(self.rows))), (0, 0)])
        )

    def added(self, rng: Random, parents: Array, replaced: Array, limit: Array | int) -> "Archive":
        """Add the replaced parents. A full archive loses a stretch that starts at a random row."""
        start = jnp.where(self.count < limit, self.count, rng.integers(limit, ()))
        if on_accelerator():  # a gather fuses with the loop's own pass over the archive
            index = lax.iota(np.int32, len(self.rows))
            number = jnp.where(index < start, index + limit, index) - start
            count = jnp.sum(replaced, dtype=np.int32)
            new = take(parents, take(marked(replaced), jnp.clip(number, 0, len(parents) - 1)))
            rows = jnp.where(((index < limit) & (number < count))[:, None], new, self.rows)
            return self.replace(rows=rows, count=jnp.minimum(self.count + count, limit))
        number = places(replaced)
        slot = start + number
        slot = jnp.where(slot >= limit, slot - limit, slot)
        slot = jnp.where(replaced & (number < limit), slot, len(self.rows))
        rows = self.rows.at[slot].set(parents, mode="drop", wrap_negative_indices=False)
        return self.replace(rows=rows, count=jnp.minimum(self.count + number[-1] + 1, limit))


def to_pbest(
    state: State,
    rng: Random,
    archive: Archive,
    bases: Array,
    share: Array | float,
    pull: Array,
    scale: Array,
) -> Array:
    """Pull base vectors towards the best of a sorted population, and add a difference.

    The point subtracted is a member or an archived one. With the members themselves as bases, this
    is current-to-pbest/1.
    """
    size, population = state.size, state.population
    plus, minus = distinct(rng, [jnp.minimum(state.rows, size - 1)], [size, size + archive.count])
    archived = take(archive.rows, jnp.maximum(minus - size, 0))
    other = jnp.where(
        (minus < size)[:, None], take(population, jnp.minimum(minus, size - 1)), archived
    )
    drawn = move(bases, pull, take(population, among_best(state, rng, share)), bases)
    return move(drawn, scale, take(population, plus), other)
