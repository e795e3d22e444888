"""Simulated binary crossover and polynomial mutation, in their forms for a box (Deb and Agrawal 1995)."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core.state import State
from jaxgde_kernels.fusion import fence
from jaxgde_kernels.random import Random
from jaxgde_kernels.trial import binomial_mask


def simulated_binary(
    state: State, rng: Random, own: Array, mate: Array, eta: Array | float
) -> Array:
    """Return a child of each pair. Half its variables are spread about the parents', on either side."""
    floor, ceiling = state.space.floor[None], state.space.ceiling[None]
    gap, middle, up = jnp.abs(own - mate), (own + mate) / 2, rng.chance(0.5, own.shape)
    room = jnp.where(up, ceiling - middle, middle - floor)
    widest = jnp.where(gap > 0, 2 * room / gap, 1).clip(1, 1e6).astype(np.float32)
    power = jnp.asarray(eta + 1, np.float32)
    share = fence(rng.open_uniform(own.shape) * (2 - _power(widest, -power)))
    spread = fence(_power(jnp.where(share <= 1, share, 1 / (2 - share)), 1 / power))
    child = middle + jnp.where(up, gap, -gap) * spread.astype(own.dtype) / 2
    return jnp.where(rng.chance(0.5, own.shape), child, own).clip(floor, ceiling)


def polynomial_mutation(
    state: State, rng: Random, points: Array, eta: Array | float, surely: Array | None = None
) -> Array:
    """Change each variable with a chance of one in their number; in the `surely` rows, at least one."""
    space, draw, power = (
        state.space,
        rng.open_uniform(points.shape),
        jnp.asarray(eta + 1, np.float32),
    )
    floor, ceiling, span = space.floor[None], space.ceiling[None], (space.upper - space.lower)[None]
    down, twice = draw < 0.5, 2 * jnp.minimum(draw, 1 - draw)
    room = jnp.where(span > 0, jnp.where(down, points - floor, ceiling - points) / span, 0)
    edge = _power(jnp.maximum(1 - room, 1e-6).astype(np.float32), power)
    step = fence(1 - _power(twice + (1 - twice) * edge, 1 / power)).astype(points.dtype) * span
    chosen = rng.chance(min(0.5, 1 / space.dim), points.shape)
    if surely is not None:
        spared = surely & ~jnp.any(chosen[:, : space.dim], axis=1)
        chosen |= spared[:, None] & binomial_mask(
            rng, 0.0, (len(points), points.shape[1]), space.dim
        )
    return jnp.where(chosen, points + jnp.where(down, -step, step), points).clip(floor, ceiling)


def _power(base: Array, exponent: Array) -> Array:
    """A CPU has vector code for these two functions, and none for a power."""
    return jnp.exp(exponent * jnp.log(base))
