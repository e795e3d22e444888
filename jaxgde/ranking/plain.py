"""One value for each point, and no constraints."""

from jax import Array

from jaxgde.core.objective import Measurement
from jaxgde.core.ranking import Ranking


class Plain(Ranking):
    """The lower value is the better."""

    def scores(self, measured: Measurement) -> Array:
        return measured.value

    def decode(self, scores: Array) -> Measurement:
        return Measurement(scores)
