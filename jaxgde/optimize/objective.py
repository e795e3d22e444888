"""From points to scores: the objective, its sign and noise, and the feasibility rules."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core.feasibility import feasibility_score
from jaxgde.core.search import Scores
from jaxgde.core.space import Layout, Space
from jaxgde.core.state import State
from jaxgde.core.tree import Node, static
from jaxgde.core.types import Judge, Numbers
from jaxgde.operators.descent import value_and_gradient
from jaxgde.optimize import equalities
from jaxgde.optimize.constraints import Constraint
from jaxgde.optimize.explaining import AUX_ADVICE
from jaxgde.optimize.host import ShapeError
from jaxgde.runtime.jaxprs import CALLBACKS


class Objective(Node):
    """Everything that is evaluated at a point."""

    function: Any  # a `Function`, and once traced a `TracedFunction`
    constraints: Sequence[Constraint]
    sign: Array
    noise: int = static()
    skip_infeasible: bool = static(default=False)  # on the host, spare the objective those points
    # It has equalities, and all its constraints can be traced.
    relaxes: bool = static(default=False)
    noisy: bool = static(default=False)  # its function takes a key
    forgives: bool = static(default=False)  # a function may fail, which is counted

    @property
    def constrained(self) -> bool:
        """Whether there are constraints."""
        return bool(self.constraints)

    @property
    def functions(self) -> list[Any]:
        """The objective's function, and then those of the constraints."""
        return [self.function, *(each.function for each in self.constraints)]

    @property
    def on_host(self) -> bool:
        """Whether any function runs in Python."""
        return any(each.on_host for each in self.functions)

    @property
    def cost(self) -> float:
        """Roughly how many numbers one evaluation computes."""
        return math.inf if self.on_host else sum(each.survey.cost for each in self.functions)

    @property
    def checkable(self) -> bool:
        """Whether further evaluations would go unnoticed."""
        if self.on_host or self.noisy:
            return False
        return not any(f.survey.primitives & CALLBACKS for f in self.functions)

    def exact(self, points: Array, space: Space) -> Array:
        """Return the points' scores without noise."""
        return self.scores(*self.measure(points, space.layout), None).score

    def traced(self, space: Space, rules: bool) -> "Objective":
        """Trace every function as it is now; with `rules`, custom derivatives too."""
        point = space.layout, space.lower.dtype
        constraints = [
            c.replace(function=c.function.traced(*point, rules=rules or self.relaxes))
            for c in self.constraints
        ]
        function = self.function.traced(*point, scalar=True, rules=rules)
        relaxes = self.relaxes and equalities.can_help(constraints, space)
        return self.replace(function=function, constraints=constraints, relaxes=relaxes)

    def bare(self) -> "Objective":
        """Drop what only evaluation needs."""
        kept = self.constraints if self.relaxes and self.on_host else [None] * len(self.constraints)
        return self.replace(function=None, constraints=kept)

    def repaired(self, state: State, trials: Array) -> Array:
        """Move some trials onto the constraints."""
        return equalities.repaired(list(self.constraints), state, trials)

    def eased(self, state: State, seen: Array, scores: Scores) -> tuple[Array, Array]:
        """Note a step's violations, and return its scores with small ones forgiven."""
        assert scores.value is not None and scores.violation is not None
        seen = equalities.noted(state, seen, scores.violation)
        forgiven = (scores.violation <= equalities.level(state, seen)) & jnp.isfinite(scores.value)
        return seen, feasibility_score(scores.value, jnp.where(forgiven, 0, scores.violation))

    def judge(self, before: State, after: State, seen: Array) -> tuple[Array, Judge]:
        """Tell whether a step forgave anything, and how to score its members for the next."""

        def judge(rows: Array, scores: Array) -> Array:
            violations = self._violations(after.space.points(rows), after.space.layout)
            fallen = (violations > equalities.level(after, seen)) & jnp.isfinite(scores)
            return jnp.where(fallen, feasibility_score(scores, violations), scores)

        # Members that step one by one are judged in their turn, up to a generation later.
        lag = jnp.minimum(before.age, before.steps_per_generation - 1)
        return equalities.level(before.replace(step=before.step - lag), seen) > 0, judge

    def __call__(self, points: Array, state: State) -> Scores:
        """Score points inside a traced program."""
        keys, layout = self.keys(state, len(points)), state.space.layout
        if not state.gradient_cost:
            return self.scores(*self.measured(points, layout, state.trial_count, keys), state)

        def at(x: Array, key: Array | None) -> tuple[Array, Array]:
            return value_and_gradient(lambda x: _scalars(self.function.at(x, key)[None])[0], x)

        values, gradients = jax.vmap(at)(points, keys)
        return self.scores(values, 0 * values, state)._replace(gradient=self.sign * gradients)

    def keys(self, state: State, count: int) -> Array | None:
        """Return a key for each of a step's evaluations, if the function takes one."""
        return state.random("keys").bits((count, 2)) if self.noisy else None

    def measured(
        self, points: Array, layout: Layout, count: Array | int, keys: Array | None
    ) -> tuple[Array, Array]:
        """Like `measure`, calling back to Python with the first `count` rows if need be."""
        if not self.on_host:
            return self.measure(points, layout, keys)
        shape = jax.ShapeDtypeStruct(points.shape[:1], points.dtype)
        return jax.pure_callback(
            lambda objective, points, *rest: objective.measure_eagerly(points, layout, *rest),
            (shape, shape),
            *(self, points, count, keys),
            vmap_method="sequential",
        )

    def measure(
        self, points: Array, layout: Layout, keys: Array | None = None
    ) -> tuple[Array, Array]:
        """Return the objective's values and the summed violations."""
        return _scalars(self.function(points, layout, keys)), self._violations(points, layout)

    def _violations(self, points: Array, layout: Layout) -> Array:
        violations = [each.violation(each.function(points, layout)) for each in self.constraints]
        return sum(violations, jnp.zeros(len(points), points.dtype))

    def measure_eagerly(
        self, points: Numbers, layout: Layout, count: Numbers | int, keys: Numbers | None = None
    ) -> tuple[Any, Any]:
        """Like `measure`, from Python. Only the first `count` rows are evaluated."""
        return self.measure_runs(points, layout, np.asarray(count), keys)

    def measure_runs(
        self, points: Numbers, layout: Layout, counts: np.ndarray, keys: Numbers | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Like `measure_eagerly`, with a leading axis of runs and one call of each function."""
        points = np.asarray(points)
        wanted = np.arange(points.shape[-2]) < counts[..., None]
        values, violations = np.zeros((2, *wanted.shape), points.dtype)
        for each in self.constraints:
            violations[wanted] += each.violation(each.function.eager(points[wanted], layout))
        if self.skip_infeasible:
            wanted &= violations == 0
        values[:] = np.inf
        if wanted.any():
            keys = None if keys is None else np.asarray(keys)[wanted]
            values[wanted] = _scalars(self.function.eager(points[wanted], layout, keys))
        return values, violations

    def scores(self, values: Array, violations: Array, state: State | None) -> Scores:
        """Turn measurements into scores. Noise is drawn from the state, if there is one."""
        if self.noise and state is not None:
            values += state.random("evaluate").uniform((len(values), self.noise)).sum(axis=1)
        values = self.sign * values
        if not self.constrained:
            return Scores(values)
        return Scores(feasibility_score(values, violations), values, violations)


def _scalars(values: Any) -> Any:
    if values.size != len(values):
        raise ShapeError(
            f"The objective returned shape {values.shape[1:]} for one point, but func(x, *args) "
            f"must return a scalar value. Return for instance a sum of squares; {AUX_ADVICE}."
        )
    return values.reshape(-1)
