"""A probe that finds which variables interact, so that later phases can search them apart."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core.state import State
from jaxgde.core.types import PyTree
from jaxgde.operators.selection import select
from jaxgde.protocol.algorithm import Algorithm
from jaxgde_kernels.fusion import on_accelerator
from jaxgde_kernels.random import Random
from jaxgde_kernels.ranking import argmin

# Four values are taken to add up if they do so within this many roundings of their sum.
_ROUNDINGS = 4
# Variables that interact with no other are searched so many at a time.
PACK = 4


class _Memory(NamedTuple):
    base: Array  # the point from which all probes start
    value: Array  # and its score
    depths: Array  # where in the other half of its range each variable goes
    singles: Array  # the score when each variable has moved alone
    labels: Array  # for each variable, the first of those with which it is connected


class DifferentialGrouping(Algorithm):
    """Finds the groups of variables over which an objective is a sum (Omidvar et al. 2014).

    It is a phase for a `Portfolio`, and no search of its own. From the best point of its first
    population, it moves each variable, and then each pair, to the other half of the box. Two variables
    interact unless their effects add up. It ends when all are connected, or after about D²/2
    evaluations. Later phases with `start="group"` then search one group at a time.

    By default a generation has one probe for each variable.
    """

    def default_size(self, dim: int) -> int:
        return max(dim, 4)

    def prepare(self, state: State) -> State:
        dim, unknown = state.space.dim, jnp.full((), jnp.inf, state.fitness.dtype)
        base, labels = state.population[0], lax.iota(np.int32, dim)
        depths = state.random("prepare").uniform(base.shape)
        return state.replace(memory=_Memory(base, unknown, depths, jnp.full(dim, unknown), labels))

    def propose(self, state: State, rng: Random) -> tuple[Array, PyTree]:
        memory, lower, upper = state.memory, state.space.lower, state.space.upper
        depths = (memory.depths + (memory.base < lower / 2 + upper / 2)) / 2
        moved = jnp.clip(lower * (1 - depths) + upper * depths, lower, upper)
        first, second = _pairs(state)
        columns = np.arange(len(moved), dtype=np.int32)[None]
        moves = (columns == first[:, None]) | (columns == second[:, None])
        return jnp.where(moves, moved[None], memory.base[None]), None

    def update(self, state: State, trials: Array, fitness: Array, notes: PyTree) -> State:
        old, (first, second), best = state.memory, _pairs(state), argmin(fitness)
        alone = jnp.where(first == second, first, state.space.dim)
        singles = old.singles.at[alone].set(fitness, mode="drop")
        terms = fitness, old.value, -singles[first], -singles[second]
        rounding = _ROUNDINGS * np.finfo(fitness.dtype).eps * sum(map(jnp.abs, terms))
        # A failed evaluation counts as an interaction.
        linked = ~(jnp.abs(sum(terms)) <= rounding) | jnp.isinf(rounding)
        labels = _joined(old.labels, first, second, linked & ~state.starting)
        base, value = (
            jnp.where(state.starting, new, kept)
            for new, kept in [(trials[best], old.base), (fitness[best], old.value)]
        )
        memory = _Memory(base, value, old.depths, singles, labels)
        return select(state, trials, fitness).replace(memory=memory)

    def converged(self, state: State) -> Array:
        labels, dim = state.memory.labels, state.space.dim
        probed = (state.age - 1) * len(state.fitness)
        return (probed >= dim * (dim + 1) // 2) | jnp.all(labels == labels[0])

    def groups(self, state: State) -> Array:
        """Number each variable's group from 0. Until all pairs are probed, there is one group."""
        labels = state.memory.labels
        same = labels[:, None] == labels[None]
        index, alone = lax.iota(np.int32, len(labels)), jnp.sum(same, axis=1, dtype=np.int32) == 1
        earlier = index[None] < index[:, None]
        packs = jnp.sum(earlier & alone[None], axis=1, dtype=np.int32) // PACK
        heads = (labels == index) & ~alone
        joint = jnp.sum(heads[None] & (index[None] < labels[:, None]), axis=1, dtype=np.int32)
        numbers = jnp.where(alone, jnp.sum(heads, dtype=np.int32) + packs, joint)
        return jnp.where(self.converged(state), numbers, 0)


def _pairs(state: State) -> tuple[Array, Array]:
    """Return the variables that this step's probes move: each alone, with the next, and so on."""
    dim, size = np.int32(state.space.dim), len(state.fitness)
    distance, first = jnp.divmod(jnp.maximum(state.age - 1, 0) * size + state.rows, dim)
    return first, (first + distance) % dim


def _joined(labels: Array, first: Array, second: Array, linked: Array) -> Array:
    """Return the labels after some pairs of variables have been linked."""
    index = lax.iota(np.int32, len(labels))[:, None]
    ends = (((index == first[None]) | (index == second[None])) & linked[None]).astype(np.float32)
    reach = jnp.minimum((labels[:, None] == labels[None]) + ends @ ends.T, 1)
    # Each product doubles the length of the chains that are followed.
    doublings = (len(labels) - 1).bit_length()
    reach = lax.fori_loop(
        0, doublings, lambda _, a: jnp.minimum(a @ a, 1), reach, unroll=on_accelerator()
    )
    return jnp.argmax(reach, axis=1).astype(np.int32)
