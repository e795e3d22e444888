"""Self-adaptive DE."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxgde.algorithms.de import DE
from jaxgde.core.state import State
from jaxgde.core.tree import choose
from jaxgde.core.types import PyTree
from jaxgde.operators.selection import select, survives
from jaxgde_kernels.fusion import fence
from jaxgde_kernels.random import Random


class JDE(DE):
    """jDE (Brest et al. 2006), in which each member has an F and a CR of its own.

    A trial sometimes uses new random values, which are kept if the trial survives. It has the
    fields of `DE`, where `F` and `CR` are the starting values.

    Attributes:
        tau: The chance that a trial uses a new F, from 0.1 to 1, and likewise that it uses a new
            CR.
    """

    tau: float = 0.1

    revision: ClassVar = 1
    allowed: ClassVar = {**DE.allowed, "tau": (0, 1), "updating": ["deferred"], "dither": (0, 0)}

    def prepare(self, state: State) -> State:
        return state.replace(
            members=tuple(jnp.full_like(state.fitness, v) for v in (self.F, self.CR))
        )

    def propose(self, state: State, rng: Random) -> tuple[Array, PyTree]:
        (F, CR), shape = state.members, state.fitness.shape
        F = jnp.where(rng.chance(self.tau, shape), 0.1 + 0.9 * rng.uniform(shape), F)
        CR = jnp.where(rng.chance(self.tau, shape), rng.uniform(shape), CR)
        tried = fence((F, CR))
        return self.make_trials(state, rng, *tried), tried

    def update(self, state: State, trials: Array, fitness: Array, notes: PyTree) -> State:
        kept = choose(survives(state, fitness), notes, state.members)
        return select(state, trials, fitness).replace(members=kept)

    def paths(self, state: State) -> dict[str, Array]:
        return {"F": jnp.mean(state.members[0]), "CR": jnp.mean(state.members[1])}
