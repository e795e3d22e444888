"""Several objectives: a run reports the points that no other dominates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core.base_algorithm import BaseAlgorithm
from jaxgde.core.objective import Measurement
from jaxgde.core.outcome import Outcome
from jaxgde.core.ranking import Ranking, Select
from jaxgde.core.search import Search
from jaxgde.core.state import Budget, State
from jaxgde.core.tree import is_traced, static
from jaxgde.core.types import Limit, Numbers, PyTree
from jaxgde.ranking.equalities import Equalities, repaired
from jaxgde.results.front import Front
from jaxgde.results.indicators import REFERENCE
from jaxgde.results.runs import from_outcome
from jaxgde_kernels import fronts
from jaxgde_kernels.ranking import argmin, order

#: How many times in a run the population's values are kept, for the history of the hypervolume.
SNAPSHOTS = 20
_LEAST_MEMBERS, _USUAL_MEMBERS, _LEAST_GENERATIONS = 8, 40, 5
_MOST_MEMBERS = 2000
_REFUSED = {
    "noisy": "a lucky draw would stay on the front for ever. Average over fixed keys instead",
    "polish": "a descent follows one value. Pick a point, and polish a weighted sum from it",
    "target": "a front has no one value to reach. Stop it from a callback, by its hypervolume",
    "tol": "a front's values are meant to differ. Stop it from a callback, by its hypervolume",
    "optimum": "a front has no one best value. Leave it out",
}


class Record(NamedTuple):
    """The feasible members' values at some moments, and the evaluations by then; 0 if not yet."""

    values: Array
    nfev: Array


