"""What `minimize` does differently for one problem and for many."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxgde.core import checks
from jaxgde.core.each import map_marks, row_of
from jaxgde.core.outcome import Outcome
from jaxgde.core.search import Search
from jaxgde.core.types import PyTree
from jaxgde.objectives.function import Function
from jaxgde.objectives.objective import Objective
from jaxgde.objectives.traced import TracedFunction
from jaxgde.objectives.verification import RunVerifier, SampledVerifier, Verifier
from jaxgde.optimize import each
from jaxgde.optimize.arguments import ProblemArgs
from jaxgde.optimize.setup import placed, spread
from jaxgde.results.result import Result
from jaxgde.runtime.driver import MAX_RUNS
from jaxgde.runtime.steppers.tasks import EachTasks, Task, Tasks


@dataclasses.dataclass
class Problems:
    """One problem. Its search is not traced yet."""

    search: Search[Objective]

    @staticmethod
    def of(
        build: Callable[[ProblemArgs], Search[Objective]],
        problem: ProblemArgs,
        example: int,
        dtype: np.dtype,
    ) -> "Problems":
        """Build the search of a call. Among many problems, the `example` stands for all."""
        if not (count := each.count_of(problem)):
            return Problems(build(problem))
        rows = jax.tree.leaves(each.marks_of(problem))
        checks.unmasked("Each", rows)
        checks.held_by("Each", rows, dtype)
        search = each.marked(build, problem)
        if search.objective.on_host:
            raise ValueError(
                "Each needs functions that JAX can trace. For a HostObjective, call minimize once "
                "for each problem."
            )
        return _Many(search, count, example)

    @property
    def example(self) -> Search[Objective]:
        """The search that is traced, and that decides what is compiled."""
        return self.search

    def runs_in_all(self, runs: int) -> int:
        """Count the runs, given those of each problem."""
        return runs

    def within(self, search: Search[Objective]) -> Search[Objective]:
        """Give a search that came from the example the rows of all problems."""
        return search

    def tasks(
        self, given: Search[Objective], ready: Search[Objective], runs: int
    ) -> tuple[Tasks, RunVerifier | None]:
        """Return what a driver is to run, and what checks its outcome. `ready` is `given`, traced."""
        verifier = Verifier.of(given, ready)
        return Tasks([Task(spread(placed(ready, runs), runs), range(runs), verifier)]), verifier

    def presented(self, search: Search[Objective], outcome: Outcome, runs: int | None) -> Result:
        """Return what a user gets of a driver's outcome. Without `runs` there is no axis for them."""
        outcome = outcome if runs else jax.tree.map(lambda leaf: leaf[0], outcome)
        return search.ranking.presented(search, outcome)


@dataclasses.dataclass
class _Many(Problems):
    """The search has `Each` in the place of what differs. Their objective stays inside the loop."""

    count: int
    number: int  # of the example

    @property
    def example(self) -> Search[Objective]:
        return row_of(self.search, self.number)

    def runs_in_all(self, runs: int) -> int:
        return checks.whole("Each's rows times runs", self.count * runs, 1, MAX_RUNS)

    def within(self, search: Search[Objective]) -> Search[Objective]:
        own = self.search
        functions = list(map(_with_data, search.objective.functions, own.objective.functions))
        objective = search.objective.with_functions(functions)
        return search.replace(
            objective=objective, space=own.space, x0=own.x0, algorithm=own.algorithm
        )

    def tasks(
        self, given: Search[Objective], ready: Search[Objective], runs: int
    ) -> tuple[Tasks, RunVerifier | None]:
        searches = self.search, self.within(ready)

        @functools.lru_cache(16)
        def verifier(number: int) -> Verifier | None:
            return Verifier.of(*row_of(searches, number))

        tasks = EachTasks(searches[1], self.count, runs, verifier)
        return tasks, SampledVerifier(verifier, self.count) if tasks.verified else None

    def presented(self, search: Search[Objective], outcome: Outcome, runs: int | None) -> Result:
        shape = (self.count, runs) if runs else (self.count,)
        outcome = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), outcome)
        search = search.replace(space=map_marks(np.asarray, self.search.space))
        return search.ranking.presented(search, outcome).replace(_problems=not runs)


def _with_data(function: TracedFunction, given: Function) -> TracedFunction:
    """A trace holds the arguments' arrays first."""

    def replaced(traced: PyTree) -> PyTree:
        arrays = given.arrays
        return traced and traced.replace(arrays=[*arrays, *traced.arrays[len(arrays) :]])

    return function.replace(
        traced=replaced(function.traced), derivative=replaced(function.derivative)
    )
