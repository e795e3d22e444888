"""New scores for members that were scored earlier, for rankings whose order changes."""

from collections.abc import Callable
from typing import TypeAlias

from jax import Array

from jaxgde.core.algorithm import Algorithm, overridable
from jaxgde.core.state import State

#: Given some rows and their earlier scores, it returns the scores that they have now.
Rescore: TypeAlias = Callable[[Array, Array], Array]


@overridable
def rescored(algorithm: Algorithm, state: State, rescore: Rescore) -> State:
    """Score the members again. An algorithm that keeps scores elsewhere, or sorted, has its own."""
    if not state.one_by_one:
        return state.replace(fitness=rescore(state.population, state.fitness))
    scores = rescore(state.parents, state.at_rows(state.fitness))
    return state.replace(fitness=state.fitness.at[state.rows].set(scores))
