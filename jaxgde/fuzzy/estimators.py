"""The scikit-learn estimators."""

import os
from typing import Any

import numpy as np

from jaxgde.fuzzy.flfs import FLFS
from jaxgde.fuzzy.regressor import FuzzyRegressor
from jaxgde.fuzzy.training import train


class FLFSRegressor(FuzzyRegressor):
    """Regression by a functional-link fuzzy system.

    The parameters are those of `train`, with `random_state` for its seed. Of several `runs`, the
    one with the lowest training error is kept.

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
        dtype: str = "float64",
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

    def _train(self, x: np.ndarray, y: np.ndarray, seed: int) -> FLFS:
        settings = self.get_params(deep=False)
        del settings["random_state"]
        self.training_ = train(x, y, seed=seed, **settings)
        return self.training_.model()


def load(path: str | os.PathLike[str]) -> FuzzyRegressor:
    """Read a saved model of either kind."""
    return FuzzyRegressor.load(path)
