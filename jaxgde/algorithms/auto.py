"""The recommended configuration: grouped, shrinking DE, and then restarts in a learnt eigenbasis."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.algorithms.grouped_lshade import GroupedLSHADE
from jaxgde.algorithms.restarts import Restarts
from jaxgde.algorithms.shade import LSHADE
from jaxgde.core.algorithm import Algorithm
from jaxgde.core.space import Space
from jaxgde.core.state import State
from jaxgde.core.tree import choose, is_traced, static
from jaxgde.operators.bounds import repair
from jaxgde.operators.gaussian import Gaussian, rank_weights
from jaxgde_kernels.linear import matmul
from jaxgde_kernels.random import Random
from jaxgde_kernels.ranking import argmin

_EVOLVE, _NEAR, _WIDE, _LOCAL = range(4)
_MOST_GAUSSIAN_DIM = 200
_SMALL_ROWS = 16
_LEAST_SIZE = 24
_EVALUATIONS_PER_NUMBER = 35  # sizes the first phase: its budget over its members times variables
# A phase ends when it trails the best so far by this many times its recent variation.
_HOPELESS = 30
# A wide phase has chosen its basin, and can go on smaller, when its steps are this share of the box.
_SETTLED = 1e-2


class _Memory(NamedTuple):
    phase: Array
    evolution: Any
    gaussian: Gaussian
    first_size: Array
    began: Array  # the share of the budget that was spent when this phase began
    spent: Array  # the share that earlier phases of each kind used
    record: Array  # the best value of this phase
    since: Array  # the step at which it last improved
    variation: Array


class Auto(GroupedLSHADE):
    """Grouped L-SHADE for a quarter of the budget, and then restarts of an adaptive Gaussian.

    Three kinds of restart take turns: near the best point, wide, and small ones from random points.
    Above 200 variables it is L-SHADE with `Restarts`. The fields of `LSHADE` apply to the first
    phase, and `pop_size` is the size of the wide ones.

    Attributes:
        share: The share of the budget for the first phase.
        local_share: The share of the rest for small restarts.
        wide_share: The share of what then remains for wide restarts.
        grouping: The worst share of the first phase's members, which explore by rand/1 as in `GDE`.
        crossover: The first phase's crossover: "exp" or "bin".
    """

    share: float = 0.25
    local_share: float = 0.2
    wide_share: float = 0.6
    _evolves: bool | None = static(default=None)  # known within a compiled stage

    allowed: ClassVar = {
        **GroupedLSHADE.allowed,
        **dict.fromkeys(["local_share", "wide_share"], (0, 1)),
        "share": (0.01, 1),
    }

    @property
    def restarts(self) -> bool:
        return True

    def configured(self, space: Space, generations: Any, max_evals: Any, x0: Any) -> Algorithm:
        size = 25 * min(space.dim, 40)
        if max_evals is not None and not is_traced(max_evals):
            size = min(size, max(_LEAST_SIZE, int(max_evals) // 200))
        size = self.pop_size or max(size, 0 if x0 is None else 3 * len(x0))
        if space.dim > _MOST_GAUSSIAN_DIM:
            fallback = Restarts(algorithm=LSHADE(pop_size=size, random=self.random))
            return fallback.configured(space, generations, max_evals, x0)
        return LSHADE.configured(self.replace(pop_size=size), space, generations, max_evals, x0)

    def stages(self) -> list[tuple[int, Algorithm]]:
        evolving, sampling = self.replace(_evolves=True), self.replace(_evolves=False)
        return [(self._middle_size, evolving), *((rows, sampling) for rows in self._sampling_rows)]

    def stage_of(self, state: State) -> Array:
        larger = sum(jnp.asarray(state.size > rows, np.int32) for rows in self._sampling_rows[:-1])
        return jnp.where(state.memory.phase == _EVOLVE, 0, 1 + larger)

    def prepare(self, state: State) -> State:
        dim, rng, now = state.space.dim, state.random("prepare"), state.spent
        phase, spent = self._next_phase(state)
        zero, least = jnp.zeros_like(now), min(self.capacity, 6 + int(3 * math.log(dim)))
        evaluations = self.share * state.budget.evaluations.astype(now.dtype)
        members = jnp.clip(evaluations / (_EVALUATIONS_PER_NUMBER * dim), least, self._middle_size)
        local = min(self.capacity, 4 + 2 * max(1, round(math.log(dim))))
        sizes = jnp.array([members, self._middle_size, self.capacity, local], now.dtype)
        size, draw = sizes[phase].astype(np.int32), rng.uniform(())
        sigma = jnp.array([0, 0.04 * 0.1**draw, 0.12, 0.2 * 0.03**draw], now.dtype)[phase]
        gaussian = Gaussian.round(jnp.zeros(dim, now.dtype), sigma)
        evolution = super().prepare(state).memory
        memory = _Memory(
            phase, evolution, gaussian, size, now, spent, zero + jnp.inf, state.step, zero
        )
        return state.replace(memory=memory, live=size, epoch=jnp.stack([zero, zero + self.share]))

    def propose(self, state: State, rng: Random) -> tuple[Array, Any]:
        space, gaussian = state.space, state.memory.gaussian

        def evolve() -> Any:
            trials, notes = LSHADE.propose(self, _evolving(state), rng)
            return trials, (notes, jnp.zeros_like(trials[:, : space.dim]))

        def sample() -> Any:
            # A stream apart, so that these numbers are the same whether or not `evolve` is traced.
            steps = gaussian.steps(state.random("sample"), len(state.fitness))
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

        def adapt() -> Any:
            weights, against = rank_weights(fitness, state.size)
            placed = old.gaussian.replace(mean=_first_mean(state, trials, fitness, weights))
            adapted = old.gaussian.adapted(state, notes[1], weights, against)
            gaussian = choose(state.starting, placed, adapted)
            settled = gaussian.sigma * gaussian.lengths[-1] < _SETTLED
            size = jnp.where(settled, jnp.minimum(state.size, self._middle_size), state.size)
            return trials, fitness, size, old.evolution, gaussian

        population, values, size, evolution, gaussian = self._either(state, evolve, adapt)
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
    def _middle_size(self) -> int:
        return max(self.capacity // 3, min(self.capacity, _LEAST_SIZE))

    @property
    def _sampling_rows(self) -> list[int]:
        return sorted({min(self.capacity, _SMALL_ROWS), self._middle_size, self.capacity})

    def _next_phase(self, state: State) -> tuple[Array, Array]:
        """Return the kind of restart that is furthest behind its share, and what each has used."""
        old, now = state.memory, state.spent
        if old is None:
            return jnp.full((), _EVOLVE, np.int32), jnp.zeros(4, now.dtype)
        spent = old.spent.at[old.phase].add(now - old.began)
        rest = 1 - self.local_share
        shares = jnp.array([rest * (1 - self.wide_share), rest * self.wide_share, self.local_share])
        turn = argmin(jnp.where(shares > 0, spent[_NEAR:] / shares, jnp.inf))
        return _NEAR + jnp.where(old.phase == _EVOLVE, 0, turn), spent

    def _either(self, state: State, evolve: Callable[[], Any], sample: Callable[[], Any]) -> Any:
        if self._evolves is None:
            return lax.cond(state.memory.phase == _EVOLVE, evolve, sample)
        return evolve() if self._evolves else sample()


def _first_mean(state: State, points: Array, fitness: Array, weights: Array) -> Array:
    """Start at the best so far, at the best of a uniform sample, or at the sample's weighted mean."""
    phase, space = state.memory.phase, state.space
    start = jnp.where(phase == _WIDE, matmul(weights, points), points[argmin(fitness)])
    span = space.upper - space.lower
    offset = jnp.where(phase == _NEAR, state.best_row, start) - space.lower
    return (offset / jnp.where(span > 0, span, 1))[: space.dim]


def _evolving(state: State) -> State:
    return state.replace(memory=state.memory.evolution)


def _margin(value: Array) -> Array:
    return max(1e-13, 4 * float(np.finfo(value.dtype).eps)) * jnp.abs(value)
