"""The recommended configuration: shrinking DE, and then restarts in a learnt eigenbasis."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.algorithms.restarts import Restarts
from jaxgde.algorithms.shade import LSHADE
from jaxgde.core.algorithm import Algorithm
from jaxgde.core.space import Space
from jaxgde.core.state import State
from jaxgde.core.tree import choose, is_traced, static
from jaxgde.operators.bounds import repair
from jaxgde.operators.gaussian import Gaussian, rank_weights
from jaxgde_kernels.fusion import fence
from jaxgde_kernels.linear import matmul
from jaxgde_kernels.random import Random
from jaxgde_kernels.ranking import argmin

_EVOLVE, _REFINE, _WIDE, _LOCAL = range(4)
_MOST_GAUSSIAN_DIM = 200
_SMALL_ROWS = 24
_EVALUATIONS_PER_NUMBER = 35  # sizes the first phase: its budget over its members times variables
# A phase ends when it trails the best so far by this many times its recent variation.
_HOPELESS = 30
# A wide phase has chosen its basin, and can go on small, when its steps are this share of the box.
_SETTLED = 1e-3


class _Memory(NamedTuple):
    phase: Array
    evolution: Any
    gaussian: Gaussian
    first_size: Array
    began: Array  # the share of the budget that was spent when this phase began
    wide_spent: Array  # the share that earlier wide phases used
    record: Array  # the best value of this phase
    since: Array  # the step at which it last improved
    variation: Array


class Auto(LSHADE):
    """L-SHADE for a quarter of the budget, and then restarts of an adaptive Gaussian.

    The first restart refines the best point. Wide ones, with the whole population, then take turns
    with small local ones. Above 200 variables it is L-SHADE with `Restarts`. The fields of
    `LSHADE` apply to the first phase, and `pop_size` is the size of the wide ones.

    Attributes:
        share: The share of the budget for the first phase.
        wide_share: The share of the rest for wide phases.
    """

    share: float = 0.25
    wide_share: float = 0.6
    _evolves: bool | None = static(default=None)  # known within a compiled stage

    allowed: ClassVar = {**LSHADE.allowed, "share": (0.01, 1), "wide_share": (0, 1)}

    @property
    def restarts(self) -> bool:
        return True

    def configured(self, space: Space, generations: Any, max_evals: Any, x0: Any) -> Algorithm:
        size = 25 * min(space.dim, 40)
        if max_evals is not None and not is_traced(max_evals):
            size = min(size, max(_SMALL_ROWS, int(max_evals) // 200))
        size = self.pop_size or max(size, 0 if x0 is None else 3 * len(x0))
        if space.dim > _MOST_GAUSSIAN_DIM:
            fallback = Restarts(algorithm=LSHADE(pop_size=size, random=self.random))
            return fallback.configured(space, generations, max_evals, x0)
        return LSHADE.configured(self.replace(pop_size=size), space, generations, max_evals, x0)

    def stages(self) -> list[tuple[int, Algorithm]]:
        small, sampling = min(self.capacity, _SMALL_ROWS), self.replace(_evolves=False)
        stages: list[tuple[int, Algorithm]] = [(self._most_evolving, self.replace(_evolves=True))]
        return stages + [(rows, sampling) for rows in sorted({small, self.capacity})]

    def stage_of(self, state: State) -> Array:
        return jnp.where(state.memory.phase == _EVOLVE, 0, 1 + (state.size > _SMALL_ROWS))

    def prepare(self, state: State) -> State:
        dim, old, rng, spent = state.space.dim, state.memory, state.random("prepare"), state.spent
        zero, small = jnp.zeros_like(spent), min(self.capacity, 6 + int(3 * math.log(dim)))
        if old is None:
            phase, wide_spent = jnp.full((), _EVOLVE, np.int32), zero
        else:
            wide_spent = old.wide_spent + jnp.where(old.phase == _WIDE, spent - old.began, 0)
            later = jnp.where(wide_spent < self.wide_share * (spent - self.share), _WIDE, _LOCAL)
            phase = jnp.where(old.phase == _EVOLVE, _REFINE, later).astype(np.int32)
        evaluations = self.share * state.budget.evaluations.astype(spent.dtype)
        sizes = [
            jnp.minimum(evaluations / (_EVALUATIONS_PER_NUMBER * dim), self._most_evolving),
            _SMALL_ROWS,
            self.capacity,
            jnp.minimum(small * 2 ** rng.uniform(()), _SMALL_ROWS),
        ]
        size = jnp.array(sizes, spent.dtype)[phase].astype(np.int32).clip(small, self.capacity)
        sigma = jnp.array([0, 0.01, 0.2, 0.2 * 0.01 ** rng.uniform(())], spent.dtype)[phase]
        gaussian, evolution = (
            Gaussian.round(jnp.zeros(dim, spent.dtype), sigma),
            super().prepare(state).memory,
        )
        memory = _Memory(
            phase, evolution, gaussian, size, spent, wide_spent, zero + jnp.inf, state.step, zero
        )
        return state.replace(memory=memory, live=size, epoch=jnp.stack([zero, zero + self.share]))

    def propose(self, state: State, rng: Random) -> tuple[Array, Any]:
        space, gaussian = state.space, state.memory.gaussian
        shape = len(state.fitness), space.dim

        def evolve() -> Any:
            trials, notes = LSHADE.propose(self, _evolving(state), rng)
            return trials, (notes, jnp.zeros(shape, trials.dtype))

        def sample() -> Any:
            # A stream apart, so that these numbers are the same whether or not `evolve` is traced.
            steps = gaussian.steps(fence(state.random("sample").normal(shape)))
            padding = (0, 0), (0, len(space.lower) - space.dim)
            unit = jnp.pad(gaussian.mean[None] + gaussian.sigma * steps, padding)
            trials = space.lower[None] + unit * (space.upper - space.lower)[None]
            return repair("clip", state, rng, trials), ((state.fitness,) * 2, steps)

        return self._either(state, evolve, sample)

    def update(self, state: State, trials: Array, fitness: Array, notes: Any) -> State:
        old = state.memory

        def evolve() -> Any:
            last = jnp.maximum(self.final_size, old.first_size // 5)
            size = jnp.round(old.first_size + (last - old.first_size) * state.progress)
            size = jnp.minimum(size.astype(np.int32), state.size)
            new = self.survive(_evolving(state), trials, fitness, notes[0], size)
            return new.population, new.fitness, new.live, new.memory, old.gaussian

        def learn() -> Any:
            weights = rank_weights(fitness, state.size)
            placed = old.gaussian.replace(mean=_first_mean(state, trials, fitness, weights))
            gaussian = choose(
                state.starting, placed, old.gaussian.adapted(state, notes[1], weights)
            )
            settled = gaussian.sigma * gaussian.lengths[-1] < _SETTLED
            size = jnp.where(settled, jnp.minimum(state.size, _SMALL_ROWS), state.size)
            return trials, fitness, size, old.evolution, gaussian

        population, values, size, evolution, gaussian = self._either(state, evolve, learn)
        new = state.replace(population=population, fitness=values, live=size, leader=argmin(values))
        best = values[new.leader]
        record, since = choose(
            best + _margin(best) < old.record, (best, state.step), (old.record, old.since)
        )
        variation = jnp.nan_to_num(new.spread + jnp.abs(old.record - best), nan=0, posinf=0)
        variation = jnp.maximum(variation, 0.7 * old.variation)
        learnt = {"evolution": evolution, "gaussian": gaussian, "variation": variation}
        return new.replace(memory=old._replace(record=record, since=since, **learnt))

    def restart_due(self, state: State) -> Array:
        memory = state.memory
        behind = memory.record - state.best_fitness > _HOPELESS * memory.variation
        waited = state.step - memory.since > 40 + round(30 * state.space.dim**1.5) // state.size
        ended = jnp.where(memory.phase == _EVOLVE, state.progress >= 1, behind | waited)
        room = state.budget.evaluations - state.nfev >= 3 * self.capacity
        return (ended | (state.spread <= _margin(memory.record))) & (state.age > 2) & room

    def paths(self, state: State) -> dict[str, Array]:
        size = jnp.asarray(state.size / self.capacity)
        return {"gaussian": state.memory.phase != _EVOLVE, "size": size}

    @property
    def _most_evolving(self) -> int:
        return max(self.capacity // 3, min(self.capacity, _SMALL_ROWS))

    def _either(self, state: State, evolve: Callable[[], Any], sample: Callable[[], Any]) -> Any:
        if self._evolves is None:
            return lax.cond(state.memory.phase == _EVOLVE, evolve, sample)
        return evolve() if self._evolves else sample()


def _first_mean(state: State, points: Array, fitness: Array, weights: Array) -> Array:
    """Start at the best so far, at the best of a uniform sample, or at the sample's weighted mean."""
    phase, space = state.memory.phase, state.space
    start = jnp.where(phase == _WIDE, matmul(weights, points), points[argmin(fitness)])
    returns = (phase == _REFINE) | ((phase == _LOCAL) & state.random("update").chance(0.3, ()))
    span = space.upper - space.lower
    unit = (jnp.where(returns, state.best_row, start) - space.lower) / jnp.where(span > 0, span, 1)
    return unit[: space.dim]


def _evolving(state: State) -> State:
    return state.replace(memory=state.memory.evolution)


def _margin(value: Array) -> Array:
    return max(1e-13, 4 * float(np.finfo(value.dtype).eps)) * jnp.abs(value)
