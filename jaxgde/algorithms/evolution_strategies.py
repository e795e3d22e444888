"""Evolution strategies whose cost grows only in proportion to the number of variables."""

import dataclasses
import math
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core import checks
from jaxgde.core.state import State
from jaxgde.core.tree import choose, is_traced, static
from jaxgde.core.types import Limit, PyTree
from jaxgde.operators import descent
from jaxgde.operators.mirrored import ends, mirrored_samples, pair_count, tied_ranks, weighted_steps
from jaxgde.protocol.algorithm import Algorithm
from jaxgde_kernels.random import Random
from jaxgde_kernels.ranking import argmin

if TYPE_CHECKING:
    from optax import GradientTransformation

# The first deviation in a box that gives no scale, as a share of it.
_OF_BOX = 0.05
_LEAST_FOR_INTEGERS = 0.3
_PACE = 0.4
# For `NetworkES`: the deviations that its steps' errors add up to, and what is left of a step at the end.
_WALK, _LAST_PACE, _MOMENTUM = 16.0, 0.02, 0.9
# The share of the budget that its average remembers. Over the whole budget, the logarithm of the
# step's factor can change by `_GAIN`, within `_FACTORS`.
_AVERAGED, _GAIN, _FACTORS = 0.05, 16.0, (0.2, 1.25)


class _Memory(NamedTuple):
    mean: Array
    sigma: Array
    optimizer: PyTree = None


class _Course(NamedTuple):
    velocity: Array
    lead: Array  # of the mean over its recent average
    factor: Array


class _Strategy(Algorithm):
    """Samples in opposite pairs around a mean. The one or two rows that are left are the mean itself."""

    sigma: float | None = None
    shares_key: bool = static(default=True)

    keeps_scores: ClassVar = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sigma is not None:
            checks.within("sigma", self.sigma, 1e-300)

    def min_size(self, dim: int) -> int:
        return 5

    def prepare(self, state: State) -> State:
        space = state.space
        span = jnp.where(space.floor < space.ceiling, space.upper - space.lower, 0)
        sigma = _OF_BOX * span if space.scale is None else space.scale
        sigma = jnp.where(span > 0, sigma if self.sigma is None else self.sigma, 0)
        if space.integer is not None:
            sigma = jnp.where(space.integer, jnp.maximum(sigma, _LEAST_FOR_INTEGERS), sigma)
        return state.replace(memory=_Memory(state.population[0], sigma.astype(span.dtype)))

    def propose(self, state: State, rng: Random) -> tuple[Array, PyTree]:
        mean, sigma, _ = state.memory
        return mirrored_samples(
            rng, mean, self.deviation(state, sigma), state.space, self.capacity
        ), None

    def update(self, state: State, trials: Array, fitness: Array, notes: PyTree) -> State:
        # Random changes to a model are no better a start than the model, whatever their luck.
        given = state.space.start is not None and not getattr(state.space.outer, "whole", False)
        first = jnp.where(given & (state.born == 0) & (fitness[0] < jnp.inf), 0, argmin(fitness))
        adapted = self.adapted(state, trials, fitness)
        adapted = adapted._replace(
            mean=jnp.clip(adapted.mean, state.space.floor, state.space.ceiling)
        )
        memory = choose(state.starting, state.memory._replace(mean=trials[first]), adapted)
        return state.replace(population=trials, fitness=fitness, memory=memory)

    def deviation(self, state: State, sigma: Array) -> Array:
        """Return this step's deviations."""
        return sigma

    def adapted(self, state: State, trials: Array, fitness: Array) -> _Memory:
        """Learn from a step's scores."""
        raise NotImplementedError

    def paths(self, state: State) -> dict[str, Array]:
        return {"step": jnp.max(self.deviation(state, state.memory.sigma))}


