"""How `Auto` spends its budget: which kind of search comes next, and for how long."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core.state import State
from jaxgde.core.tree import choose, is_traced
from jaxgde.core.types import Limit, PyTree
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
_LEAST_TIGHT_DIM = 15
# On a tight budget, the first search goes on while each such share of the budget gains so much of
# its value.
_STRETCH, _BRISK = 0.035, 0.25
#: The L-SHADE that follows it gives up if it is still behind after this share of its schedule.
TRIAL = 0.6


class Costs(NamedTuple):
    """The budget in evaluations, and the shares of it that searches need."""

    evaluations: Array
    probe: Array
    evolve: Array
    final: Array
    ample: Array  # whether there is enough to try every kind
    short: Array
    tight: bool = False


def ample(dim: int) -> int:
    """Return the evaluations that it takes to try every kind of search."""
    return _AMPLE * max(dim, 10) * dim


def is_tight(dim: int, max_evals: Limit) -> bool:
    """Tell whether a budget has room for only one thorough search, of many variables."""
    known = max_evals is not None and not is_traced(max_evals)
    return known and dim >= _LEAST_TIGHT_DIM and int(max_evals) < _SHORT_PER_VARIABLE * dim  # type: ignore[arg-type]


def watched(
    state: State, costs: Costs, best: Array, mark: PyTree, slow: PyTree
) -> tuple[Array, Array]:
    """Where a step ends a stretch, return the best value and whether the stretch gained little."""
    before, after = (
        (state.nfev + more).astype(best.dtype) / costs.evaluations for more in (0, state.size)
    )
    ends = before // _STRETCH < after // _STRETCH
    return choose(ends, (best, mark - best < _BRISK * jnp.abs(best)), (mark, slow))


def costs(
    state: State, capacity: int, effort: float, share: float, final_share: float, tight: bool
) -> Costs:
    """Size the searches. A DE needs evaluations as the square of the number of variables."""
    budget, dtype, dim = state.budget, state.fitness.dtype, state.space.dim
    by_generations = (budget.generations.astype(dtype) + 1) * (capacity / 4)
    evaluations = jnp.minimum(budget.evaluations.astype(dtype), by_generations)
    square = max(dim, 10) * dim / evaluations
    short = evaluations < _SHORT_PER_VARIABLE * dim
    if tight:
        whole = jnp.ones((), dtype)
        return Costs(evaluations, whole, whole, 0 * whole, ample=whole < 0, short=short, tight=True)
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
        ((costs.ample | (costs.tight & (left > _LEAST_FINAL_SHARE))) & untried[EVOLVE], EVOLVE),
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
    evolve = jnp.minimum(costs.evolve, (1 - _TAIL * costs.tight) * (1 - now))
    return jnp.where(phase == EVOLVE, evolve, jnp.where(phase == FINAL, final, 0))
