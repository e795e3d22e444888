"""Constraints in SciPy's forms, or as plain functions."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core.tree import Node, static
from jaxgde.optimize.function import Function

# No random search lands on an equality exactly; this is the customary allowance.
EQUALITY_TOLERANCE = 1e-4


class Constraint(Node):
    """The requirement `lower <= function(x) <= upper`."""

    function: Any  # a `Function`, and once traced a `TracedFunction`
    lower: Array
    upper: Array
    equality: bool = static(default=False)  # whether any limits were equal, before their allowance

    def violation(self, values: Any) -> Any:
        """Sum, for each point, how far the function's values lie outside their limits."""
        xp = np if isinstance(values, np.ndarray) else jnp
        values = values.reshape(len(values), -1)
        if len(self.lower) not in (1, values.shape[1]) and not (
            xp is np and np.isnan(values).all()
        ):
            raise ValueError(
                f"A constraint returned {values.shape[1]} values but has {len(self.lower)} "
                "limits. Give one limit, or one per value."
            )
        lower, upper = self.lower[None], self.upper[None]
        inside = (values >= lower) & (values <= upper)
        outside = xp.where(inside, 0, values)
        return xp.where(inside, 0, xp.abs(outside - xp.clip(outside, lower, upper))).sum(axis=1)


def as_list(constraints: Any) -> list[Any]:
    """Accept none, one or several constraints."""
    if constraints is None:
        return []
    return (
        list(constraints)
        if isinstance(constraints, list | tuple | set | frozenset)
        else [constraints]
    )


def make_constraint(
    given: Any,
    args: tuple[Any, ...],
    dim: int,
    dtype: np.dtype,
    mode: bool | None = None,
    tol: float = EQUALITY_TOLERANCE,
) -> Constraint:
    """Convert one constraint. A plain function means `g(x, *args) <= 0`."""
    fun: Any
    lower: Any
    upper: Any
    if callable(given):
        fun, lower, upper = given, -np.inf, 0.0
    elif not (hasattr(given, "lb") and hasattr(given, "ub")):
        raise TypeError(
            f"constraints has {given!r}: give a function g with g(x, *args) <= 0, or SciPy's "
            "NonlinearConstraint, LinearConstraint or Bounds."
        )
    elif hasattr(given, "A"):
        matrix = np.atleast_2d(given.A.toarray() if hasattr(given.A, "toarray") else given.A)
        if matrix.shape[1] != dim:
            raise ValueError(
                f"A LinearConstraint's A has shape {matrix.shape}: give {dim} columns."
            )
        fun, args, lower, upper = _linear, (matrix.astype(dtype),), given.lb, given.ub
    else:
        fun, args, lower, upper = getattr(given, "fun", _itself), (), given.lb, given.ub
    lower, upper = np.broadcast_arrays(np.ravel(lower).astype(float), np.ravel(upper).astype(float))
    if not np.all(lower <= upper):
        raise ValueError(f"A constraint has lb={lower} and ub={upper}: make lb <= ub.")
    slack = np.where(lower == upper, tol, 0)
    return Constraint(
        function=Function.of(fun, args, dtype, mode),
        lower=(lower - slack).astype(dtype),
        upper=(upper + slack).astype(dtype),
        equality=bool(np.any(lower == upper)),
    )


def _linear(x: Array, matrix: Array) -> Array:
    return jnp.matmul(matrix, x, precision="highest")


def _itself(x: Array) -> Array:
    return x
