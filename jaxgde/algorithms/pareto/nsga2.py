"""The non-dominated sorting genetic algorithm."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxgde.core.state import State
from jaxgde.core.types import PyTree
from jaxgde.operators import binary
from jaxgde.operators.polynomial import polynomial_mutation, simulated_binary
from jaxgde.protocol.algorithm import Algorithm, at_default
from jaxgde.protocol.multi_objective import MultiObjective
from jaxgde.protocol.traits import Traits
from jaxgde_kernels import fronts
from jaxgde_kernels.random import Random
from jaxgde_kernels.ranking import order, ranks
from jaxgde_kernels.trial import column, take


class NSGA2(MultiObjective):
    """NSGA-II (Deb, Pratap, Agarwal and Meyarivan 2002), a genetic algorithm for several objectives.

    The best Pareto fronts survive, and of the last one to fit, the least crowded points. Each
    parent is the better of two random members. A child always differs from its parent, and a
    repeated point counts as dominated. Many variables with two values get the binary crossover and
    mutation of `Auto`, unless a setting is changed.

    Attributes:
        crossover_rate: The chance that two parents are crossed.
        crossover_eta: The distribution index of the simulated binary crossover. The larger it is,
            the closer children are to their parents.
        mutation_eta: The distribution index of the polynomial mutation. The larger it is, the
            smaller mutations are.
    """

    crossover_rate: float = 0.9
    crossover_eta: float = 15.0
    mutation_eta: float = 20.0

    allowed: ClassVar = {
        "crossover_rate": (0, 1),
        "crossover_eta": (0, 200),
        "mutation_eta": (0, 200),
    }

    def for_problem(self, traits: Traits) -> Algorithm:
        usual = type(self) is NSGA2 and all(at_default(self, name) for name in self.allowed)
        return BinaryNSGA2(**vars(self)) if usual and binary.is_binary(traits.space) else self

    def propose(self, state: State, rng: Random) -> tuple[Array, PyTree]:
        def shuffled() -> Array:
            return order(rng.open_uniform(state.fitness.shape))

        # Every member plays two tournaments. They are sorted, so the lower row wins.
        players = jnp.concatenate([shuffled(), shuffled()]).reshape(-1, 2)
        own = take(state.population, jnp.min(players, axis=1))
        # Neighbouring winners are a pair, and each has a child that takes after it.
        mate = take(own, jnp.minimum(state.rows ^ 1, state.size - 1))
        return self._children(state, rng, own, mate), None

    def survivors(self, state: State, values: Array, violations: Array) -> Array:
        beats = fronts.dominates(values, violations, repeats=True)
        numbers = fronts.front_numbers(beats, self.capacity)
        places = ranks(-fronts.crowding(*fronts.neighbours(values, numbers)))
        return order((numbers * len(values) + places).astype(values.dtype))[: self.capacity]

    def _children(self, state: State, rng: Random, own: Array, mate: Array) -> Array:
        child = simulated_binary(state, rng, own, mate, self.crossover_eta)
        child = jnp.where(column(rng.chance(self.crossover_rate, state.fitness.shape)), child, own)
        unchanged = jnp.all(child == own, axis=1)
        return polynomial_mutation(state, rng, child, self.mutation_eta, unchanged)


class BinaryNSGA2(NSGA2):
    """What `NSGA2` is for many variables with two values."""

    def _children(self, state: State, rng: Random, own: Array, mate: Array) -> Array:
        return binary.offspring(state, rng, own, mate)
