"""Restarts of stalled runs."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core.algorithm import Algorithm
from jaxgde.core.space import Space
from jaxgde.core.state import State
from jaxgde.core.tree import cast, choose, static
from jaxgde_kernels.random import Random
from jaxgde_kernels.ranking import argmin


class _Memory(NamedTuple):
    inner: Any
    record: Array  # the best value of this population
    since: Array  # the step at which it last improved
    restarts: Array


class Restarts(Algorithm):
    """Draws a new population whenever a run has stalled, and keeps the best point of all.

    `Restarts(GDE())` and `Restarts("gde")` wrap an algorithm. Each run of a batch restarts by
    itself. An algorithm with a schedule runs it again over the budget that is left.

    Attributes:
        algorithm: The algorithm to restart. Its own stopping rule, if met, also counts as a stall.
        tol: A population has stalled when its values differ by this share of the best one. It is
            at least four times the dtype's epsilon.
        patience: Or when its best value has not improved by that share in this many generations.
        limit: The most restarts. After the last, a stall ends the run.
    """

    algorithm: Any = dataclasses.field(default="gde", kw_only=False)
    tol: float = 1e-12
    patience: int = static(default=200)
    limit: int = static(default=10**9)

    allowed: ClassVar = {"tol": (0, 1), "patience": range(1, 10**7), "limit": range(10**9 + 1)}

    def __post_init__(self) -> None:
        if not isinstance(self.algorithm, Algorithm):
            from jaxgde.algorithms import registry

            vars(self)["algorithm"] = registry.get(self.algorithm)
        if self.algorithm.restarts:
            raise ValueError(
                f"{type(self.algorithm).__name__} restarts by itself. Use it unwrapped."
            )
        super().__post_init__()

    @property
    def one_by_one(self) -> bool:
        return self.algorithm.one_by_one

    @property
    def shrinks(self) -> bool:
        return self.algorithm.shrinks

    @property
    def restarts(self) -> bool:
        return True

    def min_size(self, dim: int) -> int:
        return self.algorithm.min_size(dim)

    def configured(self, space: Space, generations: Any, max_evals: Any, x0: Any) -> Algorithm:
        inner = self.algorithm.replace(pop_size=self.pop_size or self.algorithm.pop_size)
        inner = inner.configured(space, generations, max_evals, x0)
        source = inner.random if self.random == "hash" else self.random
        return cast(
            self.replace(algorithm=inner, pop_size=inner.capacity, random=source), space.lower.dtype
        )

    def prepare(self, state: State) -> State:
        restarts = jnp.zeros((), np.int32) if state.memory is None else state.memory.restarts + 1
        inner = self.algorithm.prepare(state.replace(memory=None))
        return inner.replace(memory=_Memory(inner.memory, state.fitness[0], state.step, restarts))

    def propose(self, state: State, rng: Random) -> tuple[Array, Any]:
        return self.algorithm.propose(_inside(state), rng)

    def update(self, state: State, trials: Array, fitness: Array, notes: Any) -> State:
        new, old = self.algorithm.update(_inside(state), trials, fitness, notes), state.memory
        best = new.fitness[argmin(new.fitness)]
        improved = best + self._margin(best) < old.record
        record, since = choose(improved, (best, state.step), (old.record, old.since))
        return new.replace(memory=_Memory(new.memory, record, since, old.restarts))

    def restart_due(self, state: State) -> Array:
        # A population that could not last some generations would only waste the evaluations left.
        room = state.budget.evaluations - state.nfev >= 10 * self.capacity
        return self._stalled(state) & room & (state.memory.restarts < self.limit)

    def converged(self, state: State) -> Array | bool:
        return self.limit < 10**9 and self._stalled(state) & (state.memory.restarts >= self.limit)

    def paths(self, state: State) -> dict[str, Array]:
        return self.algorithm.paths(_inside(state)) | {"restarts": state.memory.restarts}

    def _stalled(self, state: State) -> Array:
        waited = state.step - state.memory.since > self.patience * state.steps_per_generation
        agreed = state.spread <= self._margin(state.fitness[state.leader])
        return waited | agreed | self.algorithm.converged(_inside(state))

    def _margin(self, value: Array) -> Array:
        return jnp.maximum(self.tol, 4 * np.finfo(value.dtype).eps) * jnp.abs(value)


def _inside(state: State) -> State:
    return state.replace(memory=state.memory.inner)
