"""Controlled random search with competing heuristics."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.algorithms.crs import CRS
from jaxgde.core.state import State
from jaxgde.core.types import PyTree
from jaxgde.operators.bounds import repair
from jaxgde.operators.crossover import crossover_mask
from jaxgde.operators.mutation import move
from jaxgde.operators.simplex import draw_members, reflect
from jaxgde_kernels.random import Random
from jaxgde_kernels.trial import take

_FIRST_WEIGHT = 0.5


class CompetingCRS(CRS):
    """CRS in which four ways of making a trial compete (Tvrdík, Křivý and Mišík 2007).

    They are a short reflection, a long one, a short one with the best member in the simplex, and
    a DE/rand/1/bin trial. Each is chosen in proportion to the improvements that it has made. It
    has the fields of `CRS`.

    Attributes:
        reset: All four get equal chances again when the chance of one falls below this.
    """

    reset: float = 0.05

    allowed: ClassVar = {**CRS.allowed, "reset": (0, 1)}

    def prepare(self, state: State) -> State:
        return state.replace(memory=jnp.full(4, _FIRST_WEIGHT, state.fitness.dtype))

    def propose(self, state: State, rng: Random) -> tuple[Array, PyTree]:
        weights, points = state.memory, state.space.dim + 1
        draw = rng.uniform(()) * sum(weights)
        kind = sum((draw >= sum(weights[: k + 1])).astype(np.int32) for k in range(3))
        rows = draw_members(state, rng, max(points, 4))
        simplex = rows[:points]
        invited = (kind == 2) & jnp.all(simplex != state.leader) & (np.arange(points) == 0)
        reach = rng.uniform(())
        factor = jnp.where(kind == 1, 1.5 + 2 * reach, 0.5 + reach)
        reflected = reflect(state, jnp.where(invited, state.leader, simplex), factor)
        best, worst = jnp.abs(state.fitness[state.leader]), jnp.abs(jnp.max(state.fitness))
        F = jnp.fmax(0.4, 1 - jnp.minimum(best, worst) / jnp.maximum(best, worst))
        base, plus, minus, mate = take(state.population, rows[:4])[:, None]
        crossed = jnp.where(
            crossover_mask("bin", state, rng, 0.9), move(base, F, plus, minus), mate
        )
        return repair("reflect", state, rng, jnp.where(kind == 3, crossed, reflected)), kind

    def update(self, state: State, trials: Array, fitness: Array, notes: PyTree) -> State:
        best, worst = state.fitness[state.leader], jnp.max(state.fitness)
        gain = (worst - jnp.maximum(fitness[0], best)) / (worst - best)
        weights = state.memory + jnp.where(
            (gain > 0) & (np.arange(4, dtype=np.int32) == notes), gain, 0
        )
        weights = jnp.where(jnp.min(weights) < self.reset * sum(weights), _FIRST_WEIGHT, weights)
        return super().update(state, trials, fitness, None).replace(memory=weights)

    def paths(self, state: State) -> dict[str, Array]:
        shares = state.memory / sum(state.memory)
        return dict(zip(["short", "long", "best", "DE"], shares, strict=True))
