"""What a search needs of its algorithm: to make trials, and to select among them."""

from collections.abc import Callable
from typing import ClassVar, TypeAlias

from jax import Array

from jaxgde.core.schedule import Schedule
from jaxgde.core.state import State
from jaxgde.core.tree import Node, static
from jaxgde.core.types import PyTree
from jaxgde_kernels.random import Random

#: Given some rows and their earlier scores, it returns the scores that they have now.
Rescore: TypeAlias = Callable[[Array, Array], Array]


class BaseAlgorithm(Node):
    """The part of `jaxgde.Algorithm` that is used while a run steps. That class explains the fields."""

    pop_size: int | None = static(default=None)
    random: str = static(default="hash")

    keeps_scores: ClassVar[bool] = True
    shares_key = False  # no `ClassVar`, so that a subclass may make it a field
    #: Whether `update` gets a row of scores for each trial.
    multi_objective: ClassVar[bool] = False
    #: Rises when a release changes an algorithm's runs, so that a study never mixes old and new.
    revision: ClassVar[int] = 0

    def prepare(self, state: State) -> State:
        """Set up what the algorithm remembers. It is called at the start and at every restart.

        Args:
            state: A state whose population has been drawn but not evaluated.

        Returns:
            The state with `memory` and `members` filled in. By default it is unchanged.
        """
        return state

    def informed(self, state: State, rows: Array, scores: Array) -> State:
        """Learn from the `known` points for which the first population has no room.

        Args:
            state: A new run's state, from `prepare`.
            rows: Those points, the best first.
            scores: Their scores. A row whose score is infinite may only fill up the array.

        Returns:
            The state with its new `memory`. By default it is unchanged.
        """
        return state

    def propose(self, state: State, rng: Random) -> tuple[Array, PyTree]:
        """Make the trials: the points that are evaluated next.

        Args:
            state: The current state.
            rng: The random numbers for this step.

        Returns:
            trials: A row for each row of `state.parents`, inside the bounds.
            notes: Any pytree that `update` needs, such as each trial's F, or None.
        """
        raise NotImplementedError

    def update(self, state: State, trials: Array, fitness: Array, notes: PyTree) -> State:
        """Choose the next population, and adapt what the algorithm remembers.

        While `state.starting` is true, the trials are the members themselves and `state.fitness` is
        infinite. The best point must stay in the population.

        Args:
            state: The state that `propose` was given.
            trials: The points that were evaluated, one per row.
            fitness: Their scores. Lower is better, and a failed evaluation is infinite.
            notes: What `propose` returned beside the trials.

        Returns:
            The state with its new `population`, `fitness` and any `memory`.
        """
        raise NotImplementedError

    def paths(self, state: State) -> dict[str, Array]:
        """Report the parameters that the algorithm adapts, to be recorded in `Result.paths`.

        Args:
            state: The current state.

        Returns:
            A scalar for each name, such as "F" and "CR". By default there are none.
        """
        return {}

    def converged(self, state: State) -> Array | bool:
        """Apply the algorithm's own stopping rule.

        Args:
            state: The current state.

        Returns:
            Whether the run should stop. By default it never should.
        """
        return False

    def rescored(self, state: State, rescore: Rescore) -> State:
        """Give new scores to the points that were scored earlier.

        Under noise or equality constraints, scores change during a run. Define this if the
        algorithm keeps scores outside `state.fitness`, or keeps its population sorted.

        Args:
            state: The current state.
            rescore: `rescore(rows, scores)` returns the scores that some rows have now.

        Returns:
            The state with the new scores. By default only `state.fitness` changes.
        """
        if not state.one_by_one:
            return state.replace(fitness=rescore(state.population, state.fitness))
        scores = rescore(state.parents, state.at_rows(state.fitness))
        return state.replace(fitness=state.fitness.at[state.rows].set(scores))

    def loop_schedule(self) -> Schedule:
        """Say whether the population shrinks or restarts, or a step makes only one trial.

        Returns:
            The `Schedule`. By default the size is fixed, and a step makes a trial for each member.
        """
        return Schedule()

    @property
    def capacity(self) -> int:
        """The size of the largest population, once `configured` has settled it."""
        assert self.pop_size is not None
        return self.pop_size

    @property
    def first_count(self) -> int:
        """The size of the first population."""
        return self.capacity

    @property
    def first_cost(self) -> int:
        """The evaluations that the largest population counts as."""
        return self.capacity * (self.loop_schedule().gradient_cost or 1)