class OpenES(_Strategy):
    """The evolution strategy of Salimans et al. 2017, by default with 100 samples.

    It draws samples in opposite pairs around a mean, and estimates a gradient from their ranks.
    An optimiser moves the mean along that gradient. The mean itself is evaluated in every
    generation.

    Attributes:
        optimizer: "adam", or any optax optimiser without a line search.
        sigma: The samples' standard deviation, in the variables' units. None takes the search's
            `scale`, or without one a twentieth of each variable's range.
        learning_rate: The step size of "adam", in the variables' units. None is 0.4 times `sigma`.
        shares_key: Whether a noisy objective gets the same key for all points of a generation, so
            that they are compared on the same minibatch.
    """

    optimizer: "str | GradientTransformation" = dataclasses.field(
        default="adam", kw_only=False, metadata={"static": True}
    )
    learning_rate: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.learning_rate is not None:
            checks.within("learning_rate", self.learning_rate, 0)
        if isinstance(self.optimizer, str):
            checks.one_of("optimizer", self.optimizer, ["adam"])
        elif not hasattr(self.optimizer, "update") or descent.has_line_search(self.optimizer):
            raise TypeError(
                f"optimizer={self.optimizer!r:.200}: give one without a line search, such as "
                "optax.adam(1e-2)."
            )
        else:
            self.refuse_unused('by any optimizer but "adam"', "learning_rate")

    def prepare(self, state: State) -> State:
        memory = super().prepare(state).memory
        rule = self._rule(memory.mean.dtype)
        return state.replace(
            memory=memory._replace(optimizer=descent.like(rule.init(memory.mean), memory.mean))
        )

    def adapted(self, state: State, trials: Array, fitness: Array) -> _Memory:
        (mean, sigma, old), count = state.memory, 2 * pair_count(len(fitness))
        spread = jnp.where(sigma > 0, sigma, 1)
        first, second = ends(tied_ranks(fitness[:count]) / (count - 1))
        slope = weighted_steps(trials, mean, first - second) / spread / count  # in deviations
        if isinstance(self.optimizer, str):
            change, new = self._rule(mean.dtype).update(slope, old, mean)
            change *= _PACE * sigma if self.learning_rate is None else self.learning_rate
        else:
            change, new = self.optimizer.update(slope / spread, old, mean)
        new = jax.tree.map(lambda leaf, before: leaf.astype(before.dtype), new, old)
        return _Memory(mean + jnp.where(sigma > 0, change, 0).astype(mean.dtype), sigma, new)

    def _rule(self, dtype: np.dtype) -> "GradientTransformation":
        import optax

        named = isinstance(self.optimizer, str)
        return optax.adam(1.0, *np.array([0.9, 0.999], dtype)) if named else self.optimizer


class SNES(_Strategy):
    """The separable natural evolution strategy (Schaul, Glasmachers and Schmidhuber 2011).

    It draws samples in opposite pairs around a mean, and learns the mean and a standard deviation
    for each variable. With D variables there are 4 + 3 ln D samples by default. The mean itself is
    evaluated in every generation.

    Attributes:
        sigma: The starting standard deviation, in the variables' units. None takes the search's
            `scale`, or without one a twentieth of each variable's range.
        learning_rate: The learning rate of the mean.
        sigma_rate: The learning rate of the standard deviations. None is (3 + ln D) / (5 sqrt(D)).
        shares_key: Whether a noisy objective gets the same key for all points of a generation, so
            that they are compared on the same minibatch.
    """

    learning_rate: float = 1.0
    sigma_rate: float | None = None

    allowed: ClassVar = {"learning_rate": (0, np.inf)}

    def default_size(self, dim: int) -> int:
        return 1 + 2 * (4 + int(3 * math.log(dim)))

    def adapted(self, state: State, trials: Array, fitness: Array) -> _Memory:
        (mean, sigma, _), space = state.memory, state.space
        places = tied_ranks(fitness[: 2 * pair_count(len(fitness))])
        gains = jnp.maximum(jnp.log((len(places) / 2 + 1) / (places + 1)), 0)
        total = jnp.sum(gains)
        utilities = jnp.where(total > 0, gains / total - 1 / len(places), 0)
        first, second = ends(utilities)
        spread = jnp.where(sigma > 0, sigma, 1)
        # The utilities sum to zero, so the usual "minus one" of the second sum drops out.
        shift = weighted_steps(trials, mean, first - second)
        growth = weighted_steps(trials, mean, first + second, spread)
        rate = (3 + math.log(space.dim)) / (5 * math.sqrt(space.dim))
        new = sigma * jnp.exp((rate if self.sigma_rate is None else self.sigma_rate) / 2 * growth)
        if space.integer is not None:
            new = jnp.where(space.integer, jnp.maximum(new, _LEAST_FOR_INTEGERS), new)
        new = jnp.minimum(new, (space.ceiling - space.floor) / 2)
        return _Memory(mean + self.learning_rate * shift, new)


