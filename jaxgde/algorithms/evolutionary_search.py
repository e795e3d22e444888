"""Evolutionary search: MCRS with selection by rank and with mutation."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.algorithms.crs import MCRS
from jaxgde.core.state import State
from jaxgde.core.types import PyTree
from jaxgde.operators.genetic import rank_fitness
from jaxgde_kernels.random import Random
from jaxgde_kernels.ranking import ranks
from jaxgde_kernels.trial import uniform_points


class EvolutionarySearch(MCRS):
    """Evolutionary search (Křivý, Tvrdík and Krpec 2000), with one trial at a time.

    It is `MCRS`, with the same fields, in which better members join a simplex more often. Now and
    then a mutation replaces a member with a random point, even if that point is worse.

    Attributes:
        mutation_rate: The chance of such a mutation in a step.
        survivors: The share of the members, from the best down, that a mutation never replaces. The
            best member is always safe.
    """

    mutation_rate: float = 0.01
    survivors: float = 0.5

    allowed: ClassVar = {**MCRS.allowed, "mutation_rate": (0, 1), "survivors": (0, 1)}

    def propose(self, state: State, rng: Random) -> tuple[Array, PyTree]:
        rank, size, space = ranks(state.fitness), self.capacity, state.space
        reflected = self.reflection(state, rng, rank_fitness(rank.astype(np.float32), size, 0.5))
        safe = jnp.clip(jnp.asarray(self.survivors * size).astype(np.int32), 1, size - 1)
        victim = lax.argmax(rank == safe + rng.integers(size - safe, ()), 0, np.int32)
        mutates = rng.chance(self.mutation_rate, ()) & ~state.starting
        trial = jnp.where(mutates, uniform_points(rng, space.lower, space.upper, 1), reflected)
        return trial, jnp.where(mutates, victim, -1)

    def update(self, state: State, trials: Array, fitness: Array, notes: PyTree) -> State:
        doomed = jnp.where(lax.iota(np.int32, self.capacity) == notes, jnp.inf, state.fitness)
        return super().update(state.replace(fitness=doomed), trials, fitness, None)
