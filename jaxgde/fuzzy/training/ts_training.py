"""Building a Takagi-Sugeno model: clustering, least squares, evolution and simplification."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core.tree import Node
from jaxgde.fuzzy.models.flfs import expand
from jaxgde.fuzzy.models.takagi_sugeno import TakagiSugeno
from jaxgde.fuzzy.training import engine
from jaxgde.fuzzy.training.clustering import partition
from jaxgde.fuzzy.training.methods import sized
from jaxgde.fuzzy.training.partition import from_vector, repaired, search_box, to_vector
from jaxgde.fuzzy.training.simplify import redundancy, simplified, tidy

# The corners of a cluster's set, or its Gaussian width, in standard deviations.
_CORNERS = {"triangular": (-4, 0, 4), "trapezoidal": (-3.5, -0.5, 0.5, 3.5)}
_GAUSSIAN_WIDTH = 2.0
_SMALLEST_DEVIATION = 0.05
_RIDGE = 1e-2
_MOST_ROUNDS = 3
_TOLERATED = 1.05  # simplification stops before the training RMSE grows by more than this
_MOST_SEARCH_ROWS = 5000


class _Loss(Node):
    """(1 + weight S*) times the mean squared error."""

    model: TakagiSugeno
    x: Any
    y: Any
    weight: Any
    row_weights: Any

    def population(self, vectors: Array) -> Array:
        def one(vector: Array) -> Array:
            model = from_vector(self.model, vector)
            squares = jnp.square(model.blend(self.x) - self.y).reshape(len(self.x), -1)
            error = jnp.mean(self.row_weights[:, None] * squares)
            return (1 + self.weight * redundancy(model)) * error

        return lax.map(one, vectors)


@dataclasses.dataclass
class Builder:
    """The scheme of Křivý 2007 on data in the unit box. The fields are `TSRegressor`'s."""

    x: np.ndarray
    y: np.ndarray
    seed: int
    shape: str
    method: Any
    generations: int
    pop_size: int | None
    alpha1: float
    alpha2: float
    similarity_weight: float
    threshold: float
    weights: np.ndarray | None = None

    def build(self, rules: int, simplify: bool) -> TakagiSugeno:
        """Reward similarity and simplify while that is harmless; then optimise with it penalised."""
        inputs = np.ones(self.x.shape[1], bool)
        model = self.fitted(self.clustered(rules), inputs)
        if not simplify:
            return self.optimised(model, 0)
        tolerated = _TOLERATED**2 * self._error(model)
        for _ in range(_MOST_ROUNDS):
            rewarded = self.optimised(model, -self.similarity_weight)
            simpler = self.fitted(simplified(rewarded, self.threshold), inputs)
            if simpler.n_sets == model.n_sets or self._error(simpler) > tolerated:
                break
            model = simpler
        # A poor fit can make noise look useful, so inputs are judged again on the final model.
        final = self.optimised(self.without_idle_inputs(model), self.similarity_weight)
        return self.without_idle_inputs(final)

    def clustered(self, rules: int) -> TakagiSugeno:
        """Make one rule per fuzzy c-means cluster of inputs and outputs together."""
        n, generator = self.x.shape[1], np.random.default_rng(self.seed)
        joint = np.hstack([self.x, self.y.reshape(len(self.x), -1)])
        centres, deviations = (
            part[:, :n].reshape(-1, 1) for part in partition(joint, rules, generator, c_means=True)
        )
        deviations = np.maximum(deviations, _SMALLEST_DEVIATION)
        if self.shape == "gaussian":
            sets = np.hstack([centres, _GAUSSIAN_WIDTH * deviations])
        else:
            sets = centres + deviations * np.array(_CORNERS[self.shape], centres.dtype)
        return TakagiSugeno(
            sets=sets,
            set_inputs=tuple(range(n)) * rules,
            premises=tuple(tuple(range(rule * n, (rule + 1) * n)) for rule in range(rules)),
            weights=np.zeros((rules, n + 1, *self.y.shape[1:]), sets.dtype),
            shape=self.shape,
        )

    def fitted(self, model: TakagiSugeno, inputs: np.ndarray) -> TakagiSugeno:
        """Close any gaps, and solve the consequents on the marked inputs by least squares.

        A light ridge towards the rules' mean keeps rules that rarely fire from extreme slopes.
        """
        model = tidy(model)
        model = model.replace(sets=np.asarray(_repaired(model, model.sets)))
        used, rules = np.r_[True, inputs], model.n_rules
        design = model.shares(self.x)[:, :, None] * expand("linear", self.x)[:, None, used]
        design = design.reshape(len(self.x), -1).astype(float)
        penalty = np.kron(
            _RIDGE * (np.eye(rules) - 1 / rules) + 1e-8 * np.eye(rules), np.eye(used.sum())
        )
        weighted = design.T * self._weights
        solved = np.linalg.solve(weighted @ design + penalty, weighted @ self.y)
        weights = np.zeros_like(model.weights)
        weights[:, used] = solved.reshape(rules, -1, *self.y.shape[1:])
        return model.replace(weights=weights)

    def without_idle_inputs(self, model: TakagiSugeno) -> TakagiSugeno:
        """Drop each input whose sets and slopes do not pay their way by the Bayesian criterion."""

        def criterion(model: TakagiSugeno) -> float:
            count = np.count_nonzero(model.weights) + model.sets.size
            return self.y.size * math.log(self._error(model) + 1e-20) + count * math.log(
                self.y.size
            )

        inputs = np.any(model.weights.reshape(model.n_rules, model.n_inputs + 1, -1), (0, 2))[1:]
        for index in np.flatnonzero(inputs).tolist():
            fewer = inputs & (np.arange(len(inputs)) != index)
            premises = tuple(
                tuple(k for k in p if model.set_inputs[k] != index) for p in model.premises
            )
            candidate = model.replace(premises=premises)
            candidate = self.fitted(
                simplified(candidate, 1) if model.sets_of(index) else model, fewer
            )
            if criterion(candidate) < criterion(model):
                model, inputs = candidate, fewer
        return model

    def optimised(self, model: TakagiSugeno, weight: float) -> TakagiSugeno:
        """Evolve the whole chromosome near `model`, which is one of the first members."""
        if model.n_rules == 1:
            return model  # least squares has already solved it
        lower, upper = search_box(model, self.alpha1, self.alpha2)
        algorithm, generator = (
            sized(self.method, self.pop_size, len(lower)),
            np.random.default_rng(self.seed),
        )
        centre = to_vector(model)
        scales = (
            generator.uniform(size=(algorithm.capacity, 1)) ** 2
            * (np.arange(algorithm.capacity) > 0)[:, None]
        )
        members = centre + scales * (
            generator.uniform(lower, upper, (algorithm.capacity, len(centre))) - centre
        )
        rows = generator.permutation(len(self.x))[:_MOST_SEARCH_ROWS]
        loss = _Loss(
            model=model,
            x=self.x[rows],
            y=self.y[rows],
            weight=np.asarray(weight, self.x.dtype),
            row_weights=self._weights[rows].astype(self.x.dtype),
        )
        starts = members[None].astype(self.x.dtype)
        path = engine.evolve(
            loss, algorithm, (lower, upper), starts, [0], self.seed, (self.generations, None)
        )
        return jax.tree.map(np.asarray, _from_vector(model, path.vectors[0, -1]))

    def _error(self, model: TakagiSugeno) -> float:
        return float(np.mean(self._weights * (model.predict(self.x) - self.y).T ** 2))

    @property
    def _weights(self) -> np.ndarray:
        return np.ones(len(self.x)) if self.weights is None else self.weights


_repaired, _from_vector = jax.jit(repaired), jax.jit(from_vector)
