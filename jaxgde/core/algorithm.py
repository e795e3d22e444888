"""The protocol that every algorithm follows."""

import functools
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core import checks, devices
from jaxgde.core.sampling import STARTS, sample
from jaxgde.core.space import Space, make_space
from jaxgde.core.state import Budget, State, make_budget, run_key, seed_words
from jaxgde.core.tree import Node, cast, choose, is_traced, static
from jaxgde_kernels.fusion import fence
from jaxgde_kernels.random import SOURCES, Random, step_key
from jaxgde_kernels.ranking import argmin
from jaxgde_kernels.trial import take

_STAGE_ROWS = 16  # a stage's rows fill whole vectors


class Algorithm(Node):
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
    allowed: ClassVar[dict[str, Any]] = {}
    # A shrinking population moves to arrays of these shares. Each is compiled, so there are few.
    _stage_shares: ClassVar[tuple[float, ...]] = (1 / 2, 1 / 6)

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

    def init(
        self,
        seed: Any,
        bounds: Any,
        *,
        generations: int | None = None,
        max_evals: int | None = None,
        x0: Any = None,
        init: str = "uniform",
        dtype: Any = None,
    ) -> State:
        """Return the state of a new run, the one that `minimize` makes first from this seed.

        The arguments are those of `minimize`. The budget stops nothing here; it sets the pace of
        algorithms that follow a schedule.
        """
        checks.one_of("init", init, STARTS)
        space = make_space(bounds, checks.available_dtype(dtype))
        rows = None if x0 is None else space.rows(x0)
        algorithm = self.configured(space, generations, max_evals, rows)
        budget = make_budget(generations, max_evals, algorithm.capacity, space.dim)
        return _begin(algorithm, seed_words(seed), space, budget, rows, init)

    def ask(self, state: State) -> Any:
        """Return the points to evaluate next, one per row. The first are the first population.

        If the population shrinks, so does the number of rows. Under `jit` it cannot: there, only
        the first `state.size` rows count.
        """
        points = _points(state)
        if state.live is not None and not is_traced(points):
            points = jnp.asarray(np.asarray(points)[: int(state.live)])
        return state.space.layout.unravel(points)

    def tell(self, state: State, fitness: Any) -> State:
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

    def propose(self, state: State, rng: Random) -> tuple[Array, Any]:
        """Return trials inside the bounds for `state.parents`, and any notes for `update`."""
        raise NotImplementedError

    def update(self, state: State, trials: Array, fitness: Array, notes: Any) -> State:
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

    @property
    def one_by_one(self) -> bool:
        """Whether a step makes a single trial instead of one for every member."""
        return False

    @property
    def shrinks(self) -> bool:
        """Whether `update` lowers `state.live`."""
        return False

    def stages(self) -> list[tuple[int, "Algorithm"]]:
        """Return the loops to compile: for each, its rows and the algorithm that steps in it."""
        shares = self._stage_shares if self.shrinks else ()
        smaller = {int(self.capacity * share) // _STAGE_ROWS * _STAGE_ROWS for share in shares}
        return [(size, self) for size in (self.capacity, *sorted(smaller - {0}, reverse=True))]

    def stage_of(self, state: State) -> Array | int:
        """Return the number of the stage in which a state belongs."""
        return sum((jnp.asarray(state.size <= rows, np.int32) for rows, _ in self.stages()[1:]), 0)

    @property
    def restarts(self) -> bool:
        """Whether `restart_due` is ever true."""
        return False

    def restart_due(self, state: State) -> Array:
        """Tell whether the run should go on with a new population."""
        return jnp.zeros((), bool)

    @property
    def capacity(self) -> int:
        """The size of the first population, once `configured` has settled it."""
        assert self.pop_size is not None
        return self.pop_size

    def configured(self, space: Space, generations: Any, max_evals: Any, x0: Any) -> "Algorithm":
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
        devices.run_bytes(size, space.dim, space.lower.dtype)
        return cast(self.replace(pop_size=size), space.lower.dtype)

    def begin(self, key: Array, space: Space, budget: Budget, x0: Any, start: str) -> State:
        """Draw the first population from a run's key. Unlike `init`, this checks nothing."""
        space, budget = jax.tree.map(jnp.asarray, (space, budget))
        dtype, zero = space.lower.dtype, jnp.zeros((), np.int32)
        first_key = step_key(key, zero, self.random)
        population = sample(start, Random(first_key, dtype, self.random), space, self.capacity)
        if x0 is not None:
            population = population.at[: len(x0)].set(x0)
        state = State(
            population=population,
            fitness=jnp.full(self.capacity, jnp.inf, dtype),
            leader=zero,
            best_row=population[0],
            best_fitness=jnp.full((), jnp.inf, dtype),
            memory=None,
            members=None,
            live=zero + self.capacity if self.shrinks else None,
            counted=jnp.zeros_like(budget.evaluations) if self.shrinks else None,
            step=zero,
            born=zero,
            epoch=jnp.arange(2, dtype=dtype),
            key=key,
            step_key=first_key,
            space=space,
            budget=budget,
            one_by_one=self.one_by_one,
            source=self.random,
        )
        return self.prepare(state)

    def renewed(self, state: State) -> State:
        """Return the state with a new population and memory, if a restart is due."""
        if not self.restarts:
            return state
        fresh = state.replace(
            population=sample("uniform", state.random("start"), state.space, self.capacity),
            fitness=jnp.full_like(state.fitness, jnp.inf),
            live=None if state.live is None else jnp.full_like(state.live, self.capacity),
            born=state.step,
            epoch=jnp.stack([state.spent, jnp.ones_like(state.spent)]),
        )
        return choose(self.restart_due(state), self.prepare(fresh), state)

    def trials(self, state: State) -> tuple[Array, Any]:
        """Return this step's rows and notes: the members at first, and then `propose`'s trials."""
        trials, notes = self.propose(state, state.random("propose"))
        return fence(jnp.where(state.starting, state.parents, trials)), notes

    def asking(self, state: State) -> State:
        """Store this step's trials, for an evaluation outside the program.

        Making them a second time, in another program, could round them differently.
        """
        return state.replace(asked=self.trials(state))

    def advance(self, state: State, trials: Array, fitness: Array, notes: Any) -> State:
        """Apply `update`, and keep the books that all algorithms share."""
        usable = jnp.isfinite(fitness)
        if state.live is not None:
            usable &= lax.iota(np.int32, len(fitness)) < state.live
        new = self.update(state, trials, fence(jnp.where(usable, fitness, jnp.inf)), notes)
        leader = argmin(new.fitness)
        better = take(new.fitness, leader) < state.best_fitness
        return new.replace(
            leader=leader,
            best_row=jnp.where(better, take(new.population, leader), state.best_row),
            best_fitness=jnp.where(better, take(new.fitness, leader), state.best_fitness),
            counted=None
            if state.live is None
            else state.nfev + state.live.astype(state.nfev.dtype),
            step=state.step + 1,
            step_key=step_key(state.key, state.step + 1, state.source),
        )


@functools.partial(jax.jit, static_argnames="start")
def _begin(
    algorithm: Algorithm, seed: Array, space: Space, budget: Budget, x0: Any, start: str
) -> State:
    return algorithm.asking(algorithm.begin(run_key(seed, 0), space, budget, x0, start))


@jax.jit
def _points(state: State) -> Array:
    return state.space.points(state.asked[0])


@jax.jit
def _tell(algorithm: Algorithm, state: State, fitness: Array) -> State:
    sized = algorithm.replace(pop_size=len(state.fitness)).configured(state.space, None, None, None)
    trials, notes = state.asked
    return sized.asking(
        sized.renewed(sized.advance(state.replace(asked=None), trials, fitness, notes))
    )
