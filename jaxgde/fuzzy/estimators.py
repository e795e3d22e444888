"""The scikit-learn estimators."""

import os
from typing import Any

import numpy as np

from jaxgde.algorithms import registry
from jaxgde.core import checks
from jaxgde.fuzzy.models.flfs import FLFS
from jaxgde.fuzzy.models.sets import SHAPES
from jaxgde.fuzzy.models.system import RuleSystem, Scaling
from jaxgde.fuzzy.models.takagi_sugeno import TakagiSugeno
from jaxgde.fuzzy.regressor import FuzzyRegressor
from jaxgde.fuzzy.training.methods import MAX_RULES, train
from jaxgde.fuzzy.training.ts_training import Builder
from jaxgde.runtime import devices


class FLFSRegressor(FuzzyRegressor):
    """Regression by a functional-link fuzzy system.

    The parameters are those of `train`, with `random_state` for its seed. Of several `runs`, the
    one with the lowest training error is kept. `rules="many"` puts accuracy before readability.

    Attributes:
        training_: The `Training`, with the learning curves.
    """

    model_class = FLFS

    def __init__(
        self,
        rules: int | str = "auto",
        method: Any = "hybrid",
        *,
        consequent: str = "trigonometric",
        runs: int = 1,
        generations: int | None = None,
        max_evals: int | None = None,
        pop_size: int | None = None,
        learning_rate: float = 0.01,
        dtype: str = "auto",
        random_state: Any = 0,
    ) -> None:
        self.rules = rules
        self.method = method
        self.consequent = consequent
        self.runs = runs
        self.generations = generations
        self.max_evals = max_evals
        self.pop_size = pop_size
        self.learning_rate = learning_rate
        self.dtype = dtype
        self.random_state = random_state

    def _train(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray, seed: int) -> RuleSystem:
        settings = self.get_params(deep=False)
        del settings["random_state"]
        self.training_ = train(x, y, seed=seed, sample_weight=weights, **settings)
        self._residuals = self.training_.residuals
        return self.training_.model()


class TSRegressor(FuzzyRegressor):
    """Regression by a compact Takagi-Sugeno model (Křivý 2007).

    Args:
        rules: The number of clusters to start from; simplification may leave fewer rules. "auto"
            takes 4, or one per 40 rows if that is fewer.
        method: Any algorithm's name or instance.
        shape: "triangular", "trapezoidal" or "gaussian".
        simplify: Whether to merge similar sets and drop what is idle.
        threshold: Sets more similar than this are merged.
        similarity_weight: The size of lambda in the objective (1 + lambda S*) f*.
        alpha1: How far a set's numbers may move in one optimisation, as a share of the domain.
        alpha2: How far a consequent may move, as a share of its range over the rules.
        generations: The generations of each optimisation; there are up to four.
        pop_size: The population size; by default 50.
        dtype: The precision of training. "auto" is float64, or float32 on a TPU.
        random_state: The seed.
    """

    model_class = TakagiSugeno

    def __init__(
        self,
        rules: int | str = "auto",
        method: Any = "gde",
        *,
        shape: str = "triangular",
        simplify: bool = True,
        threshold: float = 0.5,
        similarity_weight: float = 0.5,
        alpha1: float = 0.25,
        alpha2: float = 0.25,
        generations: int = 200,
        pop_size: int | None = None,
        dtype: str = "auto",
        random_state: Any = 0,
    ) -> None:
        self.rules = rules
        self.method = method
        self.shape = shape
        self.simplify = simplify
        self.threshold = threshold
        self.similarity_weight = similarity_weight
        self.alpha1 = alpha1
        self.alpha2 = alpha2
        self.generations = generations
        self.pop_size = pop_size
        self.dtype = dtype
        self.random_state = random_state

    def _train(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray, seed: int) -> TakagiSugeno:
        if self.rules == "many":
            raise ValueError("rules='many' is for an FLFS. Give a number, or use that model.")
        rules = min(4, max(1, len(x) // 40)) if self.rules == "auto" else self.rules
        rules, dtype = (
            checks.whole("rules", rules, 1, MAX_RULES),
            devices.training_dtype(self.dtype),
        )
        checks.one_of("shape", self.shape, SHAPES)
        shares = {
            name: getattr(self, name)
            for name in ("alpha1", "alpha2", "similarity_weight", "threshold")
        }
        for name, value in shares.items():
            checks.within(name, value, 0, 1)
        method, generations = (
            registry.get(self.method),
            checks.whole("generations", self.generations, 0),
        )
        scaling = Scaling.fit(x, y)
        inputs, targets = scaling.training_data(x, y, dtype)
        builder = Builder(
            inputs,
            targets.reshape(y.shape),
            seed,
            self.shape,
            method,
            generations,
            self.pop_size,
            **shares,
            weights=weights,
        )
        with devices.precision(dtype):
            model = builder.build(rules, self.simplify)
        # An input that was dropped must not return through the continuation beyond the range.
        used = np.any(model.weights[:, 1:] != 0, axis=0)
        return model.replace(scaling=scaling.replace(slope=scaling.slope * used))


def load(path: str | os.PathLike[str]) -> FuzzyRegressor:
    """Read a saved model of either kind."""
    return FuzzyRegressor.load(path)
