"""A quadratic model of a search's recent points, which predicts the scores of others."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core.space import Space, lattice
from jaxgde.operators import quadratic
from jaxgde.operators.quadratic import Quadratic
from jaxgde.ranking.constrained import Constrained, feasibility_score
from jaxgde_kernels.linear import matmul, solved
from jaxgde_kernels.ranking import argmin, ranks

# The model is judged on so many of the newest points, and holds at least so many.
_CHECKED, _LEAST_POINTS = 16, 40
# A point's weight falls as this power of its rank.
_FOCUS = 6
# Values are shifted by this share of their lower quartile before a power is taken. The values
# themselves are preferred unless a power predicts better by this much.
_SHIFT, _PLAIN_BONUS = 0.6, 0.06
#: The dampings of the steps to the model's lowest point, relative to its slope and curvature.
DAMPINGS = np.array([1, 0.3, 0.1, 0.03, 0.01, 1e-3, 1e-5, 1e-9])
# Such a step is at most so many times as long as a usual sample's.
_REACH = 1.5
# It aims this share of a usual step inside the constraints.
_MARGIN = 0.02


class Frame(NamedTuple):
    """The units of a model. A point's steps are `(point - centre) / unit`."""

    centre: Array
    unit: Array
    whitening: Array  # makes the steps of a search equally long in all directions

    def steps(self, points: Array) -> Array:
        """Return the steps to some points."""
        return (points - self.centre[None]) / self.unit[None]

    def lengths(self, steps: Array) -> Array:
        """Return the root mean square of some steps, after whitening."""
        return jnp.sqrt(jnp.mean(jnp.square(matmul(steps, self.whitening)), axis=-1))


