"""The protocol that every ranking follows."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

from jax import Array

from jaxgde.core.algorithm import Algorithm
from jaxgde.core.objective import Measurement
from jaxgde.core.state import State
from jaxgde.core.tree import Node
from jaxgde.core.types import Limit, Numbers, PyTree

if TYPE_CHECKING:
    from jaxgde.core.search import Search

#: Lets the algorithm select among a state's members and this step's trials, given their scores.
Select: TypeAlias = Callable[[State, Array], State]


class Ranking(Node):
    """Says which points are better, and what a run reports.

    An algorithm sees one score for each point, and lower is better. A subclass supplies `scores`
    and `decode`. If the order changes as a run goes, it keeps a record, and supplies `tell` too.

    Attributes:
        sign: 1 to minimise, or -1 to maximise. Values are multiplied by it before they get here.
    """

    sign: Numbers | int = 1

    def scores(self, measured: Measurement) -> Array:
        """Return each point's score."""
        raise NotImplementedError

    def decode(self, scores: Array) -> Measurement:
        """Return what scores stand for. A value that a score does not tell is infinite."""
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one point's value."""
        return ()

    def suited(self, algorithm: Algorithm, max_evals: Limit, dim: int) -> Algorithm:
        """Return the form of an algorithm that suits this ranking."""
        return algorithm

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

    def details(self, state: State, record: PyTree) -> dict[str, PyTree]:
        """Return further fields of the `Result`."""
        return {}
