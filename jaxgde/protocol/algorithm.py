"""The class that every algorithm extends."""

import abc
import dataclasses
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, ClassVar

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxgde._compat import algorithm as released
from jaxgde.core import checks
from jaxgde.core.base_algorithm import BaseAlgorithm
from jaxgde.core.ranking import Ranking
from jaxgde.core.search import Search
from jaxgde.core.space import Bounds, Space, make_space, run_bytes
from jaxgde.core.space.sampling import STARTS
from jaxgde.core.space.starts import is_drawn
from jaxgde.core.state import State, make_budget, seed_words
from jaxgde.core.tree import cast, is_traced
from jaxgde.core.types import Limit, Numbers, Precision, PyTree, Seed
from jaxgde.protocol import ask_tell
from jaxgde.protocol import known as known_points
from jaxgde.protocol.spelling import warn_of_near_misses
from jaxgde.protocol.traits import Traits
from jaxgde.ranking.choice import ranking_for
from jaxgde_kernels.random import SOURCES


class _Declared(abc.ABCMeta):
    """Looks at each subclass once, as it is defined."""

    def __init__(cls, *arguments: object, **options: object) -> None:
        if not cls.__module__.startswith("jaxgde."):
            released.adopt(cls)
            own = [base for base in cls.__mro__ if base.__module__.startswith("jaxgde.")]
            hooks = {name for base in own for name in vars(base) if not name.startswith("_")}
            warn_of_near_misses(cls, hooks | set(released.PROBLEM_HOOKS))

    if not TYPE_CHECKING:  # which would then accept any name

        def __getattr__(cls, name: str) -> object:
            return released.attribute(cls, name)


