"""What `Auto` is for several objectives."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core.multi_objective import MultiObjective
from jaxgde.core.state import State
from jaxgde.core.tree import static
from jaxgde.core.types import PyTree
from jaxgde.operators.bounds import repair
from jaxgde.operators.crossover import crossover_mask
from jaxgde.operators.mutation import move
from jaxgde.operators.polynomial import polynomial_mutation, simulated_binary
from jaxgde_kernels import fronts
from jaxgde_kernels.fusion import fence
from jaxgde_kernels.random import Random
from jaxgde_kernels.ranking import order
from jaxgde_kernels.trial import column, take

# Simulated binary crossover; DE in a few variables; DE in all, among neighbours; and among any.
_KINDS = BINARY, SPARSE, NEAR, FAR = range(4)
_NEIGHBOUR_OF = 12


class HypervolumeDE(MultiObjective):
    """Four kinds of variation, chosen by their recent success, and selection by hypervolume.

    Attributes:
        least: The least share of each kind.
        memory: How much of a kind's record is kept from one generation to the next.
        reach: How far beyond the front the reference point lies at first. It ends at a tenth.
        mutation: The share of the trials by DE that also get a polynomial mutation.
        rounds: In how many rounds a front that is too large is thinned.
        rays: How many directions estimate the hypervolume of three objectives or more.
    """

    least: float = 0.05
    memory: float = 0.8
    reach: float = 1.0
    mutation: float = 0.3
    rounds: int = static(default=5)
    rays: int = static(default=2048)

    allowed: ClassVar = {
        "least": (0, 0.25),
        "memory": (0, 1),
        "reach": (0, 100),
        "mutation": (0, 1),
    }

    def prepare(self, state: State) -> State:
        # The survivors and the trials of each kind.
        return state.replace(memory=jnp.ones((2, len(_KINDS)), state.fitness.dtype))

    def propose(self, state: State, rng: Random) -> tuple[Array, PyTree]:
        shape, members = state.fitness.shape, state.population
        edges = jnp.cumsum(self._shares(state))[:-1]
        kind = fence(jnp.sum(rng.uniform(shape)[:, None] > edges[None], axis=1, dtype=np.int32))
        rows = fence(rng.integers(state.size, shape))
        near = self._neighbours(state, rng, rows)
        anywhere = [rng.integers(state.size, shape) for _ in near]
        local = (kind == NEAR) | ((kind == BINARY) & rng.chance(0.5, shape))
        plus, minus = (
            take(members, fence(jnp.where(local, a, b)))
            for a, b in zip(near, anywhere, strict=True)
        )
        own, sparse = take(members, rows), kind == SPARSE
        # A whole difference lands on another of a row of evenly spaced local minima.
        F = fence(jnp.where(sparse & rng.chance(0.5, shape), 1, 0.1 + 0.8 * rng.uniform(shape)))
        base = jnp.where(
            column(sparse & rng.chance(0.5, shape)),
            take(members, rng.integers(state.size, shape)),
            own,
        )
        rate = fence(jnp.where(sparse, 0.3 * rng.uniform(shape) ** 2, 1))
        evolved = jnp.where(
            crossover_mask("bin", state, rng, rate), move(base, F, plus, minus), own
        )
        crossed = simulated_binary(state, rng, own, plus, 15.0)
        trials = fence(
            repair("clip", state, rng, jnp.where(column(kind == BINARY), crossed, evolved))
        )
        mutates = column((kind == BINARY) | rng.chance(self.mutation, shape))
        return jnp.where(mutates, polynomial_mutation(state, rng, trials, 20.0), trials), kind

    def survivors(self, state: State, values: Array, violations: Array) -> Array:
        counts = fronts.dominator_counts(values, violations)
        reference = (1.1 + self.reach * jnp.maximum(1 - 1.5 * state.progress, 0)).astype(np.float32)
        kept = fronts.thinned(values, counts == 0, self.capacity, reference, self.rounds, self.rays)
        return order(jnp.where(kept, 0, counts + 1).astype(np.float32))[: self.capacity]

    def adapt(self, state: State, rows: Array, notes: PyTree) -> State:
        size, kinds = self.capacity, lax.iota(np.int32, len(_KINDS))[:, None]
        won = jnp.where(rows >= size, take(notes, jnp.maximum(rows - size, 0)), -1)
        counts = [
            jnp.sum(each[None] == kinds, axis=1, dtype=state.fitness.dtype) for each in (won, notes)
        ]
        return state.replace(memory=self.memory * state.memory + jnp.stack(counts))

    def _shares(self, state: State) -> Array:
        rates = jnp.square((state.memory[0] + 0.1) / (state.memory[1] + 1))
        return self.least + (1 - len(_KINDS) * self.least) * rates / jnp.sum(rates)

    def _neighbours(self, state: State, rng: Random, rows: Array) -> list[Array]:
        """Return two members for each row, each the nearest in its values of a few random ones."""
        points = fence(fronts.normalised(state.members, state.fitness < jnp.inf))
        drawn = fence(rng.integers(state.size, (2, _NEIGHBOUR_OF, len(rows))))
        squares = sum(jnp.square(take(a, drawn) - take(a, rows)[None, None]) for a in points.T)
        squares = fence(jnp.where(drawn == rows[None, None], jnp.inf, squares))
        nearest = squares == jnp.min(squares, axis=1, keepdims=True)
        return list(fence(jnp.max(jnp.where(nearest, drawn, 0), axis=1)))
