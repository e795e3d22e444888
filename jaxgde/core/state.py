"""What an algorithm carries from one step to the next."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core import checks
from jaxgde.core.space import Space
from jaxgde.core.tree import Node, is_traced, static
from jaxgde.core.types import Limit, Numbers, PyTree, Seed
from jaxgde_kernels.random import Random, fold
from jaxgde_kernels.ranking import order
from jaxgde_kernels.trial import take

# The first draw of each part of a step, far enough apart that the parts never share one.
_FIRST_DRAW = {
    "start": 0,
    "propose": 1000,
    "evaluate": 2000,
    "update": 3000,
    "prepare": 4000,
    "sample": 5000,
    "keys": 6000,
    "mix": 7000,
}


class Budget(Node):
    """The most generations and evaluations that a run may use."""

    generations: Array
    evaluations: Array


class State(Node):
    """The state of one run: its population, its best point and its counters. It is a pytree.

    Attributes:
        population: One member per row. Columns past `space.dim` are padding.
        fitness: Each member's score; lower is better. It is infinite if the member has not been
            evaluated, or its value is not finite.
        leader: The index of the best member.
        best_row: The best point so far, over all restarts, in the form of a row of `population`.
            `best_x` gives it in the structure of the bounds.
        best_fitness: That point's score.
        memory: Any pytree that the algorithm keeps between steps.
        members: Like `memory`, for arrays with one row per member. They are cut when the population
            shrinks.
        live: The number of rows in use, or None if the population never shrinks. `size` works in
            both cases.
        counted: The evaluations so far, or None if all steps make as many. `nfev` works in both
            cases.
        step: The number of steps so far.
        born: The step at which this population was drawn: 0, or that of the last restart.
        epoch: The shares of the budget between which `progress` goes from 0 to 1.
        key: The run's random key.
        step_key: The key from which this step's random numbers come.
        space: The search space, with its bounds `lower` and `upper` and its number of variables
            `dim`.
        budget: The most `generations` and `evaluations` that the run may use.
        spared: How many of the last members get no trial in this step; None if all always do.
            `trial_count` works in both cases.
        first_size: In a `Portfolio`, the size from which this phase's population shrinks.
        one_by_one: Whether a step makes a single trial, as in the algorithm's `Schedule`.
        gradient_cost: The evaluations that a gradient counts as, as in the algorithm's `Schedule`.
        source: The source of random numbers, as in the algorithm's `random`.
    """

    population: Array
    fitness: Array
    leader: Array
    best_row: Array
    best_fitness: Array
    memory: PyTree
    members: PyTree
    live: Array | None
    counted: Array | None
    step: Array
    born: Array
    epoch: Array
    key: Array
    step_key: Array
    space: Space
    budget: Budget
    spared: Array | None = None
    first_size: Array | None = None
    one_by_one: bool = static()
    gradient_cost: int = static(default=0)
    source: str = static()

    @property
    def best_x(self) -> PyTree:
        """The best point so far, in the structure of the bounds."""
        return self.space.layout.concrete(self.space.points(self.best_row[None])[0])

    @property
    def size(self) -> Array | int:
        """The number of members in use. They are the first rows."""
        return len(self.fitness) if self.live is None else self.live

    @property
    def steps_per_generation(self) -> int:
        """How many steps make as many trials as there are members."""
        return len(self.fitness) if self.one_by_one else 1

    @property
    def trial_count(self) -> Array | int:
        """The trials that the next step makes."""
        if self.one_by_one:
            return 1
        return self.size if self.spared is None else self.size - self.spared

    @property
    def step_cost(self) -> Array | int:
        """The evaluations that they count as."""
        return self.trial_count * self.gradient_cost if self.gradient_cost else self.trial_count

    @property
    def nfev(self) -> Array:
        """The number of evaluations so far."""
        if self.counted is not None:
            return self.counted
        return self.step.astype(self.budget.evaluations.dtype) * self.step_cost

    @property
    def age(self) -> Array:
        """The steps since the population was drawn."""
        return self.step - self.born

    @property
    def generation(self) -> Array:
        """The generations completed, not counting the evaluation of the first population."""
        return lax.div(self.step, np.int32(self.steps_per_generation)) - 1

    @property
    def starting(self) -> Array:
        """Whether this step evaluates a new population instead of trials."""
        return self.age < self.steps_per_generation

    @property
    def spent(self) -> Array:
        """The share of the budget used."""
        dtype, budget = self.fitness.dtype, self.budget
        return jnp.maximum(
            self.nfev.astype(dtype) / budget.evaluations.astype(dtype),
            self.generation.astype(dtype) / budget.generations.astype(dtype).clip(1),
        )

    @property
    def progress(self) -> Array:
        """How much of its budget this population has used, from 0 to 1. A restart resets it."""
        start, end = self.epoch
        return jnp.clip((self.spent - start) / jnp.maximum(end - start, 1e-9), 0, 1)

    @property
    def rows(self) -> Array:
        """The members for which this step makes trials."""
        if self.one_by_one:
            return (self.age % len(self.fitness))[None]
        return lax.iota(np.int32, len(self.fitness))

    @property
    def parents(self) -> Array:
        """The rows of the population for which this step makes trials."""
        return self.at_rows(self.population)

    @property
    def spread(self) -> Array:
        """The worst fitness in use minus the best; NaN or infinite until all are finite."""
        in_use = lax.iota(np.int32, len(self.fitness)) < self.size
        return jnp.max(jnp.where(in_use, self.fitness, -jnp.inf)) - self.fitness[self.leader]

    def at_rows(self, per_member: Array) -> Array:
        """Keep the entries of the members for which this step makes trials."""
        return take(per_member, self.rows) if self.one_by_one else per_member

    def random(self, part: str) -> Random:
        """Return the random numbers for one part of this step."""
        return Random(self.step_key, self.fitness.dtype, self.source, _FIRST_DRAW[part])

    def ranked(self) -> tuple[Array, Array, Array]:
        """Return the rows and scores, best first, and how many are finite.

        The best point of all is among them. The last finite one is repeated in place of the others.
        """
        places = lax.iota(np.int32, len(self.fitness))
        scores = jnp.where(places < self.size, self.fitness, jnp.inf)
        lost = jnp.where(self.best_fitness < jnp.min(scores), self.best_fitness, jnp.inf)
        scores, rows = jnp.append(scores, lost), jnp.vstack([self.population, self.best_row])
        count = jnp.clip(jnp.sum(scores < jnp.inf, dtype=np.int32), 1, len(places))
        chosen = order(scores)[jnp.minimum(places, count - 1)]
        return rows[chosen], scores[chosen], count

    def within(self, field: str) -> "State":
        """Return the state as a part of the algorithm sees it, with one field of the memory."""
        return self.replace(memory=getattr(self.memory, field))

    def resized(self, capacity: int) -> "State":
        """Cut or pad the per-member arrays to `capacity` rows, which must cover those in use.

        A part of the memory that shrinks with the population has a method of this name too.
        """

        def fit(array: Array, filler: float = 0) -> Array:
            if len(array) == capacity:
                return array
            extra = [(0, max(0, capacity - len(array)))] + [(0, 0)] * (array.ndim - 1)
            return jnp.pad(array[:capacity], extra, constant_values=array.dtype.type(filler))

        def resize(part: PyTree) -> PyTree:
            return part.resized(capacity) if hasattr(part, "resized") else part

        return self.replace(
            population=fit(self.population),
            fitness=fit(self.fitness, np.inf),
            members=jax.tree.map(fit, self.members),
            memory=jax.tree.map(resize, self.memory, is_leaf=lambda part: hasattr(part, "resized")),
        )


def seed_words(seed: Seed) -> Numbers:
    """Return the two 32-bit words of a seed or key. An int n gives those of `jax.random.key(n)`."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        words = jax.random.key_data(seed)
        if seed.shape == ():
            return words if words.shape == (2,) else jax.random.bits(seed, (2,), np.uint32)
    elif np.shape(seed) == (2,) and getattr(seed, "dtype", None) == np.uint32:
        return seed  # type: ignore[return-value]
    elif np.shape(seed) == () and is_traced(seed):
        return jax.random.key_data(jax.random.key(seed, impl="threefry2x32"))
    elif np.shape(seed) == ():
        number = checks.whole("seed", seed.item() if hasattr(seed, "item") else seed, 0, 2**64 - 1)
        return np.array(divmod(number, 2**32), np.uint32)
    raise ValueError(f"seed has shape {np.shape(seed)}: give one int or one JAX key.")


