"""What a search needs of its objective: to measure some points."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jaxgde.core.state import State
from jaxgde.core.types import Numbers


class Request(NamedTuple):
    """Points to measure, one per row."""

    points: Numbers
    used: Numbers | int | None = None  # how many rows count, if not all
    keys: Numbers | None = None  # one for each point, if the function takes a key
    noise: Numbers | None = None  # to add to the values
    movable: Numbers | None = None  # which points the objective may move onto its constraints
    owners: Numbers | None = None  # each point's run and step, if the objective remembers


class Measurement(NamedTuple):
    """What the objective gave for each point."""

    value: Any  # like the others, an array: NumPy's if the points were, and otherwise JAX's
    violation: Any = None  # summed over the constraints, if there are any
    gradient: Any = None  # if the algorithm follows gradients
    points: Any = None  # where it was measured, if the objective may have moved the points
    repeated: Any = None  # 1 if the run had the point already, so that it costs nothing


class Timed(Protocol):
    """Host code that can be stopped within a step."""

    deadline: float  # the time of day after which no call starts


class Objective(Protocol):
    """A pytree that measures points."""

    @property
    def apart(self) -> bool:
        """Whether it is called between two compiled halves of a step, and not inside the loop."""

    @property
    def on_host(self) -> bool:
        """Whether it runs in Python."""

    @property
    def calls_python(self) -> bool:
        """Whether any part of it runs in Python, which would notice points that do not count."""

    @property
    def cost(self) -> float:
        """Roughly how many numbers are computed for one point."""

    @property
    def equations(self) -> int:
        """How much code there is to compile."""

    @property
    def session(self) -> "Timed | None":
        """What its host functions share, while a search from Python is under way."""

    def without_function(self) -> "Objective":
        """Keep only what the steps need while it is apart, so that they serve other problems too."""

    def request(self, points: Array, state: State) -> Request:
        """Add to a step's points the random numbers that measuring them needs."""

    def measure(self, request: Request) -> Measurement:
        """Evaluate the points."""
