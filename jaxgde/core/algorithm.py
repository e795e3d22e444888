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
        """Return the state of a new run, the one that `minimize` makes first from this seed.

        The arguments are those of `minimize`. The budget stops nothing here; it sets the pace of
        algorithms that follow a schedule. With `objectives`, `tell` takes a row of values for each
        point, and `state.front()` gives the `Front`.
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
        """Return the points to evaluate next, one per row. The first are the first population.

        If the population shrinks, so does the number of rows. Under `jit` it cannot: there, only
        the first `state.size` rows count.

        Args:
            state: From `init` or `tell`.
            options: For a `Choice` whose options are not all numbers. True gives the options
                themselves, as plain Python needs them, and False their indices, as JAX does. None
                gives the indices, with a warning outside `jit`.
        """
        return _ask_tell().ask(state, options)

    def tell(self, state: State, fitness: ArrayLike) -> State:
        """Return the next state, given the values of the points from `ask(state)`."""
        return _ask_tell().tell(self, state, fitness)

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
