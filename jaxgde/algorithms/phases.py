"""How `Auto` spends its budget: which kind of search comes next, and for how long."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core.state import State
from jaxgde_kernels.ranking import argmin

# Grouped L-SHADE; CMA-ES near the best point, wide, and small from anywhere; and L-SRTDE.
EVOLVE, NEAR, WIDE, LOCAL, FINAL = range(5)
_PROBE_PER_VARIABLE = 600
# With fewer evaluations per variable, none may be left for a second CMA-ES to converge in. So the
# first gets twice as many, and all of them hurry.
_SHORT_PER_VARIABLE = 5000
# Evaluations per squared number of variables: for each DE, and for trying every kind.
_EVOLVE_COST, _FINAL_COST, _AMPLE = 250, 400, 500
_LEAST_FINAL_SHARE = 0.2
# L-SRTDE leaves this share of what remains for a search near its result.
_TAIL = 0.04
# Where wide searches do not pay, they and the near ones keep this much of their share.
_UNPROVEN = 0.25


class Costs(NamedTuple):
    """The budget in evaluations, and the shares of it that searches need."""

    evaluations: Array
    probe: Array
    evolve: Array
    final: Array
    ample: Array  # whether there is enough to try every kind
    short: Array


def ample(dim: int) -> int:
    """Return the evaluations that it takes to try every kind of search."""
    return _AMPLE * max(dim, 10) * dim


def costs(state: State, capacity: int, effort: float, share: float, final_share: float) -> Costs:
    """Size the searches. A DE needs evaluations as the square of the number of variables."""
    budget, dtype, dim = state.budget, state.fitness.dtype, state.space.dim
    by_generations = (budget.generations.astype(dtype) + 1) * (capacity / 4)
    evaluations = jnp.minimum(budget.evaluations.astype(dtype), by_generations)
    square = max(dim, 10) * dim / evaluations
    short = evaluations < _SHORT_PER_VARIABLE * dim
    return Costs(
        evaluations,
        probe=jnp.where(short, 2, 1) * _PROBE_PER_VARIABLE * dim / evaluations,
        evolve=effort * jnp.minimum(share, _EVOLVE_COST * square),
        final=jnp.minimum(final_share, jnp.maximum(_FINAL_COST * square, _LEAST_FINAL_SHARE)),
        ample=evaluations >= ample(dim),
        short=short,
    )


def following(
    last: Array, gained: Array, finder: Array, spent: Array, costs: Costs, local: float, wide: float
) -> Array:
    """Return the next kind of search. `gained` is the last one's; `finder` found the best basin."""
    left, untried, wide_pays = 1 - jnp.sum(spent), spent == 0, finder == WIDE
    affordable = (costs.final > 0) & (left >= _LEAST_FINAL_SHARE / 2)
    rules = [
        ((last == EVOLVE) | (last == FINAL), NEAR),
        (costs.ample & untried[EVOLVE], EVOLVE),
        (costs.ample & untried[WIDE] & (wide > 0), WIDE),
        ((last == WIDE) & gained, WIDE),
        (affordable & untried[FINAL], FINAL),
    ]
    large = (1 - local) * jnp.where(wide_pays | (local == 0), 1, spent.dtype.type(_UNPROVEN))
    shares = jnp.array([0, large * (1 - wide), large * wide, 1 - large, 0], spent.dtype)
    behind = argmin(jnp.where(shares > 0, spent / shares, jnp.inf))
    return jnp.select([met for met, _ in rules], [np.int32(kind) for _, kind in rules], behind)


def length(phase: Array, now: Array, costs: Costs) -> Array:
    """Return the share of the budget for a search by DE; 0 for one that ends by itself."""
    final = jnp.minimum(costs.final, (1 - _TAIL) * (1 - now))
    return jnp.where(
        phase == EVOLVE, jnp.minimum(costs.evolve, 1 - now), jnp.where(phase == FINAL, final, 0)
    )
