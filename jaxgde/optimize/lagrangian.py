"""Local refinement along constraints, by an augmented Lagrangian."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.objectives.constraints import Constraints
from jaxgde.optimize.descent import descend, lbfgs
from jaxgde_kernels.linear import matmul

_ROUNDS = 8
_FIRST_PENALTY, _GROWTH = 100.0, 3.0
_Carry = tuple[Array, Array, Array, Array]


def slide(
    value: Callable[[Array], Array],
    constraints: Constraints,
    point: Callable[[Array], Array],
    start: Array,
    span: Array,
    max_evals: Array,
) -> tuple[Array, Array]:
    """Minimise `value(point(u))` from `start`. Return the last point and the evaluations used.

    Slopes at the start, across a box of size `span`, set the units of the value and the constraints.
    """
    x = point(start)
    level, slope = jax.value_and_grad(value)(x)
    values, lower, upper, jacobian = constraints.linearised(x)
    unit, units = _size(slope * span), jax.vmap(_size)(jacobian * span[None])

    def excess(x: Array, multipliers: Array, penalty: Array) -> Array:
        shifted = constraints.values(x) / units + multipliers / penalty
        return shifted - jnp.clip(shifted, lower / units, upper / units)

    def improve(carry: _Carry, rounds_left: Array) -> tuple[_Carry, None]:
        u, multipliers, penalty, used = carry

        def loss(u: Array) -> Array:
            x = point(u)
            over = excess(x, multipliers, penalty)
            total = (value(x) - level) / unit + penalty / 2 * matmul(over, over)
            return jnp.where(jnp.isfinite(total), total, jnp.inf)

        allowance = (max_evals - used) // rounds_left
        found = descend(loss, u, lbfgs(), jnp.array([2**30], np.int32), allowance)
        multipliers = penalty * excess(point(found.x[0]), multipliers, penalty)
        return (found.x[0], multipliers, _GROWTH * penalty, used + found.nfev[0]), None

    first = start, jnp.zeros_like(values), jnp.asarray(_FIRST_PENALTY, x.dtype), jnp.int32(1)
    u, *_, used = lax.scan(improve, first, jnp.arange(_ROUNDS, 0, -1, dtype=np.int32))[0]
    return point(u), used


def _size(vector: Array) -> Array:
    norm = jnp.linalg.norm(vector)
    return jnp.where((norm > 0) & (norm < jnp.inf), norm, 1)
