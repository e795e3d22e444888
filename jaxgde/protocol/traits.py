"""What an algorithm is told of a problem before it starts."""

import dataclasses

from jaxgde.core.space import Space
from jaxgde.core.types import Limit


@dataclasses.dataclass(frozen=True, kw_only=True)
class Traits:
    """The facts of a problem that `Algorithm.for_problem` gets.

    Attributes:
        space: The search space, with its number of variables `dim`.
        max_evals: The most evaluations of a run. It is None if that was left out, and may be traced
            under `solve`.
        constrained: Whether there are constraints.
        noisy: Whether the objective takes a key, and so gives random values.
        objectives: The number of objectives.
        workers: How many points the objective evaluates at once, in as many processes.
    """

    space: Space
    max_evals: Limit = None
    constrained: bool = False
    noisy: bool = False
    objectives: int = 1
    workers: int = 1
