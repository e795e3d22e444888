"""What `Auto` is for several objectives."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core.state import State
from jaxgde.core.tree import static
from jaxgde.core.types import PyTree
from jaxgde.operators.binary import offspring
from jaxgde.operators.bounds import repair
from jaxgde.operators.crossover import crossover_mask
from jaxgde.operators.mutation import move
from jaxgde.operators.polynomial import polynomial_mutation, simulated_binary
from jaxgde.protocol.multi_objective import MultiObjective
from jaxgde.results.indicators import REFERENCE
from jaxgde_kernels import fronts
from jaxgde_kernels.fusion import fence
from jaxgde_kernels.random import Random
from jaxgde_kernels.ranking import order
from jaxgde_kernels.trial import column, take

# Simulated binary crossover; DE in a few variables; DE in all, among neighbours; and among any.
_KINDS = BINARY, SPARSE, NEAR, FAR = range(4)
_NEIGHBOUR_OF = 12
# Crossover moves between local fronts, which pays later than success can show.
_FAVOUR = np.array([2, 1, 1, 1])
_LEAST_SHARE, _MEMORY, _MUTATED = 0.05, 0.8, 0.3
# With binary variables: the share of mates that are neighbours, and of members that compete to be a
# parent. A power of the objectives' weights above 1 favours the ends of the front.
_NEAR_MATES, _COMPETING, _SKEW = 0.8, 0.4, 4


class HypervolumeDE(MultiObjective):
    """Four kinds of variation, chosen by their recent success, and selection by hypervolume.

    Attributes:
        rounds: In how many rounds a front that is too large is thinned.
        rays: How many directions estimate the hypervolume of three objectives or more.
    """

    rounds: int = static(default=5)
    rays: int = static(default=4096)

    def prepare(self, state: State) -> State:
        # The credit and the trials of each kind.
        return state.replace(memory=jnp.ones((2, len(_KINDS)), state.fitness.dtype))

    def propose(self, state: State, rng: Random) -> tuple[Array, PyTree]:
        shape, members = state.fitness.shape, state.population
        edges = jnp.cumsum(self._shares(state))[:-1]
        kind = fence(jnp.sum(rng.uniform(shape)[:, None] > edges[None], axis=1, dtype=np.int32))
        rows, best = self._winners(state, rng), self._winners(state, rng)
        near = self._neighbours(state, rng, rows)
        anywhere = best, rng.integers(state.size, shape)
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
        mutates = column((kind == BINARY) | rng.chance(_MUTATED, shape))
        return jnp.where(mutates, polynomial_mutation(state, rng, trials, 20.0), trials), (
            kind,
            take(state.members, rows),
        )

    def survivors(self, state: State, values: Array, violations: Array) -> Array:
        counts = fronts.dominator_counts(values, violations)
        kept = fronts.thinned(values, counts == 0, self.capacity, REFERENCE, self.rounds, self.rays)
        return order(jnp.where(kept, 0, counts + 1).astype(np.float32))[: self.capacity]

    def adapt(self, state: State, rows: Array, notes: PyTree) -> State:
        (kind, parents), trial = notes, jnp.maximum(rows - self.capacity, 0)
        # Any tiny step survives half the time, so one that beats its parent counts for more.
        beats = jnp.all(state.members <= take(parents, trial), axis=1)
        credit = (rows >= self.capacity) * (1 + beats.astype(state.memory.dtype)) / 2
        kinds = lax.iota(np.int32, len(_KINDS))[:, None]
        earned = jnp.sum(jnp.where(take(kind, trial)[None] == kinds, credit[None], 0), axis=1)
        made = jnp.sum(kind[None] == kinds, axis=1, dtype=earned.dtype)
        return state.replace(memory=_MEMORY * state.memory + jnp.stack([earned, made]))

    def _shares(self, state: State) -> Array:
        rates = jnp.square(
            (state.memory[0] + 0.1) / (state.memory[1] + 1) * _FAVOUR.astype(state.memory.dtype)
        )
        return _LEAST_SHARE + (1 - len(_KINDS) * _LEAST_SHARE) * rates / jnp.sum(rates)

    def _winners(self, state: State, rng: Random) -> Array:
        """Return the less dominated of two random members for each trial."""
        counts = fronts.dominator_counts(state.members, state.fitness)
        first, second = (rng.integers(state.size, counts.shape) for _ in range(2))
        return fence(jnp.where(take(counts, second) < take(counts, first), second, first))

    def _neighbours(self, state: State, rng: Random, rows: Array) -> list[Array]:
        """Return two members for each row, each the nearest in its values of a few random ones."""
        points = fence(fronts.normalised(state.members, state.fitness < jnp.inf))
        drawn = fence(rng.integers(state.size, (2, _NEIGHBOUR_OF, len(rows))))
        squares = sum(jnp.square(take(a, drawn) - take(a, rows)[None, None]) for a in points.T)
        squares = fence(jnp.where(drawn == rows[None, None], jnp.inf, squares))
        nearest = squares == jnp.min(squares, axis=1, keepdims=True)
        return list(fence(jnp.max(jnp.where(nearest, drawn, 0), axis=1)))


class BinaryHypervolumeDE(HypervolumeDE):
    """The same selection for many variables with two values."""

    def propose(self, state: State, rng: Random) -> tuple[Array, PyTree]:
        rows, anywhere = self._aimed(state, rng), self._winners(state, rng)
        near = self._neighbours(state, rng, rows)[0]
        mates = jnp.where(rng.chance(_NEAR_MATES, rows.shape), near, anywhere)
        return offspring(state, rng, *(take(state.population, a) for a in (rows, mates))), None

    def adapt(self, state: State, rows: Array, notes: PyTree) -> State:
        return state

    def _aimed(self, state: State, rng: Random) -> Array:
        """Return for each trial the best of some members, by its worst value under random weights."""
        values = fronts.normalised(state.members, state.fitness < jnp.inf)
        weights = (-jnp.log(rng.open_uniform(values.shape)).astype(values.dtype)) ** _SKEW
        worst = jnp.max(weights[:, None] * values[None], axis=-1)
        among = (
            rng.chance(_COMPETING, worst.shape) & (state.fitness == jnp.min(state.fitness))[None]
        )
        return jnp.argmin(jnp.where(among, worst, jnp.inf), axis=1).astype(np.int32)