class Pareto(Ranking):
    """The algorithm gets each point's values, with its violation as a last column.

    Attributes:
        names: The objectives'.
        size: The most points of a front.
        repairs: Whether some trials are moved onto equality constraints.
    """

    names: tuple[str, ...] = static()
    size: int = static()
    repairs: bool = static(default=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.names),)

    @property
    def columns(self) -> tuple[str, ...]:
        return self.names

    def order(self, scores: Array) -> Array:
        return order(fronts.dominator_counts(scores[:, :-1], scores[:, -1]).astype(scores.dtype))

    @property
    def description(self) -> dict[str, int]:
        return {"objectives": len(self.names), "front_size": self.size}

    def scores(self, measured: Measurement) -> Array:
        values, violations = measured[:2]
        violations = jnp.zeros_like(values[:, 0]) if violations is None else violations
        usable = jnp.isfinite(values).all(axis=1) & jnp.isfinite(violations)
        last = jnp.where(usable, violations, jnp.inf)
        return jnp.column_stack([jnp.where(usable[:, None], values, 0), last])

    def decode(self, scores: Array) -> Measurement:
        if scores.ndim == 2:
            return Measurement(scores[:, :-1], scores[:, -1])
        xp = np if isinstance(scores, np.ndarray) else jnp  # of a violation alone
        return Measurement(xp.full((*scores.shape, *self.shape), np.inf, scores.dtype), scores)

    @property
    def objectives(self) -> int:
        return len(self.names)

    @property
    def reported(self) -> tuple[int, ...]:
        return (self.size,)

    def check(self, **arguments: object) -> None:
        for name, value in arguments.items():
            if value is not None and value is not False:
                raise ValueError(
                    f"{name}={value} cannot go with several objectives: {_REFUSED[name]}."
                )

    def with_equalities(self, kind: type[Ranking]) -> Ranking:
        return self.replace(repairs=kind is Equalities)

    def members(self, algorithm: BaseAlgorithm, max_evals: Limit) -> int:
        if not algorithm.multi_objective:
            raise ValueError(
                f"{type(algorithm).__name__} takes one objective, and there are {len(self.names)}. "
                'Use "auto", "nsga2" or "gde3".'
            )
        size = max(self.size, _USUAL_MEMBERS)
        if max_evals is not None and not is_traced(max_evals):
            size = min(size, max(_LEAST_MEMBERS, int(max_evals) // _LEAST_GENERATIONS))
        if (size := algorithm.pop_size or size) > _MOST_MEMBERS:
            raise ValueError(
                f"Comparing {size:,} points with each other in every generation is too costly. Use a "
                f"front_size and pop_size of at most {_MOST_MEMBERS:,}, and merge several runs."
            )
        return size

    def held(self, state: State) -> Array:
        xp = np if isinstance(state.fitness, np.ndarray) else jnp
        return xp.column_stack([state.members, state.fitness])

    def prepared(self, state: State) -> State:
        return state.replace(
            members=jnp.zeros((len(state.fitness), *self.shape), state.fitness.dtype)
        )

    def begin(self, state: State) -> Record:
        values = jnp.full((SNAPSHOTS, *state.members.shape), jnp.inf, state.fitness.dtype)
        return Record(values, jnp.zeros(SNAPSHOTS, state.nfev.dtype))

    def trials(self, search: Search, state: State, trials: Array) -> Array:
        return repaired(search, state, trials) if self.repairs else trials

    def tell(
        self,
        search: Search,
        state: State,
        record: PyTree,
        trials: Array,
        measured: Measurement,
        select: Select,
    ) -> tuple[State, Record]:
        new = select(state, self.scores(measured))
        slot = _slot(new)
        now = jnp.where(new.fitness[:, None] == 0, new.members, jnp.inf), new.nfev
        pairs = zip(record, now, strict=True)
        return new, Record(*(lax.dynamic_update_index_in_dim(a, b, slot, 0) for a, b in pairs))

    def lowest(self, state: State) -> tuple[Array, Array]:
        least = jnp.where(state.fitness == 0, jnp.min(state.members, axis=1), jnp.inf)
        return state.population[row := argmin(least)], least[row]

    def under_budget(self, state: State, record: PyTree, budget: Budget) -> Record:
        def slot(nfev: Array) -> Array:
            steps, counted = (nfev // len(state.fitness)).astype(np.int32), nfev
            then = state.replace(budget=budget, step=steps, counted=counted)
            return jnp.where(nfev > 0, _slot(then), SNAPSHOTS)

        slots = lax.iota(np.int32, SNAPSHOTS)
        last = jnp.full(SNAPSHOTS, -1).at[jax.vmap(slot)(record.nfev)].max(slots, mode="drop")
        return Record(record.values[last], jnp.where(last >= 0, record.nfev[last], 0))

    def finished(self, search: Search, state: State, record: PyTree, outcome: Outcome) -> Outcome:
        values, sign = state.members, jnp.reshape(self.sign, (1, -1))
        alive = fronts.dominator_counts(values, state.fitness) == 0
        if len(values) > self.size:
            alive = fronts.thinned(values, alive, self.size, REFERENCE, rounds=24, rays=4096)
        count = jnp.sum(alive, dtype=np.int32)
        rows = order(jnp.where(alive, values[:, 0], jnp.inf))
        rows = rows[jnp.minimum(lax.iota(np.int32, self.size), count - 1)]
        values = jnp.where(state.fitness[:, None] < jnp.inf, values, jnp.inf)
        points, slots = state.space.points(state.population), lax.iota(np.int32, SNAPSHOTS)
        kept = lax.cummax(jnp.where(record.nfev > 0, slots, 0))
        grid = search.grid().point(record.nfev[kept])
        return outcome.replace(
            x=points[rows],
            fun=sign * values[rows],
            population=points,
            population_fun=sign * jnp.where(state.fitness[:, None] == 0, values, jnp.inf),
            history=sign * jnp.min(record.values[kept], axis=1),
            history_nfev=record.nfev[kept],
            paths={name: path[grid] for name, path in outcome.paths.items()},
            details={"count": count, "_snapshots": record.values[kept], "_sign": sign[0]},
        )

    def overall(self, measured: Measurement) -> Numbers:
        return 0 * measured.value[:, 0, 0] if measured.violation is None else measured.violation

    def numbers_kept(self, search: Search) -> int:
        members, dim = search.algorithm.capacity, search.space.dim
        return (members + self.size) * (
            dim + self.objectives
        ) + SNAPSHOTS * members * self.objectives

    def presented(self, search: Search, outcome: Outcome) -> Front:
        return from_outcome(Front, outcome, search.space, names=self.names, **outcome.details)

    def stored(self, search: Search, outcome: Outcome) -> dict[str, Numbers]:
        """`front` and `snapshots` have every objective minimised, and are infinite where not feasible."""
        feasible = np.asarray(outcome.score == 0)[:, None, None]
        return {
            "count": outcome.details["count"],
            "history_nfev": outcome.history_nfev,
            "front": np.where(feasible, outcome.fun * np.asarray(self.sign), np.inf),
            "snapshots": outcome.details["_snapshots"],
        }


def _slot(state: State) -> Array:
    """Return the snapshot that a run's last step belongs to. The first is the first population's."""
    first = state.step <= state.steps_per_generation
    return jnp.where(first, 0, jnp.ceil(state.spent * (SNAPSHOTS - 1))).astype(np.int32)
