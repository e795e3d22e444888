"""Newton steps that move a point onto its constraints."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core.space import Space
from jaxgde_kernels.linear import matmul

_NEWTON_STEPS = 4
_Carry = tuple[Array, Array, Array, Array]


class Linearised(NamedTuple):
    """All constraints' values at a point, their limits, and their Jacobian."""

    values: Array
    lower: Array
    upper: Array
    jacobian: Array


def projected(linearised: Callable[[Array], Linearised], x: Array, space: Space) -> Array:
    """Take a few Newton steps towards the constraints, inside the box. Return the best point seen."""
    lower, upper = space.floor[: space.dim], space.ceiling[: space.dim]
    span, eps = jnp.where(space.continuous, space.typical_units(x), 0), np.finfo(x.dtype).eps

    def step(carry: _Carry, _: None) -> tuple[_Carry, None]:
        x, best, least, held = carry
        values, low, high, jacobian = linearised(x)
        jacobian *= span[None]
        gaps = jnp.clip(values, low, high) - values
        violation = jnp.sum(jnp.abs(gaps))
        best, least = jnp.where(violation < least, x, best), jnp.fmin(violation, least)
        # Aim just inside, and keep to the limits that were crossed before.
        norms, held = jnp.linalg.norm(jacobian, axis=1), held | (gaps != 0)
        margin = jnp.minimum(8 * eps * (norms + jnp.abs(values)), (high - low) / 2)
        margin = jnp.maximum(margin, jnp.minimum(0.01 * jnp.abs(gaps), (high - low) / 2))
        gaps = jnp.clip(values, low + margin, high - margin) - values
        scale = jnp.where(held & (norms > 0), 1 / norms, 0)
        jacobian, gaps = jacobian * scale[:, None], gaps * scale
        # A variable that presses against its bound takes no part.
        push = matmul(gaps, jacobian)
        jacobian *= ~(((x <= lower) & (push < 0)) | ((x >= upper) & (push > 0)))[None]
        new = jnp.clip(x + span * _least_step(jacobian, gaps), lower, upper)
        return (jnp.where(jnp.isfinite(new).all() & (least > 0), new, x), best, least, held), None

    none = jnp.zeros(jax.eval_shape(lambda: linearised(x)).values.shape, bool)
    start = x, x, jnp.full((), jnp.inf, x.dtype), none
    return lax.scan(step, start, length=_NEWTON_STEPS + 1)[0][1]


def _least_step(jacobian: Array, gaps: Array) -> Array:
    """Solve for the shortest step by conjugate gradients, which need no call to LAPACK."""

    def improve(carry: _Carry, _: None) -> tuple[_Carry, None]:
        step, rest, direction, size = carry
        image = matmul(jacobian, direction)
        length = jnp.where(size > least, size / jnp.sum(image * image), 0)
        rest = rest - length * image
        downhill = matmul(rest, jacobian)
        new = jnp.sum(downhill * downhill)
        turned = downhill + jnp.where(size > least, new / size, 0) * direction
        return (step + length * direction, rest, turned, new), None

    downhill = matmul(gaps, jacobian)
    size = jnp.sum(downhill * downhill)
    least = size * (100 * np.finfo(gaps.dtype).eps) ** 2
    start = jnp.zeros_like(downhill), gaps, downhill, size
    return lax.scan(improve, start, length=min(*jacobian.shape, 20))[0][0]
