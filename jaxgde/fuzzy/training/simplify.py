"""Similarity of fuzzy sets, and the simplification of a rule base (Křivý 2007, section 3)."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.fuzzy.models.sets import membership
from jaxgde.fuzzy.models.takagi_sugeno import TakagiSugeno

_GRID_POINTS = 64
_UNIVERSAL = 0.8


def similarity(a: Array, b: Array) -> Array:
    """Return |A and B| / |A or B| for memberships along the last axis."""
    xp = np if isinstance(a, np.ndarray) else jnp
    return xp.minimum(a, b).sum(axis=-1) / xp.maximum(xp.maximum(a, b).sum(axis=-1), 1e-30)


def redundancy(model: TakagiSugeno) -> Array:
    """Return S*: over the inputs, the mean of the largest similarity, over the sets less one."""
    degrees, total = _degrees(model.shape, model.sets), jnp.zeros((), model.sets.dtype)
    groups = [own for index in range(model.n_inputs) if len(own := model.sets_of(index)) > 1]
    if not groups:
        return total
    # Short groups repeat pairs, so that one array holds them all.
    most = max(len(own) * (len(own) - 1) // 2 for own in groups)
    pairs = np.array(
        [np.resize(list(itertools.combinations(own, 2)), (most, 2)) for own in groups], np.int32
    )
    largest = similarity(degrees[pairs[..., 0]], degrees[pairs[..., 1]]).max(axis=1)
    return (
        jnp.sum(largest / np.array([len(own) - 1 for own in groups], total.dtype)) / model.n_inputs
    )


def simplified(model: TakagiSugeno, threshold: float = 0.5) -> TakagiSugeno:
    """Merge similar sets, then drop near-universal sets, lone sets and duplicate rules.

    Merged sets and rules take the mean of their parts. The consequents should be fitted again.
    """
    degrees = np.array(_degrees(model.shape, model.sets))
    groups = {number: [number] for number in range(model.n_sets)}
    sets = np.array(model.sets)
    while pairs := [
        p for p in itertools.combinations(groups, 2) if len({model.set_inputs[k] for k in p}) == 1
    ]:
        kept, other = max(pairs, key=lambda pair: similarity(*degrees[list(pair)]))
        if similarity(degrees[kept], degrees[other]) <= threshold:
            break
        groups[kept] += groups.pop(other)
        sets[kept] = np.mean(np.asarray(model.sets)[groups[kept]], axis=0)
        degrees = np.array(_degrees(model.shape, sets))
    owners = [model.set_inputs[number] for number in groups]
    home = {
        member: number
        for number, members in groups.items()
        for member in members
        if degrees[number].mean() < _UNIVERSAL
        # A set that every rule shares cancels out of the normalised strengths.
        and not (
            owners.count(model.set_inputs[number]) == 1
            and all(set(members) & set(p) for p in model.premises)
        )
    }
    rules: dict[frozenset[int], list[int]] = {}
    for rule, premise in enumerate(model.premises):
        rules.setdefault(frozenset(home[k] for k in premise if k in home), []).append(rule)
    weights = np.stack([np.asarray(model.weights)[same].mean(axis=0) for same in rules.values()])
    return tidy(model.replace(sets=sets, premises=tuple(map(tuple, rules)), weights=weights))


def tidy(model: TakagiSugeno) -> TakagiSugeno:
    """Drop the sets that no rule uses, and number the others by input and from left to right."""
    sets = np.asarray(model.sets)
    peaks = sets[:, 0] if model.shape == "gaussian" else sets[:, 1:-1].mean(axis=1)
    used = sorted(
        {k for premise in model.premises for k in premise},
        key=lambda k: (model.set_inputs[k], peaks[k]),
    )
    return model.replace(
        sets=sets[used],
        set_inputs=tuple(model.set_inputs[k] for k in used),
        premises=tuple(tuple(sorted(map(used.index, premise))) for premise in model.premises),
    )


@functools.partial(jax.jit, static_argnums=0)
def _degrees(shape: str, sets: Array) -> Array:
    return membership(shape, sets, np.linspace(0, 1, _GRID_POINTS, dtype=sets.dtype))
