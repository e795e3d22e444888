"""Fuzzy adaptive differential evolution."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxgde.algorithms.de import DE
from jaxgde.core.state import State
from jaxgde.core.tree import static
from jaxgde.core.types import PyTree
from jaxgde.operators.mamdani import Mamdani, Variable
from jaxgde.operators.selection import gains, select
from jaxgde_kernels.fusion import sums_with_rows
from jaxgde_kernels.random import Random

# Small, medium and big are 0, 1 and 2. The output is as big as the bigger input.
_RULES = tuple((a, b, max(a, b)) for a in range(3) for b in range(3))
CONTROLLERS = {
    "F": Mamdani(
        (Variable((0.05, 0.5, 0.9), 0.25, (0, 1)), Variable((0.01, 0.5, 0.9), 0.35, (0, 1))),
        Variable((0.3, 0.6, 0.9), 0.5, (0, 2)),
        _RULES,
    ),
    "CR": Mamdani(
        (Variable((0.1, 0.8, 1.5), 0.5, (0, 2)),) * 2,
        Variable((0.4, 0.7, 1.0), 0.35, (0, 1)),
        _RULES,
    ),
}


class FADE(DE):
    """Fuzzy adaptive DE (Liu and Lampinen 2004), by default with ten members per variable.

    Two fuzzy controllers set F and CR from how far the members and their values moved in the last
    generation. Those distances are not scaled, so the result depends on the problem's units. It
    has the fields of `DE`, where `F` and `CR` are the starting values.

    Attributes:
        adapt: What the controllers set: "F", "CR" or "both".
    """

    F: float = 0.9
    adapt: str = static(default="both")

    allowed: ClassVar = {
        **DE.allowed,
        "adapt": ["F", "CR", "both"],
        "updating": ["deferred"],
        "dither": (0, 0),
    }

    def default_size(self, dim: int) -> int:
        return 10 * dim

    def prepare(self, state: State) -> State:
        return state.replace(memory={"F": jnp.asarray(self.F), "CR": jnp.asarray(self.CR)})

    def propose(self, state: State, rng: Random) -> tuple[Array, PyTree]:
        return self.make_trials(state, rng, **state.memory), None

    def update(self, state: State, trials: Array, fitness: Array, notes: PyTree) -> State:
        moves, won = jnp.square(trials - state.population), fitness <= state.fitness
        squares = sums_with_rows(moves, won, jnp.square(gains(state, fitness)))
        changes = [jnp.minimum(jnp.sqrt(total / self.capacity), 100) for total in squares]
        pressed = [1 - (1 + change) * jnp.exp(-change) for change in changes]
        memory = dict(state.memory)
        for name, controller in CONTROLLERS.items():
            if self.adapt in (name, "both"):
                reach = controller.inputs[0].limits[1]
                output = controller(*(reach * value for value in pressed))
                memory[name] = jnp.where(state.starting, memory[name], output)
        return select(state, trials, fitness).replace(memory=memory)

    def paths(self, state: State) -> dict[str, Array]:
        return state.memory
