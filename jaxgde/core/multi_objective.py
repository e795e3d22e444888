"""The protocol of an algorithm for several objectives."""

import jax.numpy as jnp
from jax import Array

from jaxgde.core.algorithm import Algorithm
from jaxgde.core.state import State
from jaxgde.core.types import PyTree
from jaxgde_kernels.trial import take


class MultiObjective(Algorithm):
    """An algorithm whose members and trials compete together for a place in the population.

    A subclass supplies `propose` and `survivors`. `state.members` holds a row of values for each
    member, all to be minimised, and `state.fitness` its violation of the constraints. A point with
    a value that is not finite has an infinite violation, and values of 0.
    """

    def survivors(self, state: State, values: Array, violations: Array) -> Array:
        """Return the rows that make the next population. Members come first, and then the trials."""
        raise NotImplementedError

    def adapt(self, state: State, rows: Array, notes: PyTree) -> State:
        """Change `state.memory` in the next state, given the surviving rows and `propose`'s notes."""
        return state

    def update(self, state: State, trials: Array, fitness: Array, notes: PyTree) -> State:
        values = jnp.vstack([state.members, fitness[:, :-1]])
        violations = jnp.concatenate([state.fitness, fitness[:, -1]])
        rows = self.survivors(state, values, violations)
        # A first population stays whole, even where it is not finite.
        rows = jnp.where(state.starting, state.rows + len(trials), rows)
        both = jnp.vstack([state.population, trials])
        population, members, violations = (take(each, rows) for each in (both, values, violations))
        new = state.replace(population=population, members=members, fitness=violations)
        return self.adapt(new, rows, notes)
