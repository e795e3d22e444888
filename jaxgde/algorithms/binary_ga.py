"""What `Auto` is for many variables with two values."""

import jax.numpy as jnp
from jax import Array

from jaxgde.core.state import State
from jaxgde.core.step import repeats
from jaxgde.core.tree import is_traced
from jaxgde.core.types import Limit, PyTree
from jaxgde.operators import binary
from jaxgde.operators.sorting import keep_best
from jaxgde.protocol.algorithm import Algorithm
from jaxgde_kernels.random import Random
from jaxgde_kernels.trial import take

_LEAST_SIZE, _MOST_SIZE, _LEAST_GENERATIONS = 8, 200, 200


class BinaryGA(Algorithm):
    """Parents win tournaments of two, and the best distinct points of parents and children survive."""

    @staticmethod
    def size_for(dim: int, max_evals: Limit) -> int:
        """Return a population that has time to converge."""
        evaluations = 10_000 * dim if max_evals is None or is_traced(max_evals) else int(max_evals)
        size = min(evaluations // _LEAST_GENERATIONS, dim, _MOST_SIZE)
        return min(max(size, _LEAST_SIZE), max(evaluations, 4))

    def propose(self, state: State, rng: Random) -> tuple[Array, PyTree]:
        # The members are sorted, so the lower row wins.
        winners = jnp.min(rng.integers(state.size, (2, 2, len(state.fitness))), axis=0)
        return binary.offspring(state, rng, *(take(state.population, a) for a in winners)), None

    def update(self, state: State, trials: Array, fitness: Array, notes: PyTree) -> State:
        rows = jnp.vstack([trials, state.population])
        scores = jnp.concatenate([fitness, state.fitness])
        # With its score, so that a member that was never evaluated hides no other.
        repeated = repeats(jnp.column_stack([binary.alike(state.space, rows), scores]))
        return keep_best(state, rows, jnp.where(repeated, jnp.inf, scores))
