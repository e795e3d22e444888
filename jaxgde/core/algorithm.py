"""The protocol that every algorithm follows."""

import dataclasses
import functools
import importlib
from collections.abc import Callable, Collection, Sequence
from types import ModuleType
from typing import ClassVar, Concatenate, ParamSpec, TypeVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgde._compat.algorithm import ReleasedMethods
from jaxgde.core import checks
from jaxgde.core.schedule import Schedule
from jaxgde.core.space import Bounds, Space, run_bytes
from jaxgde.core.state import State
from jaxgde.core.tree import Node, cast, is_traced, static
from jaxgde.core.types import Limit, Numbers, Precision, PyTree, Seed
from jaxgde_kernels.random import SOURCES, Random

P = ParamSpec("P")
R = TypeVar("R")


class Algorithm(Node, ReleasedMethods):
    """The base of all algorithms. An instance holds settings only, and is a frozen pytree.

    Pass one to `minimize`, or drive it yourself with the pure functions `init`, `ask` and `tell`.
    Changing a number such as F compiles nothing new, but changing a size or an operator does.

    To write an algorithm, subclass this and define `propose` and `update`. Define `prepare` too if
    it remembers more than its population.

    Attributes:
        pop_size: The number of members in the population. None leaves it to the algorithm.
        random: The source of random numbers: "hash", which is faster, or "jax" for `jax.random`.

    Examples:
        Drive a search yourself, and evaluate its points in any way you like:

        >>> import numpy as np
        >>> import jaxgde
        >>> algorithm = jaxgde.DE(pop_size=30)
        >>> state = algorithm.init(0, [(-5, 5)] * 3)
        >>> for _ in range(100):
        ...     points = np.asarray(algorithm.ask(state))
        ...     state = algorithm.tell(state, np.sum((points - 1) ** 2, axis=1))
        >>> np.round(state.best_x, 1).tolist()
        [1.0, 1.0, 1.0]
    """

    pop_size: int | None = static(default=None)
    random: str = static(default="hash")

    #: The allowed range of numeric fields, and the allowed names of operator fields.
    allowed: ClassVar[dict[str, Collection]] = {}

    #: Rises when a release changes an algorithm's runs, so that a study never mixes old and new.
    revision: ClassVar[int] = 0

    def __post_init__(self) -> None:
        checks.one_of("random", self.random, SOURCES)
        for name, rule in self.allowed.items():
            value = getattr(self, name)
            if isinstance(rule, range):
                vars(self)[name] = checks.whole(name, value, rule.start, rule.stop - 1)
            elif isinstance(next(iter(rule)), str):
                checks.one_of(name, value, rule)
            else:
                checks.within(name, value, *rule)
                vars(self)[name] = tuple(value) if isinstance(value, list) else value
        if self.pop_size is not None:
            vars(self)["pop_size"] = checks.whole("pop_size", self.pop_size, self.min_size(1))

    def refuse_unused(self, reason: str, *names: str) -> None:
        """Raise an error if any of these fields, which will not be used, is not at its default."""
        defaults = {field.name: field.default for field in dataclasses.fields(self)}
        for name in names:
            value, default = getattr(self, name), defaults[name]
            # The value may have been rounded to float32.
            rounded = isinstance(default, float) and (
                is_traced(value) or np.allclose(value, default, 1e-6, 0)
            )
            if not rounded and np.any(value != default):
                raise ValueError(f"{name}={value!r} would not be used {reason}. Leave it out.")

    def init(
        self,
        seed: Seed,
        bounds: Bounds | None = None,
        *,
        generations: int | None = None,
        max_evals: int | None = None,
        x0: PyTree = None,
        scale: PyTree = None,
        init: str = "uniform",
        dtype: Precision = None,
        objectives: int | Sequence[str] | None = None,
        front_size: int | None = None,
    ) -> State:
        """Start a run that you drive with `ask` and `tell`.

        It starts as the first run of `minimize` does with the same seed.

        Args:
            seed: An int or a JAX key.
            bounds: The bounds, in any form that `minimize` takes. They may be left out if `x0` is
                given.
            generations: How many generations you plan to run. It does not stop the run, but sets
                the pace of algorithms that change with the budget, such as `LSHADE`.
            max_evals: How many evaluations you plan to make, for the same purpose.
            x0: A starting point, or several stacked.
            scale: The first population's spread around `x0`, as in `minimize`.
            init: How to draw the first population: "uniform", "sobol" or "lhs".
            dtype: "float32" or "float64". None follows JAX's mode.
            objectives: For a Pareto front, the number of objectives or their names. `tell` then
                takes a row of values for each point, and `state.front()` gives the `Front`.
            front_size: The most points of the front. None is 100.

        Returns:
            The state to pass to `ask`. Nothing has been evaluated yet.
        """
        return _ask_tell().init(
            self,
            seed,
            bounds,
            generations,
            max_evals,
            x0,
            scale,
            init,
            dtype,
            objectives,
            front_size,
        )

    def ask(self, state: State, *, options: bool | None = None) -> PyTree:
        """Get the points to evaluate next. In a new run, these are the first population.

        Args:
            state: The state from `init` or `tell`.
            options: What to give for a `Choice` whose options are not all numbers. True gives the
                options themselves, for plain Python code. False gives their indices, for JAX code.
                None gives the indices too, with a warning outside `jit`.

        Returns:
            The points, in the structure of the bounds and stacked along a first axis. If the
                population shrinks, there are fewer and fewer. Under `jit` their number is fixed,
                and only the first `state.size` count.
        """
        return _ask_tell().ask(state, options)

    def tell(self, state: State, fitness: ArrayLike) -> State:
        """Report the values of the points from `ask(state)`, and advance the run by one step.

        Args:
            state: The state that was passed to `ask`.
            fitness: A value for each point, in the same order, or a row of values if there are
                several objectives. Lower is better, and values that are not finite rank worst.

        Returns:
            The next state. Its `best_x` and `best_fitness` are the best point and value so far.
        """
        return _ask_tell().tell(self, state, fitness)

    def prepare(self, state: State) -> State:
        """Set up what the algorithm remembers. It is called at the start and at every restart.

        Args:
            state: A state whose population has been drawn but not evaluated.

        Returns:
            The state with `memory` and `members` filled in. By default it is unchanged.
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

    def default_size(self, dim: int) -> int:
        """Choose the population size for when `pop_size` is None.

        Args:
            dim: The number of variables.

        Returns:
            The number of members; 100 unless an algorithm says otherwise.
        """
        return 100

    def min_size(self, dim: int) -> int:
        """Give the smallest population that the algorithm can work with.

        Args:
            dim: The number of variables.

        Returns:
            The number of members. A smaller `pop_size` is refused.
        """
        return 4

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

    def loop_schedule(self) -> Schedule:
        """Say whether the population shrinks or restarts, or a step makes only one trial.

        Returns:
            The `Schedule`. By default the size is fixed, and a step makes a trial for each member.
        """
        return Schedule()

    @property
    def capacity(self) -> int:
        """The size of the first population, once `configured` has settled it."""
        assert self.pop_size is not None
        return self.pop_size

    @property
    def first_cost(self) -> int:
        """The evaluations that the first population counts as."""
        return self.capacity * (self.loop_schedule().gradient_cost or 1)

    def configured(
        self, space: Space, generations: Limit, max_evals: Limit, x0: Numbers | None
    ) -> "Algorithm":
        """Return the algorithm with its size settled and its numbers in the space's dtype."""
        given = 0 if x0 is None else len(x0)
        least = self.min_size(space.dim)
        size = self.pop_size or (given if given >= least else self.default_size(space.dim))
        if size < least:
            raise ValueError(
                f"pop_size={size} is too small for {type(self).__name__} in {space.dim} "
                f"dimensions: use at least {least}."
            )
        if given > size:
            raise ValueError(f"x0 has {given} points but pop_size={size}: use pop_size={given}.")
        run_bytes(size, space.dim, space.lower.dtype)
        return cast(self.replace(pop_size=size), space.lower.dtype)


def overridable(
    default: Callable[Concatenate[Algorithm, P], R],
) -> Callable[Concatenate[Algorithm, P], R]:
    """Make a function of an algorithm give way to a method of its name, if the algorithm has one.

    So a part that needs something of a few algorithms adds no method to `Algorithm`.
    """

    @functools.wraps(default)
    def call(algorithm: Algorithm, /, *arguments: P.args, **options: P.kwargs) -> R:
        own = getattr(type(algorithm), default.__name__, None)
        chosen = default if own is None or hasattr(own, "forwards") else own
        return chosen(algorithm, *arguments, **options)

    return call


def _ask_tell() -> ModuleType:
    """Ask and tell are a front like `minimize`, and so are built on this module."""
    return importlib.import_module("jaxgde.optimize.ask_tell")
