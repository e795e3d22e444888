"""What follows a search, within its budget: a polish or a race, and the objective's `aux`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core.result import Result
from jaxgde.core.search import Search
from jaxgde.core.standings import RIVALS
from jaxgde.core.tree import is_traced
from jaxgde.core.types import Numbers, PyTree
from jaxgde.optimize import polish as polishing
from jaxgde.optimize import race
from jaxgde.optimize.function import TracedFunction
from jaxgde.optimize.objective import Objective
from jaxgde.runtime import devices
from jaxgde.runtime.driver import Driver
from jaxgde.runtime.programs import program

_MOST_FOR_POLISH, _MOST_FOR_RACE = 1000, 2000


def reserve(search: Search[Objective], polish: bool) -> tuple[Search[Objective], Numbers]:
    """Set aside the evaluations for a polish or race: up to a tenth of `max_evals`."""
    objective, total = search.objective, search.budget.evaluations
    if polish and (objective.noise or objective.noisy):
        raise ValueError("polish=True cannot refine a noisy problem. Leave it out.")
    xp = np if isinstance(total, np.ndarray) else jnp
    for_aux = int(objective.function.on_host and objective.function.has_aux)
    spare, least = total - search.algorithm.first_cost - for_aux, RIVALS * objective.noisy
    if not is_traced(total) and spare < least:
        raise ValueError(
            f"max_evals={total} leaves nothing to evaluate the result again, as "
            f"{'noisy' if least else 'has_aux'}=True needs. Use at least {total - spare + least}."
        )
    most = _MOST_FOR_RACE if objective.noisy else _MOST_FOR_POLISH * polish
    share = xp.maximum(xp.minimum(xp.minimum(total // 10, most), spare), least)
    budget = search.budget.replace(evaluations=xp.asarray(total - share - for_aux, total.dtype))
    return search.replace(budget=budget), share


def last_stage(search: Search[Objective], polish: bool) -> Callable[..., Result] | None:
    """Return the traceable function that ends one run, if there is any."""
    return race.settle if search.objective.noisy else polishing.polish if polish else None


def conclude(driver: Driver, result: Result, polish: bool, allowance: Numbers) -> Result:
    """Polish or race every run."""
    search, stage = driver.search, last_stage(driver.search, polish)
    if stage is None:
        return result
    if not search.objective.on_host:
        return driver.refine(stage, result, allowance)
    if search.objective.noisy:
        return race.settle_on_host(search, result, allowance)
    runs = [jax.tree.map(lambda leaf, k=k: leaf[k], result) for k in range(len(result.fun))]
    polished = [polishing.polish_on_host(search, run, int(allowance)) for run in runs]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *polished)


def with_aux(search: Search[Objective], result: Result, inline: bool = False) -> Result:
    """Add what the objective returns beside its value at each run's `x`."""
    function, keys = search.objective.function, result._rivals and result._rivals[1]
    if not function.has_aux:
        return result
    if function.on_host:
        aux = function.eager_aux(result.x, search.space.layout, keys)
        return result.replace(aux=aux, nfev=result.nfev + 1)
    if inline:
        return result.replace(aux=_aux(function, (result.x, keys)))
    compiled = program(_aux, False, function, (result.x, keys), effort="plain")
    aux = compiled(jax.device_put(function, devices.slots()[0]), (result.x, keys))
    return result.replace(aux=jax.tree.map(np.array, aux))


def _aux(function: TracedFunction, at: tuple[Array, Array | None]) -> PyTree:
    def one(at: tuple[Array, Array | None]) -> PyTree:
        return function.traced(*at)[1]

    return one(at) if at[0].ndim == 1 else lax.map(one, at)
