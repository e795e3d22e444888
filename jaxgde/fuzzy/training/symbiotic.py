"""Symbiotic GDE: each rule evolves in a subpopulation of its own."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.algorithms.gde import GDE
from jaxgde.core.state import State
from jaxgde.core.tree import static
from jaxgde.core.types import PyTree
from jaxgde.operators.adaptation import Centres
from jaxgde.operators.bounds import repair
from jaxgde.operators.crossover import cross
from jaxgde.operators.grouping import grouped_mutation, superior_group
from jaxgde.operators.selection import gains, select
from jaxgde_kernels.random import Random
from jaxgde_kernels.ranking import argmin

_VISIT = 10  # steps on one rule inside the best system, the first of which scores it afresh


class SymbioticGDE(GDE):
    """GDE for fuzzy systems, in which each rule evolves on its own (Han 2013, section 4.3.2).

    A point is the parameters of equally long rules, one rule after another. The thesis does not
    say how a single rule is scored, so `reading` offers three ways. In each, a generation costs
    one evaluation per member.

    Attributes:
        rules: The number of rules.
        reading: "all-rules" varies every rule at once, each with donors of its own. "own-system"
            varies one rule a generation, and scores it with the member's own other rules.
            "best-system" varies one rule at a time, and scores it with the other rules of the best
            member. The last two adapt F and CR for each rule separately.
    """

    rules: int = static(default=1)
    reading: str = static(default="best-system")

    allowed: ClassVar = {
        **GDE.allowed,
        "rules": range(1, 1001),
        "reading": ["all-rules", "own-system", "best-system"],
    }

    def prepare(self, state: State) -> State:
        tables = jnp.stack([super().prepare(state).memory.table] * self.rules)
        return state.replace(
            memory=tables, members=state.population if self.reading == "best-system" else None
        )

    def propose(self, state: State, rng: Random) -> tuple[Array, PyTree]:
        superior, turn, rule = (
            superior_group(state, state.size // 2),
            self._turn(state.age),
            self._rule(state),
        )
        F, CR = Centres(table=state.memory[turn]).draw(rng, superior, self.deviation, self.F_min)
        mutants = state.population
        for index in range(self.rules) if self.reading == "all-rules" else [turn]:
            own = grouped_mutation(self.mutation, state, rng, superior, F)
            mutants = jnp.where(rule == index, own, mutants)
        trials = repair(self.repair, state, rng, cross("bin", state, rng, mutants, CR))
        if self.reading == "best-system":
            trials = jnp.where(state.age % _VISIT == 1, state.population, trials)
        return trials, (superior, F, CR)

    def update(self, state: State, trials: Array, fitness: Array, notes: PyTree) -> State:
        (superior, F, CR), turn = notes, self._turn(state.age)
        centres = Centres(table=state.memory[turn]).adapted(superior, F, CR, gains(state, fitness))
        new = select(state, trials, fitness).replace(
            memory=state.memory.at[turn].set(centres.table)
        )
        if self.reading != "best-system":
            return new
        # At the end of a visit, put the next subpopulation's rules into the best system.
        rule, best, moves = self._rule(state), argmin(new.fitness), state.age % _VISIT == 0
        pools = jnp.where(rule == turn, new.population, state.members)
        guests = moves & (state.rows != best)
        systems = jnp.where(rule == self._turn(state.age + 1), pools, new.population[best][None])
        return new.replace(
            population=jnp.where(guests[:, None], systems, new.population),
            fitness=jnp.where(guests, jnp.inf, new.fitness),
            members=pools,
        )

    def paths(self, state: State) -> dict[str, Array]:
        return {}

    def _turn(self, age: Array) -> Array | int:
        if self.reading == "all-rules":
            return 0
        return (age - 1) // (_VISIT if self.reading == "best-system" else 1) % self.rules

    def _rule(self, state: State) -> Array:
        return lax.iota(np.int32, len(state.space.lower))[None] // (state.space.dim // self.rules)