class Surrogate(NamedTuple):
    """Recent points, the newest first and as `coded` gives them, and what was last fitted to them.

    Attributes:
        value: It predicts some rising function of the value.
        violation: With constraints, it predicts the violation, and is negative where there is none.
        agreement: Kendall's tau between the newest scores and their predictions from the others.
    """

    points: Array
    scores: Array
    frame: Frame
    value: Quadratic
    violation: Quadratic | None
    agreement: Array

    @classmethod
    def empty(cls, space: Space, constrained: bool) -> Self:
        """Return one without points, which has room for twice as many as it has terms."""
        dim, dtype = space.dim, space.lower.dtype
        count = max(2 * quadratic.term_count(dim), _LEAST_POINTS)
        zeros, eye = jnp.zeros(dim, dtype), jnp.eye(dim, dtype=dtype)
        flat = Quadratic(zeros[0], zeros, 0 * eye)
        held = jnp.zeros((count, dim), dtype), jnp.full(count, jnp.inf, dtype)
        return cls(
            *held, Frame(zeros, zeros + 1, eye), flat, flat if constrained else None, zeros[0]
        )

    @property
    def best(self) -> Array:
        """The best of its points."""
        return self.points[argmin(self.scores)]

    def added(self, points: Array, scores: Array, count: Array | int) -> Self:
        """Put the first `count` of some points before its own, and forget as many of the oldest."""
        return self._replace(
            points=pushed(points, self.points, count), scores=pushed(scores, self.scores, count)
        )

    def holds(self, points: Array) -> Array:
        """Mark the points that it has a score for."""
        same = jnp.all(points[:, None] == self.points[None], axis=-1)
        return jnp.any(same & (self.scores < jnp.inf)[None], axis=1)

    def predicted(self, points: Array) -> Array:
        """Return a score for each point, which is infinite if the fit has failed."""
        steps = self.frame.steps(points)
        return _score(self.value.at(steps), self.violation and self.violation.at(steps))

    def fitted(self, frame: Frame) -> tuple[Self, Array]:
        """Fit it again. Also return its own points' scores, on the scale of its predictions."""
        values, violations = self.scores, None
        if self.violation is not None:
            values, violations = Constrained().decode(self.scores)[:2]
        steps = jnp.where((self.scores < jnp.inf)[:, None], frame.steps(self.points), 0)
        near = 1 / (1 + frame.lengths(steps) ** 2)
        targets, weights = _targets(values, near)
        models, left_out = quadratic.fitted(steps, frame.whitening, weights, targets, _CHECKED)
        violation, excess = None, None
        if violations is not None:
            violation, excess = self._of_violations(frame, steps, violations, near**2)
        agreements = _agreement(self.scores[:_CHECKED], _score(left_out, excess))
        best = argmin(-agreements.at[0].add(_PLAIN_BONUS))
        value = jax.tree.map(lambda each: each[best], models)
        new = self._replace(
            frame=frame, value=value, violation=violation, agreement=agreements[best]
        )
        return new, _score(jnp.where(values < jnp.inf, targets[:, best], jnp.inf), violations)

    def lowest(self, space: Space, origins: Array) -> Array:
        """Return the row with the best prediction among some damped Newton steps from `origins`.

        The steps keep their origin's choices. Whole numbers are rounded and bounds are kept, and
        the other variables then adapt to that.
        """
        value, metric = self.value, matmul(self.frame.whitening, self.frame.whitening.T)
        scaled = solved(metric, jnp.column_stack([value.slope, value.curvature]))
        size = jnp.sqrt(jnp.abs(jnp.sum(value.slope * scaled[:, 0])))
        size += jnp.sqrt(jnp.abs(jnp.sum(scaled[:, 1:] * scaled[:, 1:].T)))
        fixed, padding = kept_by_steps(space), (0, len(space.lower) - space.dim)

        def row(origin: Array, damping: Array) -> Array:
            def attempt(last: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
                point = self._stepped(origin, damping * size * metric, *last)
                found = jnp.pad(point, padding).clip(space.floor, space.ceiling)
                allowed = space.points(found[None])[0]
                return (fixed | (point != allowed) | ~space.continuous, allowed), found

            return lax.scan(attempt, (fixed, origin), length=2)[1][-1]

        rows = jax.vmap(row)(origins, jnp.asarray(np.resize(DAMPINGS, len(origins)), origins.dtype))
        points = coded(space, rows)
        useless = self.holds(points) | jnp.isnan(rows).any(axis=1)
        scores = jnp.where(useless, jnp.inf, self.predicted(points))
        return jnp.where(jnp.min(scores) < jnp.inf, rows[argmin(scores)], jnp.nan)

    def _stepped(self, origin: Array, damping: Array, held: Array, at: Array) -> Array:
        """Make a damped Newton step that ends just inside the constraints, as they are at first."""
        frame, start = self.frame, self.frame.steps(origin[None])[0]
        step = self.value.around(start).lowest(damping, held, (at - origin) / frame.unit)
        if self.violation is not None:
            level, slope, _ = self.violation.around(start)
            inward = self.value._replace(slope=slope).lowest(damping, held, 0 * at)
            margin = _MARGIN * jnp.linalg.norm(slope / jnp.linalg.norm(frame.whitening, axis=1))
            excess = level + jnp.sum(slope * step) + margin
            step -= jnp.where(excess > 0, excess / jnp.sum(slope * inward) * inward, 0)
        step /= jnp.maximum(frame.lengths(jnp.where(held, 0, step)) / _REACH, 1)
        return jnp.where(held, at, origin + step * frame.unit)

    def _of_violations(
        self, frame: Frame, steps: Array, violations: Array, near: Array
    ) -> tuple[Quadratic, Array]:
        """A feasible point counts only where the last model had it infeasible."""
        assert self.violation is not None
        doubted = self.violation.at(self.frame.steps(self.points)) > 0
        counts = (self.scores < jnp.inf) & ((violations > 0) | doubted)
        targets = jnp.where(counts, violations, 0)[:, None]
        models, left_out = quadratic.fitted(
            steps, frame.whitening, near * counts, targets, _CHECKED
        )
        return jax.tree.map(lambda each: each[0], models), left_out


def kept_by_steps(space: Space) -> Array:
    """Mark the coordinates that no step changes: those of choices and of fixed variables."""
    return jnp.asarray(space.layout.choices | (space.floor == space.ceiling)[: space.dim])


def coded(space: Space, rows: Array) -> Array:
    """Return the points that rows stand for, with a 1 for the option of each choice and 0 for others."""
    points, layout = space.points(rows), space.layout
    if not layout.choices.any():
        return points
    numbers = lattice.variable_numbers(layout)
    rivals = jnp.where((numbers[:, None] == numbers[None])[None], points[:, None], -jnp.inf)
    chosen = jnp.argmax(rivals, axis=-1) == np.arange(space.dim)[None]
    return jnp.where(layout.choices[None], chosen.astype(points.dtype), points)


def pushed(new: Array, old: Array, count: Array | int) -> Array:
    """Put the first `count` new rows before the old ones, and keep as many as those were."""
    places = np.arange(len(old), dtype=np.int32)
    return jnp.concatenate([new, old])[jnp.where(places < count, places, places - count + len(new))]


def _targets(values: Array, near: Array) -> tuple[Array, Array]:
    """Return four rising functions of the values, and the points' weights.

    A cone is quadratic once it is squared, and a bell once its logarithm is taken.
    """
    usable, places = values < jnp.inf, ranks(values)
    count, least = jnp.sum(usable, dtype=np.int32), jnp.min(values)
    quartile = jnp.max(jnp.where(usable & (places <= count // 4 + 1), values - least, 0))
    quartile = jnp.where(quartile > 0, quartile, jnp.max(jnp.where(usable, values - least, 0)))
    excess = jnp.where(usable & (quartile > 0), (values - least) / quartile, 0)
    shifted = jnp.minimum(excess, np.finfo(values.dtype).max ** 0.125) + _SHIFT
    targets = jnp.stack([shifted, jnp.sqrt(shifted), shifted**2, jnp.log(shifted)], axis=1)
    share = places.astype(values.dtype) / (count + 1).astype(values.dtype)
    return targets, jnp.where(usable, (1 - share) ** _FOCUS * near, 0)


def _score(values: Array, violations: Array | None) -> Array:
    if violations is not None:
        values = feasibility_score(values, jnp.maximum(violations, 0))
    return jnp.where(jnp.isnan(values), jnp.inf, values)


def _agreement(scores: Array, predictions: Array) -> Array:
    """Return Kendall's tau between some scores and each column of predictions."""
    usable = scores < jnp.inf
    pairs = (scores[:, None] < scores[None]) & usable[None]
    right = pairs[..., None] & (predictions[:, None] < predictions[None])
    hits = jnp.sum(right, axis=(0, 1), dtype=scores.dtype)
    return 2 * hits / jnp.maximum(jnp.sum(pairs, dtype=scores.dtype), 1) - 1
