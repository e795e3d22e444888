"""One number for a value and a violation, so that every algorithm obeys constraints."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def feasibility_score(values: Array, violations: Array) -> Array:
    """Return one number that orders points by Deb's rules.

    Feasible points keep their value, and infeasible ones take the top quarter of the exponent
    range in the order of their violation. Scaling by a power of two loses no digits. Values above
    2**(max exponent / 2) tie, as do violations beyond 2**(±max exponent / 4).
    """
    quarter = np.finfo(values.dtype).maxexp // 4
    small, large = 2.0 ** (1 - quarter), 2.0 ** (quarter - 1)
    infeasible = jnp.clip(violations, small, large) * 2.0 ** (3 * quarter)
    feasible = jnp.where(jnp.isfinite(values), jnp.minimum(values, 4.0**quarter), jnp.inf)
    return jnp.where(violations == 0, feasible, jnp.nan_to_num(infeasible, nan=jnp.inf))


def decoded(scores: Array) -> tuple[Array, Array]:
    """Return the values and violations behind scores. An infeasible point's value is infinite."""
    quarter = np.finfo(scores.dtype).maxexp // 4
    feasible = scores <= 4.0**quarter
    return jnp.where(feasible, scores, jnp.inf), jnp.where(feasible, 0, scores / 8.0**quarter)
