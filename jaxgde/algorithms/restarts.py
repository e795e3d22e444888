"""Restarts of stalled runs."""

import dataclasses
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.algorithms.named import instance
from jaxgde.core.base_algorithm import Rescore
from jaxgde.core.schedule import Schedule
from jaxgde.core.space import Space
from jaxgde.core.state import State
from jaxgde.core.tree import cast, static
from jaxgde.core.types import Limit, Numbers, PyTree
from jaxgde.operators.stalling import Stall
from jaxgde.protocol.algorithm import Algorithm
from jaxgde.protocol.multi_objective import MultiObjective
from jaxgde.protocol.traits import Traits
from jaxgde_kernels.random import Random


class Restarts(Algorithm):
    """Wraps an algorithm, and starts it again with a new population whenever it stalls.

    The best point over all restarts is kept, and each run restarts on its own. An algorithm that
    paces itself by the budget, such as `LSHADE`, does so again over the budget that is left.

    Attributes:
        algorithm: The algorithm to restart: a name or an instance. If it has a stopping rule of its
            own, meeting that counts as a stall.
        tol: A population has stalled when its values differ by no more than this share of the best
            one. At least four times the dtype's epsilon is used.
        patience: A population has also stalled when its best value has not improved by the share
            `tol` in this many generations.
        limit: The most restarts. After the last, a stall ends the run.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxgde
        >>> def raised_bowl(x):
        ...     return 1 + jnp.sum(x**2)
        >>> algorithm = jaxgde.Restarts(jaxgde.DE(pop_size=30), tol=1e-4, limit=2)
        >>> result = jaxgde.minimize(raised_bowl, [(-5, 5)] * 3, algorithm)
        >>> int(result.paths["restarts"][-1]), round(float(result.fun), 2)
        (2, 1.0)
    """

    algorithm: Any = dataclasses.field(default="gde", kw_only=False)
    tol: float = 1e-12
    patience: int = static(default=200)
    limit: int = static(default=10**9)

    allowed: ClassVar = {"tol": (0, 1), "patience": range(1, 10**7), "limit": range(10**9 + 1)}

    def __post_init__(self) -> None:
        vars(self)["algorithm"] = instance(self.algorithm)
        if isinstance(self.algorithm, MultiObjective):
            raise ValueError("A restart would lose the front. Make several runs, and merge them.")
        inner = self.algorithm.loop_schedule()
        if inner.restart_due is not None or inner.gradient_cost:
            raise ValueError(
                f"{type(self.algorithm).__name__} restarts by itself. Use it unwrapped."
            )
        super().__post_init__()

    def loop_schedule(self) -> Schedule:
        inner = self.algorithm.loop_schedule()
        return Schedule(
            one_by_one=inner.one_by_one,
            shrinks=inner.shrinks,
            spares=inner.spares,
            restart_due=self._restart_due,
            refresh=inner.refresh and inner.refresh.within("inner"),
        )

    def for_problem(self, traits: Traits) -> Algorithm:
        if traits.noisy:  # a stall cannot be told from bad luck
            inner = self.algorithm.replace(pop_size=self.pop_size or self.algorithm.pop_size)
            return inner.for_problem(traits)
        inner = self.algorithm.for_problem(traits)
        return self if inner is self.algorithm else self.replace(algorithm=inner)

    def min_size(self, dim: int) -> int:
        return self.algorithm.min_size(dim)

    def configured(
        self, space: Space, generations: Limit, max_evals: Limit, x0: Numbers | None
    ) -> Algorithm:
        inner = self.algorithm.replace(pop_size=self.pop_size or self.algorithm.pop_size)
        inner = inner.configured(space, generations, max_evals, x0)
        source = inner.random if self.random == "hash" else self.random
        return cast(
            self.replace(algorithm=inner, pop_size=inner.capacity, random=source), space.lower.dtype
        )

    def prepare(self, state: State) -> State:
        restarts = jnp.zeros((), np.int32) if state.memory is None else state.memory.restarts + 1
        inner = self.algorithm.prepare(state.replace(memory=None))
        return inner.replace(memory=Stall.new(state, inner.memory, restarts))

    def informed(self, state: State, rows: Array, scores: Array) -> State:
        new = self.algorithm.informed(state.within("inner"), rows, scores)
        return new.replace(memory=state.memory._replace(inner=new.memory))

    def propose(self, state: State, rng: Random) -> tuple[Array, PyTree]:
        return self.algorithm.propose(state.within("inner"), rng)

    def update(self, state: State, trials: Array, fitness: Array, notes: PyTree) -> State:
        new = self.algorithm.update(state.within("inner"), trials, fitness, notes)
        return new.replace(memory=state.memory.after(new, self.tol))

    def rescored(self, state: State, rescore: Rescore) -> State:
        new = self.algorithm.rescored(state.within("inner"), rescore)
        record = jnp.min(new.fitness)
        return new.replace(memory=state.memory._replace(inner=new.memory, record=record))

    def _restart_due(self, state: State) -> Array:
        # A population that could not last some generations would only waste the evaluations left.
        room = state.budget.evaluations - state.nfev >= 10 * self.capacity
        return self._stalled(state) & room & (state.memory.restarts < self.limit)

    def converged(self, state: State) -> Array | bool:
        return self.limit < 10**9 and self._stalled(state) & (state.memory.restarts >= self.limit)

    def paths(self, state: State) -> dict[str, Array]:
        return self.algorithm.paths(state.within("inner")) | {"restarts": state.memory.restarts}

    def _stalled(self, state: State) -> Array:
        stalled = state.memory.stalled(state, self.tol, self.patience)
        return stalled | self.algorithm.converged(state.within("inner"))