class Algorithm(BaseAlgorithm, metaclass=_Declared):
    """The base of all algorithms. An instance holds settings only, and is a frozen pytree.

    Pass one to `minimize`, or drive it yourself with the pure functions `init`, `ask` and `tell`.
    Changing a number such as F compiles nothing new, but changing a size or an operator does.

    To write an algorithm, subclass this and define `propose` and `update`. Define `prepare` too if
    it remembers more than its population.

    Attributes:
        pop_size: The number of members in the population. None leaves it to the algorithm.
        random: The source of random numbers: "hash", which is faster, or "jax" for `jax.random`.
        keeps_scores: Set this to False in a subclass that never compares a trial with an earlier
            score. Under noise, its members are then not evaluated again.
        shares_key: Set this to True in a subclass that compares only the points of one step. Under
            noise, they then get the same random key.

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

    #: The allowed range of numeric fields, and the allowed names of operator fields.
    allowed: ClassVar[dict[str, Collection]] = {}

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> object:
            return released.attribute(self, name)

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
        for name in names:
            # A traced number cannot be read, and is let through.
            value = getattr(self, name)
            if not is_traced(value) and not at_default(self, name):
                raise ValueError(f"{name}={value!r} would not be used {reason}. Leave it out.")

    def init(
        self,
        seed: Seed,
        bounds: Bounds | None = None,
        *,
        generations: int | None = None,
        max_evals: int | None = None,
        x0: PyTree = None,
        known: PyTree = None,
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
            known: Points with their values, as in `minimize`. They are not asked for.
            scale: The first population's spread around `x0`, as in `minimize`.
            init: How to draw the first population: "uniform", "sobol" or "lhs".
            dtype: "float32" or "float64". None follows JAX's mode.
            objectives: For a Pareto front, the number of objectives or their names. `tell` then
                takes a row of values for each point, and `state.front()` gives the `Front`.
            front_size: The most points of the front. None is 100.

        Returns:
            The state to pass to `ask`. It holds only the `known` values so far.
        """
        checks.one_of("init", init, STARTS)
        if is_drawn(x0):
            raise TypeError(f"x0={x0!r:.200} is a function, and this is one run. Give x0(key).")
        space = make_space(bounds, checks.available_dtype(dtype), x0, scale)
        ranking = ranking_for(objectives, front_size)
        ranking = ranking.replace(sign=np.ones(ranking.shape, space.lower.dtype))
        points = known_points.read(known, space, ranking)
        rows = known_points.new_starts(x0, points, space)
        traits = Traits(space=space, max_evals=max_evals, objectives=ranking.objectives)
        chosen = settled(self, traits, ranking, generations, rows)
        if chosen.loop_schedule().gradient_cost:
            raise TypeError("ask and tell pass no gradients. Use jaxgde.solve, or optax itself.")
        budget = make_budget(generations, max_evals, chosen.capacity, space.dim)
        search: Search = Search(
            algorithm=chosen,
            objective=None,
            ranking=ranking,
            space=space,
            budget=budget,
            seed=seed_words(seed),
            x0=rows,
            known=points and known_points.best_first(points, None, space, ranking, chosen),
            start=init,
        )
        return ask_tell.init(self, search)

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
                and only the first `state.trial_count` count.
        """
        return ask_tell.ask(ask_tell.from_init(state), options)

    def tell(self, state: State, fitness: ArrayLike) -> State:
        """Report the values of the points from `ask(state)`, and advance the run by one step.

        Args:
            state: The state that was passed to `ask`.
            fitness: A value for each point, in the same order, or a row of values if there are
                several objectives. Lower is better, and values that are not finite rank worst.

        Returns:
            The next state. Its `best_x` and `best_fitness` are the best point and value so far.
        """
        state = ask_tell.from_init(state)
        if jax.tree.structure(self) == jax.tree.structure(state.given):  # type: ignore[operator]
            return ask_tell.tell(self, state, fitness)
        # An operator was changed since `init`, so what that configured does not serve for this step.
        ranking, sized = state.ranking, self.replace(pop_size=len(state.fitness))
        traits = Traits(
            space=state.space, max_evals=state.budget.evaluations, objectives=ranking.objectives
        )
        other = state.replace(given=self, algorithm=settled(sized, traits, ranking, None, None))
        new = ask_tell.tell(self, other, fitness)
        return new.replace(given=state.given, algorithm=state.algorithm)

    def for_problem(self, traits: Traits) -> "Algorithm":
        """Adapt to a problem, before the search starts.

        Args:
            traits: The problem's space and budget, and whether it has constraints, noise or several
                objectives.

        Returns:
            The algorithm to use: this one with other settings, or another. By default it is this one.
        """
        return self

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


def at_default(algorithm: Algorithm, name: str, kind: type[Algorithm] | None = None) -> bool:
    """Tell whether a field is known to have its default in a class; by default, its own."""
    default = next(f.default for f in dataclasses.fields(kind or algorithm) if f.name == name)
    (given, structure), (usual, usual_structure) = map(
        jax.tree.flatten, (getattr(algorithm, name), default)
    )
    # A number may have been rounded to float32.
    return (structure == usual_structure and not is_traced(given)) and all(  # type: ignore[operator]
        a == b if isinstance(b, str) else np.allclose(a, b, 1e-6, 0)
        for a, b in zip(given, usual, strict=True)
    )


def settled(
    given: Algorithm, traits: Traits, ranking: Ranking, generations: Limit, x0: Numbers | None
) -> Algorithm:
    """Return an algorithm as it steps on a problem: adapted to it, checked, and of a known size."""
    chosen = given.for_problem(traits)
    if not isinstance(chosen, Algorithm):
        raise TypeError(
            f"{type(given).__name__}.for_problem returned {chosen!r:.200}. Return an algorithm."
        )
    size = ranking.members(chosen, traits.max_evals)
    if size is not None and given.pop_size is None and x0 is not None:
        size = max(size, len(x0))
    chosen = chosen if size == chosen.pop_size else chosen.replace(pop_size=size)
    schedule = chosen.loop_schedule()
    if x0 is not None and not (traits.noisy or schedule.one_by_one or schedule.gradient_cost):
        x0 = x0[: chosen.pop_size]  # all are evaluated, and the best become the members
    return chosen.configured(traits.space, generations, traits.max_evals, x0)