def run_key(seed: Numbers, run: Array | int) -> Array:
    """Return the key of one run, which depends on nothing but the seed and the run's number."""
    return fold(seed, run)


def make_budget(generations: Limit, max_evals: Limit, pop_size: int, dim: int) -> Budget:
    """Check a budget. With none, allow 10,000 evaluations per variable, or 100 generations."""
    counter = np.dtype(jax.dtypes.canonicalize_dtype(np.int64))
    most_evaluations, most_generations = int(np.iinfo(counter).max) // 2, 2**30
    if generations is None and max_evals is None:
        max_evals = min(max(10_000 * dim, 101 * pop_size), most_evaluations)
    if max_evals is None:
        most_generations = min(most_generations, most_evaluations // pop_size)
    elif not is_traced(max_evals):
        max_evals = checks.whole("max_evals", max_evals, 1, most_evaluations)
        if max_evals < pop_size:
            raise ValueError(
                f"max_evals={max_evals} does not cover the first population of {pop_size}. "
                f"Use at least {pop_size}, or a smaller pop_size."
            )
    if generations is not None and not is_traced(generations):
        generations = checks.whole("generations", generations, 0, most_generations)
    xp = jnp if is_traced((generations, max_evals)) else np
    return Budget(
        generations=xp.asarray(most_generations if generations is None else generations, np.int32),
        evaluations=xp.asarray(2 * most_evaluations if max_evals is None else max_evals, counter),
    )
