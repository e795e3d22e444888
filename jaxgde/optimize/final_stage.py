"""What follows a search, within its budget: a polish or a race, the verification, and the `aux`."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxgde.core.each import row_of
from jaxgde.core.outcome import Outcome
from jaxgde.core.ranking import Ending
from jaxgde.core.search import Search
from jaxgde.core.tree import Node, is_traced, static
from jaxgde.core.types import Numbers
from jaxgde.objectives.objective import Objective
from jaxgde.objectives.verification import RunVerifier
from jaxgde.optimize.polish import POLISH
from jaxgde.runtime import devices
from jaxgde.runtime.driver import lanes_for
from jaxgde.runtime.mapping import map_runs
from jaxgde.runtime.programs import warn_of_compiler

_TIME_SHARE = 0.1


def reserve(search: Search[Objective], polishes: bool) -> tuple[Search[Objective], Numbers]:
    """Set aside the evaluations for a final stage: up to a tenth of `max_evals`."""
    objective, total = search.objective, search.budget.evaluations
    if polishes and (objective.noise or objective.noisy):
        raise ValueError("polish=True cannot refine a noisy problem. Leave it out.")
    search.ranking.check(polish=polishes)
    xp, ending = np if isinstance(total, np.ndarray) else jnp, _ending(search, polishes)
    least, most = (ending.least, ending.most) if ending else (0, 0)
    spare = total - search.algorithm.first_cost - (for_aux := _aux_cost(search))
    if not is_traced(total) and spare < least:
        raise ValueError(
            f"max_evals={total} leaves nothing to evaluate the result again, as "
            f"{'noisy' if least else 'has_aux'}=True needs. Use at least {total - spare + least}."
        )
    share = xp.maximum(xp.minimum(xp.minimum(total // 10, most), spare), least)
    budget = search.budget.replace(evaluations=xp.asarray(total - share - for_aux, total.dtype))
    return search.replace(budget=budget), share


def _ending(search: Search, polishes: bool) -> Ending | None:
    return POLISH if polishes else search.ranking.ending


def _aux_cost(search: Search[Objective]) -> int:
    """Host code is called again for the aux of each point that is reported."""
    function = search.objective.function
    return (function.on_host and function.has_aux) * math.prod(search.ranking.reported)


class FinalStage(Node):
    """A traced search, and what ends each of its runs with an allowance of evaluations.

    The search may have `Each` in it, if the outcomes name their `problem`.
    """

    search: Search[Objective]
    allowance: Numbers
    ending: Ending | None = static()

    @classmethod
    def of(
        cls, given: Search[Objective], ready: Search[Objective], allowance: Numbers, polishes: bool
    ) -> "FinalStage":
        """Trace the derivatives that a polish needs."""
        if polishes and not ready.objective.on_host:
            objective = ready.objective.differentiated(given.objective, True, True)
            ready = ready.replace(objective=objective)
        return cls(search=ready, allowance=allowance, ending=_ending(ready, polishes))

    def of_run(self, result: Outcome) -> Outcome:
        """End one run, inside a program."""
        search = row_of(self.search, result.problem)
        return self.ending.of_run(search, result, self.allowance) if self.ending else result

    @property
    def time_share(self) -> float:
        """The share of a time limit that it takes. Compiled code needs next to none."""
        return _TIME_SHARE if self.ending and self.search.objective.on_host else 0

    def of_runs(
        self,
        result: Outcome,
        verifier: RunVerifier | None,
        memory: int = 0,
        seconds: float | None = None,
    ) -> Outcome:
        """End all runs, from Python. `seconds` is the time limit of the whole search."""
        deadline = math.inf
        if (session := self.search.objective.session) is not None:
            deadline, session.deadline = (
                session.deadline + (seconds or 0) * self.time_share,
                math.inf,
            )
        if verifier is not None:
            result = verifier.verified(result)
        if self.ending is None:
            return result
        if self.search.objective.on_host:
            return self.ending.on_host(self.search, result, self.allowance, deadline)
        refined = self._compiled(result, memory, "full")
        if verifier is None or not verifier.wrong_runs(refined)[0].any():
            return refined
        if not verifier.wrong_runs(refined := self._compiled(result, memory, "plain"))[0].any():
            warn_of_compiler()
        return verifier.verified(refined)

    def with_aux(self, result: Outcome) -> Outcome:
        """Add what the objective returns beside its value at each run's `x`."""
        function, x = self.search.objective.function, result.x
        if not function.has_aux:
            return result
        if result.problem is not None:
            return self._compiled(result, 0, "plain", FinalStage._with_own_aux)
        keys = None if result.key is None else result.key.reshape(-1, 2)
        aux = function.aux(x.reshape(-1, x.shape[-1]), keys)
        aux = jax.tree.map(lambda leaf: leaf.reshape(x.shape[:-1] + leaf.shape[1:]), aux)
        return result.replace(aux=aux, nfev=result.nfev + _aux_cost(self.search))

    def _with_own_aux(self, result: Outcome) -> Outcome:
        own = self.replace(search=row_of(self.search, result.problem))
        return own.with_aux(result.replace(problem=None)).replace(problem=result.problem)

    def _compiled(
        self, result: Outcome, memory: int, effort: str, work: Callable[..., Outcome] = of_run
    ) -> Outcome:
        search, runs = row_of(self.search, 0), len(jax.tree.leaves(result)[0])
        lanes = lanes_for(search, runs, memory or devices.memory_of(devices.slots()[0]))
        trials = search.algorithm.capacity // search.steps_per_generation
        size = trials * len(search.space.lower)
        traits = {"step_numbers": size, "effort": effort, "alone": lanes >= runs}
        return map_runs(work, self, result, lanes, **traits)[0]
