"""Modified DE, as far as Han 2013 describes it."""

from typing import ClassVar

from jax import Array

from jaxgde.algorithms.de import DE
from jaxgde.core.state import State
from jaxgde.core.tree import static
from jaxgde.core.types import PyTree
from jaxgde.operators.bounds import repair
from jaxgde.operators.crossover import cross
from jaxgde.operators.mutation import SCHEMES, donors, move
from jaxgde_kernels.random import Random
from jaxgde_kernels.trial import take


class MODE(DE):
    """A DE that explores at first, and follows the best member more as the budget is spent.

    A mutant is a + (1 - f)(b - c) + f(best - a), where a, b and c are random members, and f rises
    from 0 to `F` over the budget. That is `mutation="blend"`; any of `DE`'s schemes can be given
    instead, and then has the scale f. The other fields are those of `DE`, but `dither` must be 0.

    The original's cluster-based mutation is left out, since Han 2013 does not define it.
    """

    F: float = 1.0
    mutation: str = static(default="blend")

    allowed: ClassVar = {**DE.allowed, "dither": (0, 0), "mutation": ["blend", *SCHEMES]}
    revision: ClassVar = 1

    def min_size(self, dim: int) -> int:
        return 4 if self.mutation == "blend" else super().min_size(dim)

    def propose(self, state: State, rng: Random) -> tuple[Array, PyTree]:
        f = self.F * state.progress
        if self.mutation != "blend":
            return self.make_trials(state, rng, f, self.CR), None
        a, b, c = (take(state.population, rows) for rows in donors(state, rng, 3))
        mutants = move(move(a, 1 - f, b, c), f, take(state.population, state.leader)[None], a)
        return repair(
            self.repair, state, rng, cross(self.crossover, state, rng, mutants, self.CR)
        ), None

    def paths(self, state: State) -> dict[str, Array]:
        return {"F": self.F * state.progress}
