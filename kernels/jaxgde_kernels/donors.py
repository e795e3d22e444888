"""Distinct random indices in time that does not depend on the population size."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from jaxgde_kernels.fusion import fence
from jaxgde_kernels.random import Random


def distinct(rng: Random, taken: Sequence[Array], limits: Sequence[Array | int]) -> list[Array]:
    """Draw one index per limit and row, distinct from each other and from those `taken`.

    Each draw is uniform over the free indices below its limit: it is made from a range that is
    shorter by the number taken, and then steps over the taken ones in rising order. The indices
    in `taken` must be distinct and below the first limit, and the limits must not fall.
    """
    ordered: list[Array] = []
    for index in taken:
        ordered = _insert(ordered, index)
    drawn = []
    for limit in limits:
        index = rng.integers(limit - len(ordered), taken[0].shape)
        for used in ordered:
            index += (index >= used).astype(index.dtype)
        drawn.append(fence(index))
        ordered = _insert(ordered, drawn[-1])
    return drawn


def _insert(ordered: list[Array], index: Array) -> list[Array]:
    merged = []
    for used in ordered:
        merged.append(jnp.minimum(used, index))
        index = jnp.maximum(used, index)
    return [*merged, index]
