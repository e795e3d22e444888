"""Constraints in SciPy's forms, or as plain functions."""

from collections.abc import Callable, Collection, Iterator
from typing import Any, Protocol, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core import checks
from jaxgde.core.space import Space
from jaxgde.core.tree import Node, static
from jaxgde.core.types import Numbers, PyTree
from jaxgde.objectives.function import Function
from jaxgde.operators import secant
from jaxgde.operators.projection import Linearised

# No random search lands on an equality exactly; this is the customary allowance.
EQUALITY_TOLERANCE = 1e-4


class Limited(Protocol):
    """SciPy's `NonlinearConstraint`, `LinearConstraint` or `Bounds`."""

    lb: Any
    ub: Any


OneConstraint: TypeAlias = Callable[..., PyTree] | Limited
#: What a user may give as `constraints`.
ConstraintsLike: TypeAlias = OneConstraint | Collection[OneConstraint] | None
#: Binds a function to its arguments.
Bind: TypeAlias = Callable[[object, tuple[object, ...]], Function]


class Constraint(Node):
    """The requirement `lower <= function(x) <= upper`."""

    function: Any  # a `Function` or a `HostFunction`; once traced, a `TracedFunction`
    lower: Array
    upper: Array
    equality: bool = static(default=False)  # whether any limits were equal, before their allowance

    def values(self, points: Numbers) -> Numbers:
        """Return a row of the function's values for each point."""
        values = self.function.values(points).reshape(len(points), -1)
        all_failed = isinstance(values, np.ndarray) and np.isnan(values).all()
        if len(self.lower) not in (1, values.shape[1]) and not all_failed:
            raise ValueError(
                f"A constraint returned {values.shape[1]} values but has {len(self.lower)} "
                "limits. Give one limit, or one per value."
            )
        return values

    def violation(self, points: Numbers) -> Numbers:
        """Sum, for each point, how far the function's values lie outside their limits."""
        return _outside(self.values(points), self.lower, self.upper)

    def linearised(self, x: Array) -> Linearised:
        """Return its values and their Jacobian at a point."""
        values, jacobian = self.function.derivative(x, None)
        values, lower, upper = jnp.broadcast_arrays(values.ravel(), self.lower, self.upper)
        return Linearised(values, lower, upper, jacobian.reshape(-1, len(x)))


class Constraints(Node):
    """All the constraints of a problem."""

    members: tuple[Constraint, ...] = ()

    def __iter__(self) -> Iterator[Constraint]:
        return iter(self.members)

    def __len__(self) -> int:
        return len(self.members)

    @property
    def has_equality(self) -> bool:
        """Whether any is an equality."""
        return any(each.equality for each in self)

    @property
    def differentiable(self) -> bool:
        """Whether there are some, and each has been traced with its Jacobian."""
        return bool(self) and all(getattr(each.function, "derivative", None) for each in self)

    def violation(self, points: Numbers) -> Numbers:
        """Return each point's summed violation."""
        xp = np if isinstance(points, np.ndarray) else jnp
        return sum((each.violation(points) for each in self), xp.zeros(len(points), points.dtype))

    def violation_of(self, name: str, values: list[np.ndarray]) -> np.ndarray | None:
        """Like `violation`, given each one's row of values for each point. None if there are none."""
        parts = []
        for number, (each, own) in enumerate(zip(self, values, strict=True), 1):
            if len(each.lower) not in (1, own.shape[1]):
                raise ValueError(
                    f"{name} has {own.shape[1]} values of constraint {number} for each point, which "
                    f"has {len(each.lower)} limits. Give one value for each limit."
                )
            parts.append(_outside(own, each.lower, each.upper))
        return np.sum(parts, axis=0) if parts else None

    def repaired(
        self, points: np.ndarray, movable: np.ndarray, space: Space
    ) -> tuple[np.ndarray, np.ndarray]:
        """Move some of the points towards the constraints. Return all, with their violations."""
        first = [each.values(points) for each in self]
        sizes = [max(a.shape[1], len(each.lower)) for a, each in zip(first, self, strict=True)]

        def joined(parts: list[Numbers]) -> np.ndarray:
            pairs = zip(parts, sizes, strict=True)
            return np.hstack([np.broadcast_to(a, (*a.shape[:-1], size)) for a, size in pairs])

        def at(points: np.ndarray) -> np.ndarray:
            return joined([each.values(points) for each in self])

        limits = joined([each.lower for each in self]), joined([each.upper for each in self])
        points, values = points.copy(), joined(first)
        rows = movable & (_outside(values, *limits) > 0) & np.isfinite(values).all(axis=1)
        if rows.any() and space.continuous.any():
            with np.errstate(all="ignore"):
                points[rows], values[rows] = secant.moved(
                    at, points[rows], values[rows], limits, space
                )
        return points, np.asarray(_outside(values, *limits))

    def values(self, x: Array) -> Array:
        """Return all their values at a point."""
        return jnp.concatenate([each.function.at(x).ravel() for each in self])

    def linearised(self, x: Array) -> Linearised:
        """Return all their values at a point, with their limits and Jacobian."""
        parts = [each.linearised(x) for each in self]
        return Linearised(*map(jnp.concatenate, zip(*parts, strict=True)))


def as_list(constraints: ConstraintsLike) -> list[Any]:
    """Accept none, one or several constraints."""
    if isinstance(constraints, list | tuple | set | frozenset):
        return list(constraints)
    return [] if constraints is None else [constraints]


def make_constraint(given: Any, args: tuple[object, ...], bind: Bind, tol: float) -> Constraint:
    """Convert one constraint. A plain function means `g(x, *args) <= 0`."""
    if callable(given):
        function, limits = bind(given, args), (-np.inf, 0.0)
    elif not (hasattr(given, "lb") and hasattr(given, "ub")):
        raise TypeError(
            f"constraints has {given!r}: give a function g with g(x, *args) <= 0, or SciPy's "
            "NonlinearConstraint, LinearConstraint or Bounds."
        )
    elif hasattr(given, "A"):
        matrix = np.atleast_2d(given.A.toarray() if hasattr(given.A, "toarray") else given.A)
        checks.real("A constraint's A", matrix)
        function, limits = bind(_linear, (matrix.astype(float),)), (given.lb, given.ub)
        if matrix.shape[1] != (dim := function.layout.dim):
            raise ValueError(
                f"A LinearConstraint's A has shape {matrix.shape}: give {dim} columns."
            )
    else:
        function, limits = bind(getattr(given, "fun", _itself), ()), (given.lb, given.ub)
    checks.real("A constraint's lb or ub", limits)
    lower, upper = np.broadcast_arrays(*(np.ravel(each).astype(float) for each in limits))
    if not np.all(lower <= upper):
        raise ValueError(f"A constraint has lb={lower} and ub={upper}: make lb <= ub.")
    slack = np.where(lower == upper, tol, 0)
    return Constraint(
        function=function,
        lower=(lower - slack).astype(function.dtype),
        upper=(upper + slack).astype(function.dtype),
        equality=bool(np.any(lower == upper)),
    )


def _outside(values: Numbers, lower: Numbers, upper: Numbers) -> Numbers:
    xp, lower, upper = np if isinstance(values, np.ndarray) else jnp, lower[None], upper[None]
    inside = (values >= lower) & (values <= upper)
    outside = xp.where(inside, 0, values)
    return xp.where(inside, 0, xp.abs(outside - xp.clip(outside, lower, upper))).sum(axis=1)


def _linear(x: Array, matrix: Array) -> Array:
    return jnp.matmul(matrix, x, precision="highest")


def _itself(x: Array) -> Array:
    return x
