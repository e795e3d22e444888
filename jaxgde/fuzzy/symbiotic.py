"""Symbiotic GDE: each rule evolves in a subpopulation of its own."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.algorithms.gde import GDE
from jaxgde.core.state import State
from jaxgde.core.tree import static
from jaxgde.operators.bounds import repair
from jaxgde.operators.crossover import cross
from jaxgde.operators.grouping import grouped_mutation, superior_group
from jaxgde_kernels.random import Random


class SymbioticGDE(GDE):
    """GDE on a vector of equally long rules (Han 2013, section 4.3.2).

    Every rule of a system takes its donors from its own subpopulation, independently of the other
    rules. All rules are varied at once, so a generation costs one evaluation per system.

    Attributes:
        rules: The number of rules.
    """

    rules: int = static(default=1)

    allowed: ClassVar = {**GDE.allowed, "rules": range(1, 1001)}

    def propose(self, state: State, rng: Random) -> tuple[Array, Any]:
        superior = superior_group(state, state.size // 2)
        F, CR = state.memory.draw(rng, superior, self.deviation, self.F_min)
        rule = lax.iota(np.int32, len(state.space.lower))[None] // (state.space.dim // self.rules)
        mutants = state.population
        for index in range(self.rules):
            own = grouped_mutation(self.mutation, state, rng, superior, F)
            mutants = jnp.where(rule == index, own, mutants)
        trials = repair(self.repair, state, rng, cross("bin", state, rng, mutants, CR))
        return trials, (superior, F, CR)
