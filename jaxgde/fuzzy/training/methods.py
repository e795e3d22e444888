"""Every way of training an FLFS, behind one function."""

import dataclasses
import functools
import warnings
from typing import Any

import numpy as np
import optax

from jaxgde.algorithms import registry
from jaxgde.core import checks
from jaxgde.core.algorithm import Algorithm
from jaxgde.fuzzy.models.flfs import CONSEQUENTS, FLFS
from jaxgde.fuzzy.models.system import Scaling
from jaxgde.fuzzy.training import engine, hybrid
from jaxgde.fuzzy.training.clustering import agglomerative
from jaxgde.fuzzy.training.symbiotic import SymbioticGDE
from jaxgde.fuzzy.training.vector import SquaredError, first_population
from jaxgde.optimize.descent import lbfgs
from jaxgde.runtime import devices

METHODS = ("hybrid", "symbiotic-gde", "adam", "lbfgs")
MAX_RULES = 200
_MAX_HYBRID_WEIGHTS = 5000
_POP_SIZE, _GENERATIONS, _GRADIENT_STEPS = 50, 1000, 5000
_LEARNING_RATE = 0.01
_LBFGS = lbfgs()


@dataclasses.dataclass(frozen=True)
class Training:
    """Trained systems and their learning curves. Arrays are (runs, points); the last point is the end.

    Attributes:
        history: The training RMSE in the user's units.
        nfev: The evaluations of the loss so far, the hybrid's validation included. A value with
            its gradient counts as one.
        seconds: One run's time so far, without compilation.
    """

    history: np.ndarray
    nfev: np.ndarray
    seconds: np.ndarray
    _vectors: np.ndarray = dataclasses.field(repr=False)
    _decode: Any = dataclasses.field(repr=False)
    _scaling: Scaling = dataclasses.field(repr=False)

    def model(self, run: int | None = None, point: int = -1) -> FLFS:
        """Return one run's system, by default that with the lowest training error."""
        run = int(np.argmin(self.history[:, -1])) if run is None else run
        return self._decode(self._vectors[run, point]).replace(scaling=self._scaling)

    def rmse(self, x: Any, y: Any) -> np.ndarray:
        """Return the learning curves on other data, such as a test set."""
        x, y = check_data(x, y)
        errors = np.empty(self.nfev.shape)
        for run, point in np.ndindex(errors.shape):
            predicted = self.model(run, point).predict(x)
            errors[run, point] = np.sqrt(np.mean((predicted - y.reshape(predicted.shape)) ** 2))
        return np.nan_to_num(errors, nan=np.inf)


def train(
    x: Any,
    y: Any,
    rules: int | str = "auto",
    method: Any = "hybrid",
    *,
    consequent: str = "trigonometric",
    runs: int | range = 1,
    seed: int = 0,
    generations: int | None = None,
    max_evals: int | None = None,
    pop_size: int | None = None,
    learning_rate: float = _LEARNING_RATE,
    dtype: Any = "auto",
) -> Training:
    """Train an FLFS in independent runs, on every core and device.

    Args:
        x: The inputs (rows, n), in any units.
        y: The targets (rows,) or (rows, outputs).
        rules: A number, or "auto": by validation for the hybrid, else by the clustering.
        method: "hybrid", "symbiotic-gde", "adam", "lbfgs", any algorithm's name or instance, or
            any optax optimiser.
        consequent: "trigonometric", "linear" or "constant".
        runs: How many runs, or which run numbers.
        seed: Run k depends only on the seed and k.
        generations: Generations of evolution (by default 1,000, or 20 in the hybrid), or gradient
            steps (5,000).
        max_evals: The most evaluations of the loss per run. The hybrid's validation is extra.
        pop_size: The population size: by default 50, or 16 in the hybrid.
        learning_rate: Adam's first step size. It falls along a cosine to a hundredth.
        dtype: The precision of training. Small ridges need float64, which "auto" is, except on
            a TPU.
    """
    x, y = check_data(x, y)
    numbers = runs if isinstance(runs, range) else range(checks.whole("runs", runs, 1))
    check_settings(rules, method, consequent, generations, max_evals, pop_size, learning_rate)
    _warn_of_unused(method, pop_size, learning_rate)
    seed, dtype = checks.whole("seed", seed, 0, 2**64 - 1), devices.training_dtype(dtype)
    scaling = Scaling.fit(x, y)
    inputs, targets = scaling.training_data(x, y, dtype)
    with devices.precision(dtype):
        count = len(agglomerative(inputs, seed=seed).centres) if rules == "auto" else int(rules)
        if method == "hybrid":
            trainer = hybrid.Hybrid(inputs, targets, consequent, seed)
            if count * trainer.basis.shape[1] > _MAX_HYBRID_WEIGHTS:
                raise ValueError(
                    f"{count} rules on {x.shape[1]} inputs have more than {_MAX_HYBRID_WEIGHTS:,} "
                    "weights to solve. Use fewer rules or inputs, or method='lbfgs'."
                )
            evidence, factors = trainer.choose(None if rules == "auto" else count, count)
            count, size = int(evidence.active.sum()), pop_size or hybrid.POP_SIZE
            rounds = hybrid.GENERATIONS if generations is None else generations
            path = trainer.train(evidence, factors, numbers, size, rounds, max_evals)
        else:
            loss = SquaredError.of(inputs, targets, count, consequent)
            budget = generations, max_evals
            path = _whole_vector(
                inputs, loss, method, numbers, seed, budget, pop_size, learning_rate
            )
    decode = functools.partial(
        FLFS.from_vector, rules=count, inputs=x.shape[1], consequent=consequent, outputs=y.shape[1:]
    )
    training = Training(
        np.zeros(path.nfev.shape), path.nfev, path.seconds, path.vectors, decode, scaling
    )
    return dataclasses.replace(training, history=training.rmse(x, y))


