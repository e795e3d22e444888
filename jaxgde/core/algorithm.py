"""The protocol that every algorithm follows."""

import dataclasses
import functools
from collections.abc import Collection
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgde.core import checks, step
from jaxgde.core.released import Released
from jaxgde.core.sampling import STARTS
from jaxgde.core.schedule import Schedule
from jaxgde.core.space import Space, make_space, run_bytes
from jaxgde.core.state import Budget, State, make_budget, run_key, seed_words
from jaxgde.core.tree import Node, cast, is_traced, static
from jaxgde.core.types import Bounds, Judge, Limit, Numbers, Precision, PyTree, Seed
from jaxgde_kernels.random import SOURCES, Random


class Algorithm(Node, Released):
    """A frozen pytree with three pure functions: `init`, `ask` and `tell`.

    Numbers such as F are traced, so changing or sweeping them compiles nothing new. Sizes and
    operator choices are static. A subclass supplies `propose` and `update`, and `prepare` if it
    has a memory.

    Attributes:
        pop_size: The number of members. None leaves it to the algorithm.
        random: "hash" for the fast counter-based bits, "jax" for plain `jax.random`.
    """

    pop_size: int | None = static(default=None)
    random: str = static(default="hash")

    #: The allowed range of numeric fields, and the allowed names of operator fields.
    allowed: ClassVar[dict[str, Collection]] = {}

    #: Rises when a release changes an algorithm's runs, so that a study never mixes old and new.
    revision: ClassVar[int] = 0

    #: Whether trials compete with earlier scores, which under noise must be drawn again.
    keeps_scores: ClassVar[bool] = True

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
        bounds: Bounds,
        *,
        generations: int | None = None,
        max_evals: int | None = None,
        x0: PyTree = None,
        init: str = "uniform",
        dtype: Precision = None,
    ) -> State:
        """Return the state of a new run, the one that `minimize` makes first from this seed.

        The arguments are those of `minimize`. The budget stops nothing here; it sets the pace of
        algorithms that follow a schedule.
        """
        checks.one_of("init", init, STARTS)
        if self.loop_schedule().gradient_cost:
            raise TypeError("ask and tell pass no gradients. Use jaxgde.solve, or optax itself.")
        space = make_space(bounds, checks.available_dtype(dtype))
        rows = None if x0 is None else space.rows(x0)
        algorithm = self.configured(space, generations, max_evals, rows)
        budget = make_budget(generations, max_evals, algorithm.capacity, space.dim)
        return _begin(algorithm, seed_words(seed), space, budget, rows, init)

    def ask(self, state: State) -> PyTree:
        """Return the points to evaluate next, one per row. The first are the first population.

        If the population shrinks, so does the number of rows. Under `jit` it cannot: there, only
        the first `state.size` rows count.
        """
        points = _points(state)
        if state.live is not None and not is_traced(points):
            points = jnp.asarray(np.asarray(points)[: int(state.live)])
        return state.space.layout.unravel(points)

    def tell(self, state: State, fitness: ArrayLike) -> State:
        """Return the next state, given the values of the points from `ask(state)`."""
        xp = jnp if is_traced(fitness) else np
        fitness = xp.asarray(fitness, state.fitness.dtype)
        rows = 1 if state.one_by_one else len(state.fitness)
        asked = rows if is_traced(state.live) or state.live is None else int(state.live)
        if fitness.shape not in ((rows,), (asked,)):
            raise ValueError(
                f"fitness has shape {fitness.shape}: give {asked} values, one a point."
            )
        return _tell(self, state, xp.pad(fitness, (0, rows - len(fitness))))

    def prepare(self, state: State) -> State:
        """Fill in `state.memory` and `state.members` for a new population."""
        return state

    def propose(self, state: State, rng: Random) -> tuple[Array, PyTree]:
        """Return trials inside the bounds for `state.parents`, and any notes for `update`."""
        raise NotImplementedError

    def update(self, state: State, trials: Array, fitness: Array, notes: PyTree) -> State:
        """Return the state after selection and adaptation.

        While `state.starting`, the trials are the members themselves and the old fitness is
        infinite. The best point must stay in the population.
        """
        raise NotImplementedError

    def default_size(self, dim: int) -> int:
        """Return the population size to use when `pop_size` is None."""
        return 100

    def min_size(self, dim: int) -> int:
        """Return the smallest population that the operators can work with."""
        return 4

    def paths(self, state: State) -> dict[str, Array]:
        """Return adapted scalars, such as F and CR, to record beside the history."""
        return {}

    def converged(self, state: State) -> Array | bool:
        """Tell whether the algorithm's own stopping rule, if it has one, is met."""
        return False

    def rescored(self, state: State, judge: Judge) -> State:
        """Score the members again, as the allowance for violated constraints shrinks.

        An algorithm that keeps scores elsewhere too, or keeps them sorted, extends this.
        """
        if not state.one_by_one:
            return state.replace(fitness=judge(state.population, state.fitness))
        scores = judge(state.parents, state.at_rows(state.fitness))
        return state.replace(fitness=state.fitness.at[state.rows].set(scores))

    def for_constraints(self) -> "Algorithm":
        """Return the algorithm to use on a problem with constraints."""
        return self

    def for_noise(self, max_evals: Limit, dim: int) -> "Algorithm":
        """Return the algorithm to use with `noisy=True`."""
        return self

    def loop_schedule(self) -> Schedule:
        """Say whether the population shrinks or restarts, or a step makes a single trial."""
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


@functools.partial(jax.jit, static_argnames="start")
def _begin(
    algorithm: Algorithm, seed: Array, space: Space, budget: Budget, x0: Numbers | None, start: str
) -> State:
    return algorithm.asking(algorithm.begin(run_key(seed, 0), space, budget, x0, start))


@jax.jit
def _points(state: State) -> Array:
    return state.space.points(state.asked[0])


@jax.jit
def _tell(algorithm: Algorithm, state: State, fitness: Array) -> State:
    sized = algorithm.replace(pop_size=len(state.fitness)).configured(state.space, None, None, None)
    trials, notes = state.asked
    state = sized.advance(state.replace(asked=None), trials, fitness, notes)
    return sized.asking(sized.renewed(step.refreshed(sized, state)))
