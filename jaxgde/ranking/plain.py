"""Rankings that give each point one score, and report the best point."""

import jax
from jax import Array

from jaxgde.core.objective import Measurement
from jaxgde.core.outcome import Outcome
from jaxgde.core.ranking import Ranking
from jaxgde.core.search import Search
from jaxgde.core.types import Numbers
from jaxgde.results.result import Result
from jaxgde.results.runs import from_outcome


class Scalar(Ranking):
    """The base of all those. A user gets a `Result`."""

    def presented(self, search: Search, outcome: Outcome) -> Result:
        feasible = (
            outcome.hits[..., -1] if search.constrained and outcome.hits is not None else None
        )
        short = _shortened(search, outcome)
        return from_outcome(Result, short, search.space, _feasible_from=feasible)

    def stored(self, search: Search, outcome: Outcome) -> dict[str, Numbers]:
        short = _shortened(search, outcome)
        return {"history": short.history, "history_nfev": short.history_nfev}


class Plain(Scalar):
    """One value for each point, and no constraints. The lower value is the better."""

    def scores(self, measured: Measurement) -> Array:
        return measured.value

    def decode(self, scores: Array) -> Measurement:
        return Measurement(scores)


def _shortened(search: Search, outcome: Outcome) -> Outcome:
    """Cut the curves to the points that the budget can fill."""
    curves, length = (outcome.history, outcome.history_nfev, outcome.paths), search.history_length()
    values, nfev, paths = jax.tree.map(lambda curve: curve[..., :length], curves)
    return outcome.replace(history=values, history_nfev=nfev, paths=paths)
