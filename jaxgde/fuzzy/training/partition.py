"""The constraints on a Takagi-Sugeno model during optimisation (Křivý 2007, section 5.1)."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.fuzzy.models.takagi_sugeno import TakagiSugeno

_OVERLAP = 0.005
_NARROWEST = 0.02


def repaired(model: TakagiSugeno, sets: Array) -> Array:
    """Order each set's corners, and stretch feet until each input's sets cover 0 to 1 with no gap.

    Neighbours are taken in the order of `model`'s sets. Gaussians leave no gaps.
    """
    if model.shape == "gaussian" or not model.n_sets:
        return sets
    corners = list(sets.T)
    for last in range(len(corners) - 1, 0, -1):  # a sorting network
        for k in range(last):
            pair = corners[k : k + 2]
            corners[k : k + 2] = jnp.minimum(*pair), jnp.maximum(*pair)
    before, after = np.full((2, model.n_sets), -1, np.int32)
    for index in set(model.set_inputs):
        for left, right in itertools.pairwise(model.sets_of(index)):
            after[left], before[right] = right, left
    start, end = corners[0], corners[-1]
    corners[0] = jnp.minimum(start, jnp.where(before < 0, 0, (start + end[before]) / 2) - _OVERLAP)
    corners[-1] = jnp.maximum(end, jnp.where(after < 0, 1, (end + start[after]) / 2) + _OVERLAP)
    return jnp.stack(corners, axis=1)


def to_vector(model: TakagiSugeno) -> np.ndarray:
    """Return the chromosome: all sets, and then all consequents."""
    return np.concatenate([np.ravel(model.sets), np.ravel(model.weights)])


def from_vector(model: TakagiSugeno, vector: Array) -> TakagiSugeno:
    """Return the model of a chromosome, repaired. No optimiser can evaluate an invalid partition."""
    sets, weights = jnp.split(vector, [model.sets.size])
    return model.replace(
        sets=repaired(model, sets.reshape(model.sets.shape)),
        weights=weights.reshape(model.weights.shape),
    )


def search_box(model: TakagiSugeno, alpha1: float, alpha2: float) -> tuple[np.ndarray, np.ndarray]:
    """Bound sets to `alpha1` of their domain, and consequents to `alpha2` of their range over rules."""
    reach = np.broadcast_to(alpha2 * np.ptp(model.weights, axis=0), model.weights.shape)
    radius = np.concatenate([np.full(model.sets.size, alpha1), reach.ravel()])
    lower, upper = to_vector(model) - radius, to_vector(model) + radius
    if model.shape == "gaussian":
        widths = slice(1, model.sets.size, 2)
        lower[widths] = np.maximum(lower[widths], np.minimum(model.sets[:, 1], _NARROWEST))
    return lower, upper