class NetworkES(_Strategy):
    """What `Auto` is for a network: an OpenES that takes all its settings from the budget.

    A pair's weight is the rank of the difference between its ends, which curvature does not blur.
    Steps and deviations shrink as the budget runs out, and a weak pull towards the start keeps the
    weights that do not matter from wandering.

    The last two rows are the mean and its recent average. While the mean is the better, it is getting
    somewhere, and steps grow. When the average is, they mostly add noise, and shrink.
    """

    revision: ClassVar = 1

    @classmethod
    def sized(cls, max_evals: Limit) -> "NetworkES":
        """Return it with a population that suits a budget. More steps on fewer samples pay."""
        known = max_evals is not None and not is_traced(max_evals)
        pairs = round(int(max_evals) ** 0.5 / 8) if known else 32  # type: ignore[arg-type]
        return cls(pop_size=2 + 2 * min(max(pairs, 8), 128))

    def prepare(self, state: State) -> State:
        memory = super().prepare(state).memory
        zeros = jnp.zeros_like(memory.mean)
        course = _Course(zeros, zeros, jnp.ones((), zeros.dtype))
        return state.replace(memory=memory._replace(optimizer=course))

    def propose(self, state: State, rng: Random) -> tuple[Array, PyTree]:
        (mean, sigma, course), space = state.memory, state.space
        samples = mirrored_samples(
            rng, mean, self.deviation(state, sigma), space, self.capacity - 1
        )
        return jnp.vstack([samples, (mean - course.lead).clip(space.floor, space.ceiling)]), None

    def deviation(self, state: State, sigma: Array) -> Array:
        return sigma * jnp.sqrt(self._pace(state))

    def adapted(self, state: State, trials: Array, fitness: Array) -> _Memory:
        (mean, sigma, (velocity, lead, factor)), budget = state.memory, state.budget
        first, second = ends(fitness[: 2 * pair_count(len(fitness) - 1)])
        gaps = jnp.where(first == second, 0, first - second)
        weights = jnp.sign(gaps) * (tied_ranks(jnp.abs(gaps)) + 1)
        weights /= jnp.maximum(jnp.linalg.norm(weights), 1)
        pace = self._pace(state)
        velocity += (1 - _MOMENTUM) * (weighted_steps(trials, mean, weights) / pace**0.5 - velocity)
        steps = 1 + jnp.minimum(budget.evaluations // self.capacity, budget.generations).astype(
            mean.dtype
        )
        pull = 0 if state.space.start is None else (mean - state.space.start) / steps
        ahead = (fitness[-2] < fitness[-1]).astype(mean.dtype) - (fitness[-2] > fitness[-1])
        factor = jnp.clip(factor * jnp.exp(jnp.minimum(_GAIN / steps, 0.2) * ahead), *_FACTORS)
        rate = jnp.minimum(factor * _WALK / jnp.sqrt(steps), 1)
        moved = mean - pace * (rate * velocity + pull)
        moved = moved.clip(state.space.floor, state.space.ceiling)
        lead = (1 - 1 / jnp.maximum(_AVERAGED * steps, 1)) * lead + moved - mean
        return _Memory(moved, sigma, _Course(velocity, lead, factor))

    def _pace(self, state: State) -> Array:
        return 1 - (1 - _LAST_PACE) * state.progress
