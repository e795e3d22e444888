"""The protocol that every ranking follows."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core.base_algorithm import BaseAlgorithm
from jaxgde.core.objective import Measurement
from jaxgde.core.outcome import Outcome
from jaxgde.core.state import Budget, State
from jaxgde.core.tree import Node
from jaxgde.core.types import Limit, Numbers, PyTree
from jaxgde_kernels.ranking import order

if TYPE_CHECKING:
    from jaxgde.core.search import Search

#: Lets the algorithm select among a state's members and this step's trials, given their scores.
Select: TypeAlias = Callable[[State, Array], State]


class Ending(NamedTuple):
    """A final stage, which improves or measures a run's outcome with an allowance of evaluations.

    Attributes:
        least: The evaluations that it needs.
        most: The most that it is given.
        of_run: Ends one run, inside a program.
        on_host: Ends all runs from Python, by a deadline.
    """

    least: int
    most: int
    of_run: Callable[["Search", Outcome, Numbers], Outcome]
    on_host: Callable[["Search", Outcome, Numbers, float], Outcome]


class Ranking(Node):
    """Says which points are better, and what a run reports.

    An algorithm sees one score for each point, and lower is better. A subclass supplies `scores`,
    `decode` and the reports. If the order changes as a run goes, it keeps a record, and supplies `tell` too.

    Attributes:
        sign: 1 to minimise, or -1 to maximise; one for each value, or for all. Values are
            multiplied by it before they get here.
    """

    sign: Numbers | int = 1

    def scores(self, measured: Measurement) -> Array:
        """Return each point's score."""
        raise NotImplementedError

    def decode(self, scores: Array) -> Measurement:
        """Return what scores stand for. A value that a score does not tell is infinite."""
        raise NotImplementedError

    def order(self, scores: Array) -> Array:
        """List the places of some scores, the best first. Equal ones keep their order."""
        return order(jnp.where(jnp.isfinite(scores), scores, jnp.inf))

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of a point's values in a table."""
        return ("fun",)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one point's value."""
        return ()

    @property
    def description(self) -> dict[str, int]:
        """Its own settings, by which stored work is recognised."""
        return {}

    @property
    def objectives(self) -> int:
        """How many scores the algorithm gets for a point, besides any violation."""
        return 1

    @property
    def reported(self) -> tuple[int, ...]:
        """The axes of a run's `x` before those of one point."""
        return ()

    @property
    def ending(self) -> Ending | None:
        """Its own final stage, if it has one."""
        return None

    def check(self, **arguments: object) -> None:
        """Refuse any of a user's arguments that make no sense with it."""

    def worst_feasible(self, dtype: np.dtype) -> float | None:
        """Return the score above which points are infeasible, if there is one."""
        return None

    def with_equalities(self, kind: type["Ranking"]) -> "Ranking":
        """Adapt it to equality constraints, for which `kind` takes the place of `Constrained`."""
        return self

    def members(self, algorithm: BaseAlgorithm, max_evals: Limit) -> int | None:
        """Check that an algorithm suits it. Return the `pop_size` to use; None leaves that open."""
        if algorithm.multi_objective:
            raise ValueError(
                f"{type(algorithm).__name__} needs several objectives. Give objectives=2, or their "
                'names, or use an algorithm for one, such as "auto".'
            )
        return algorithm.pop_size

    def held(self, state: State) -> Array:
        """Return the members' scores."""
        return state.fitness

    def prepared(self, state: State) -> State:
        """Add to a new run's state what algorithms for this ranking expect there."""
        return state

    def begin(self, state: State) -> PyTree:
        """Return the record of a new run: whatever the ranking carries from step to step."""
        return None

    def trials(self, search: "Search", state: State, trials: Array) -> Array:
        """Return the rows to measure, given those that the algorithm proposes."""
        return trials

    def tell(
        self,
        search: "Search",
        state: State,
        record: PyTree,
        trials: Array,
        measured: Measurement,
        select: Select,
    ) -> tuple[State, PyTree]:
        """Call `select` once, and return the next state and record."""
        return select(state, self.scores(measured)), record

    def may_converge(self, state: State, record: PyTree) -> Array | bool:
        """Tell whether equal scores in the step from `state` mean that the run has converged."""
        return True

    def best(self, state: State, record: PyTree) -> Measurement:
        """Return what to report for `state.best_row`."""
        return self.decode(state.best_fitness)

    def lowest(self, state: State) -> tuple[Array, Array]:
        """Return the row and value that would show an objective to fall without limit."""
        return state.best_row, state.best_fitness

    def under_budget(self, state: State, record: PyTree, budget: Budget) -> PyTree:
        """Return the record for a run that goes on with a larger budget."""
        return record

    def finished(self, search: "Search", state: State, record: PyTree, outcome: Outcome) -> Outcome:
        """Complete the outcome that holds a run's best point."""
        return outcome

    def overall(self, measured: Measurement) -> Numbers:
        """Return each run's `Outcome.score`, from what was measured at its `x`."""
        return self.scores(measured)

    def numbers_kept(self, search: "Search") -> int:
        """Count the numbers that it adds to a run's outcome."""
        return 0

    def presented(self, search: "Search", outcome: Outcome) -> PyTree:
        """Return what a user gets."""
        raise NotImplementedError

    def stored(self, search: "Search", outcome: Outcome) -> dict[str, Numbers]:
        """Return the curves and other arrays that a study keeps of some runs."""
        raise NotImplementedError
