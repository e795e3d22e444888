"""The recommended configuration."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.algorithms.de import DE, UPDATING
from jaxgde.core.algorithm import Algorithm
from jaxgde.core.space import Space
from jaxgde.core.state import State
from jaxgde.core.tree import Node, choose, static
from jaxgde.operators.archive import Archive, to_pbest
from jaxgde.operators.bounds import REPAIRS, repair
from jaxgde.operators.crossover import cross, crossover_mask
from jaxgde.operators.eigenbasis import Eigenbasis
from jaxgde.operators.genetic import GA_CROSSOVERS, GA_MUTATIONS, perturb, rank_fitness, recombine, roulette
from jaxgde.operators.grouping import grouped_mutation, superior_group
from jaxgde.operators.mamdani import Mamdani, Variable
from jaxgde.operators.mutation import donors, move
from jaxgde.operators.selection import challenge, gains, select
from jaxgde.operators.simplex import draw_members, reflect
from jaxgde.operators.sorting import among_best, in_use, keep_best, linear_size, merge, places
from jaxgde.operators.success_history import History, Means, cauchy_scale, gaussian_rate, success_means
from jaxgde_kernels.donors import distinct
from jaxgde_kernels.fusion import fence, sums
from jaxgde_kernels.fuzzy import matmul
from jaxgde_kernels.random import Random
from jaxgde_kernels.ranking import order, ranks
from jaxgde_kernels.trial import column, take, uniform_points
import math
from typing import NamedTuple

from jaxgde.algorithms.shade import LSHADE
from jaxgde.core.tree import cast
from jaxgde.operators.gaussian import Gaussian, rank_weights
from jaxgde_kernels.ranking import argmin

_EVOLVE, _REFINE, _WIDE, _LOCAL = range(4)
_MOST_GAUSSIAN_DIM = 200


class _Memory(NamedTuple):
    phase: Array
    evolution: Any
    gaussian: Gaussian
    first_size: Array
    wide_spent: Array  # the share of the budget that wide phases have used
    began: Array  # the share spent when this phase began
    record: Array  # the best value of this phase
    since: Array  # the step at which it last improved
    scale: Array  # how much its values have varied lately


class Auto(LSHADE):
    """x"""

    share: float = 0.25
    wide_share: float = 0.45
    hopeless: float = 8.0
    patience: float = 1.0
    per: float = 35.0
    wide: float = 1.0
    wsig: float = 0.2
    lsig: float = 2.0
    near: float = 0.3
    esh: float = 0.0
    grp: float = 0.0
    lmul: float = 2.0
    fin: float = 0.2
    narrow: float = 1e-3
    nsz: float = 24.
    only: str | None = static(default=None)
    dim: int = static(default=0)

    def configured(self, space, generations, max_evals, x0):
        return super().configured(space, generations, max_evals, x0).replace(dim=space.dim)

    def stages(self):
        e, g = self.replace(only="evolve"), self.replace(only="sample")
        return [(self.capacity // 3, e), (self.capacity, g), (24, g)]

    def stage_of(self, state):
        return jnp.where(state.memory.phase == _EVOLVE, 0, jnp.where(state.size > 24, 1, 2))

    def _either(self, state, evolve, sample):
        if self.only is None:
            return lax.cond(state.memory.phase == _EVOLVE, evolve, sample)
        return evolve() if self.only == "evolve" else sample()

    @property
    def restarts(self) -> bool:
        return True

    def default_size(self, dim: int) -> int:
        return 25 * dim

    def prepare(self, state: State) -> State:
        dim, dtype, old, rng = state.space.dim, state.fitness.dtype, state.memory, state.random("prepare")
        zero, spent = jnp.zeros((), dtype), state.spent
        small = min(self.capacity, 4 + int(3 * math.log(dim)) + 2)
        evaluations = jnp.minimum(state.budget.evaluations.astype(dtype), state.budget.generations.astype(dtype) * self.capacity)
        if old is None:
            phase, wide_spent = jnp.full((), _EVOLVE, np.int32), zero
        else:
            wide_spent = old.wide_spent + jnp.where(old.phase == _WIDE, spent - old.began, 0)
            phase = jnp.where(wide_spent <= self.wide_share * (spent - self.share) / (1 - self.share), _WIDE, _LOCAL)
            phase = jnp.where(old.phase == _EVOLVE, _REFINE, phase).astype(np.int32)
        sizes = jnp.stack([jnp.minimum(self.share * evaluations / (self.per * dim), self.capacity // 3), zero + 2 * small, zero + self.wide * self.capacity, small * self.lmul ** rng.uniform(())])
        size = jnp.clip(sizes[phase].astype(np.int32), small, self.capacity)
        sigma = jnp.stack([zero, zero + 0.01, zero + self.wsig, 0.2 * 10 ** (-self.lsig * rng.uniform(()))])[phase]
        memory = _Memory(phase, super().prepare(state).memory, Gaussian.round(jnp.zeros(dim, dtype), sigma), size, wide_spent, spent, zero + jnp.inf, state.step, zero)
        return state.replace(memory=memory, live=size, epoch=jnp.stack([zero, zero + self.share]))

    def propose(self, state: State, rng: Random) -> tuple[Array, Any]:
        space, gaussian = state.space, state.memory.gaussian
        shape = len(state.fitness), space.dim

        def evolve() -> Any:
            trials, notes = LSHADE.propose(self, _evolving(state), rng)
            return trials, (notes, jnp.zeros(shape, trials.dtype))

        def sample() -> Any:
            steps = gaussian.steps(fence(rng.normal(shape)))
            unit = jnp.pad(gaussian.mean[None] + gaussian.sigma * steps, ((0, 0), (0, len(space.lower) - space.dim)))
            trials = repair("clip", state, rng, space.lower[None] + unit * (space.upper - space.lower)[None])
            return trials, ((state.fitness,) * 2, steps)

        return self._either(state, evolve, sample)

    def update(self, state: State, trials: Array, fitness: Array, notes: Any) -> State:
        old, space = state.memory, state.space

        def evolve() -> Any:
            size = jnp.round(old.first_size + (jnp.maximum(4, self.fin * old.first_size) - old.first_size) * state.progress).astype(np.int32)
            new = self.survive(_evolving(state), trials, fitness, notes[0], jnp.minimum(size, state.size))
            return new.population, new.fitness, new.live, new.memory, old.gaussian

        def learn() -> Any:
            weights = rank_weights(fitness, state.size)
            start = jnp.where(old.phase == _WIDE, matmul(weights, trials), trials[argmin(fitness)])
            start = jnp.where((old.phase == _REFINE) | ((old.phase == _LOCAL) & state.random("update").chance(self.near, ())), state.best_row, start)
            span = space.upper - space.lower
            mean = ((start - space.lower) / jnp.where(span > 0, span, 1))[: space.dim]
            gaussian = choose(state.starting, old.gaussian.replace(mean=mean), old.gaussian.adapted(state, notes[1], weights))
            settled = gaussian.sigma * gaussian.lengths[-1] < self.narrow
            return trials, fitness, jnp.where(settled, jnp.minimum(state.live, self.nsz.astype(np.int32)), state.live), old.evolution, gaussian

        population, fitness, live, evolution, gaussian = self._either(state, evolve, learn)
        new, best = state.replace(population=population, fitness=fitness, live=live), jnp.min(fitness)
        improved = best + _margin(best) < old.record
        record, since = choose(improved, (best, state.step), (old.record, old.since))
        variation = jnp.nan_to_num(new.replace(leader=argmin(fitness)).spread + jnp.abs(old.record - best), nan=0, posinf=0)
        scale = jnp.maximum(variation, 0.7 * old.scale)
        return new.replace(memory=old._replace(evolution=evolution, gaussian=gaussian, record=record, since=since, scale=scale))

    def restart_due(self, state: State) -> Array:
        memory, dim = state.memory, state.space.dim
        behind = memory.record - state.best_fitness > self.hopeless * memory.scale
        waited = (state.step - memory.since) > self.patience * (40 + 30 * dim**1.5 / state.size)
        stalled = (state.spread <= _margin(memory.record)) | jnp.where(memory.phase == _EVOLVE, state.progress >= 1, behind | waited)
        return stalled & (state.age > 2) & (state.budget.evaluations - state.nfev >= 10 * self.capacity)

    def turned(self, state, rng):
        return jnp.where(self.grp > 0, state.rows < self.esh * state.size, rng.chance(self.esh, state.rows.shape))

    def paths(self, state: State) -> dict[str, Array]:
        return {"phase": state.memory.phase}


def _evolving(state: State) -> State:
    return state.replace(memory=state.memory.evolution)


def _margin(value: Array) -> Array:
    return max(1e-13, 4 * float(np.finfo(value.dtype).eps)) * jnp.abs(value)