def check_data(x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return inputs and targets as finite float64 arrays."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    if x.ndim != 2 or y.ndim not in (1, 2) or len(x) != len(y) or not x.size or not y.size:
        raise ValueError(
            f"x and y have shapes {x.shape} and {y.shape}: give (rows, inputs), and (rows,) or "
            "(rows, outputs)."
        )
    for name, values in (("x", x), ("y", y)):
        for place in np.argwhere(~np.isfinite(values))[:1]:
            raise ValueError(f"{name}{place.tolist()} is not finite. Drop that row, or fill it in.")
    return x, y


def check_settings(
    rules: Any = "auto",
    method: Any = "hybrid",
    consequent: str = "trigonometric",
    generations: Any = None,
    max_evals: Any = None,
    pop_size: Any = None,
    learning_rate: Any = 0.01,
) -> None:
    """Check the settings of `train`."""
    if rules != "auto":
        checks.whole("rules", rules, 1, MAX_RULES)
    if not isinstance(method, Algorithm | optax.GradientTransformation):
        checks.one_of("method", method, [*METHODS, *registry.names()])
    checks.one_of("consequent", consequent, CONSEQUENTS)
    checks.within("learning_rate", learning_rate, 1e-12)
    for name, value, least in (
        ("generations", generations, 0),
        ("max_evals", max_evals, 1),
        ("pop_size", pop_size, 4),
    ):
        if value is not None:
            checks.whole(name, value, least, 2**30)


def sized(method: Any, pop_size: int | None, dim: int) -> Algorithm:
    """Return an algorithm with the given size, or its own, or the thesis's 50."""
    algorithm = registry.get(method)
    size = pop_size or algorithm.pop_size or max(_POP_SIZE, 2 * algorithm.min_size(dim))
    return algorithm.replace(pop_size=size)


def _warn_of_unused(method: Any, pop_size: int | None, learning_rate: float) -> None:
    """This is no error, since a grid or a study may give one setting to several methods."""
    descends = method in ("adam", "lbfgs") or isinstance(method, optax.GradientTransformation)
    for name, value, unused in (
        ("pop_size", pop_size, descends and pop_size is not None),
        ("learning_rate", learning_rate, method != "adam" and learning_rate != _LEARNING_RATE),
    ):
        if unused:
            warnings.warn(f"{name}={value} is not used by this method. Leave it out.", stacklevel=3)


def _whole_vector(
    x: np.ndarray,
    loss: SquaredError,
    method: Any,
    numbers: range,
    seed: int,
    budget: Any,
    pop_size: int | None,
    rate: float,
) -> engine.Path:
    def populations(size: int) -> np.ndarray:
        generators = (np.random.default_rng([seed, number]) for number in numbers)
        return np.stack([first_population(x, loss, size, generator) for generator in generators])

    generations, max_evals = budget
    if method in ("adam", "lbfgs") or isinstance(method, optax.GradientTransformation):
        steps = min((int(limit) for limit in budget if limit is not None), default=_GRADIENT_STEPS)
        optimizer = (
            _adam(rate, steps) if method == "adam" else _LBFGS if method == "lbfgs" else method
        )
        return engine.follow_gradient(loss, optimizer, populations(1)[:, 0], steps, max_evals)
    bounds = loss.bounds()
    method = SymbioticGDE() if method == "symbiotic-gde" else method
    if isinstance(method, SymbioticGDE):
        method = method.replace(rules=loss.rules)
    algorithm = sized(method, pop_size, len(bounds[0]))
    if generations is None and max_evals is None:
        budget = _GENERATIONS, None
    return engine.evolve(
        loss, algorithm, bounds, populations(algorithm.capacity), numbers, seed, budget
    )


@functools.lru_cache(64)
def _adam(rate: float, steps: int) -> optax.GradientTransformation:
    return optax.adam(optax.cosine_decay_schedule(rate, max(steps, 1), alpha=0.01))
