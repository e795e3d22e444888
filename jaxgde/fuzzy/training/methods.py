"""Every way of training an FLFS, behind one function."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import optax
from numpy.typing import ArrayLike

from jaxgde.algorithms import registry
from jaxgde.algorithms.gradient import Gradient
from jaxgde.core import checks
from jaxgde.core.space import run_bytes
from jaxgde.fuzzy.intervals import MOST_HELD, Held, kept
from jaxgde.fuzzy.models.flfs import CONSEQUENTS, FLFS, expand
from jaxgde.fuzzy.models.system import RuleSystem, Scaling
from jaxgde.fuzzy.rows import check_data, check_weights, evenly
from jaxgde.fuzzy.training import engine, hybrid, many
from jaxgde.fuzzy.training.clustering import agglomerative
from jaxgde.fuzzy.training.result import Training
from jaxgde.fuzzy.training.symbiotic import SymbioticGDE
from jaxgde.fuzzy.training.vector import SquaredError, first_population
from jaxgde.optimize.descent import lbfgs
from jaxgde.protocol.algorithm import Algorithm
from jaxgde.runtime import devices

METHODS = ("hybrid", "symbiotic-gde", "adam", "lbfgs")
MAX_RULES, MAX_POP_SIZE, _MAX_RUNS = 200, 100_000, 100_000
_MAX_HYBRID_WEIGHTS = 5000
_POP_SIZE, _GENERATIONS, _GRADIENT_STEPS = 50, 1000, 5000
_LEARNING_RATE = 0.01
_LBFGS = lbfgs()
_FOR_MANY = "hybrid", "trigonometric", None, None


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
    sample_weight: ArrayLike | None = None,
    metric: Callable[[RuleSystem], float] | None = None,
    gradient_cost: int | None = None,
) -> Training:
    """Train a functional-link fuzzy system in independent runs, on every core and device.

    Use it to compare ways of training. To fit one model, `FLFSRegressor` is simpler.

    Args:
        x: The inputs, of shape (rows, inputs), in any units.
        y: The targets, of shape (rows,) or (rows, outputs).
        rules: The number of rules. "auto" chooses it, by validation for "hybrid" and by
            `agglomerative` for other methods. "many" trains an `Ensemble`; leave `method`,
            `consequent`, `max_evals` and `pop_size` at their defaults then.
        method: How to train. "hybrid" searches for the rules' regions and solves for their models
            by least squares. "symbiotic-gde", "adam", "lbfgs", an algorithm's name or instance, or
            an optax optimiser trains all parameters together.
        consequent: The model of each rule: "trigonometric", "linear" or "constant".
        runs: The number of runs, or a range of run numbers.
        seed: The seed. Run k depends only on the seed and k.
        generations: The generations of evolution (by default 1,000, or 20 for "hybrid"), or the
            steps of a gradient method (by default 5,000).
        max_evals: The most evaluations of the loss in a run, not counting the validation that
            "hybrid" does.
        pop_size: The population size: by default 50, or 16 for "hybrid".
        learning_rate: The first step size of "adam". It falls along a cosine to a hundredth.
        dtype: The precision of training. "auto" is float64, which makes the least squares more
            accurate, or float32 on a TPU and for `rules="many"`.
        sample_weight: How much each row counts.
        metric: `metric(model)` judges a system in another way, such as by its error on held-out
            rows. It is measured along the learning curves, as a `Problem`'s is.
        gradient_cost: How many evaluations a value with its gradient counts as. None is 1 in
            `max_evals` and `nfev`, and 3 in a plot, as in `minimize`. Give 3 for an equal budget.

    Returns:
        Every run's learning curve. Its `model()` gives the best system.
    """
    x, y = check_data(x, y)
    numbers = runs if isinstance(runs, range) else range(checks.whole("runs", runs, 1, _MAX_RUNS))
    checks.listed("runs", numbers, _MAX_RUNS)
    check_settings(rules, method, consequent, generations, max_evals, pop_size, learning_rate)
    cost = checks.whole("gradient_cost", 1 if gradient_cost is None else gradient_cost, 1, 10**6)
    if metric is not None and not callable(metric):
        raise TypeError(f"metric={metric!r:.200}: give a function from a model to a number.")
    _warn_of_unused(method, pop_size, learning_rate)
    narrow = np.dtype(np.float32) if dtype == "auto" else devices.training_dtype(dtype)
    if isinstance(method, Gradient):
        method = method.rule
    seed, dtype = checks.whole("seed", seed, 0, 2**64 - 1), devices.training_dtype(dtype)
    weights = check_weights(sample_weight, len(x))
    if not weights.all():
        x, y, weights = (each[weights > 0] for each in (x, y, weights))
    scaling, weights, held = Scaling.fit(x, y), weights / weights.mean(), None
    finish = functools.partial(_measured, (x, y, weights), scaling, metric, gradient_cost)
    if rules == "many":
        path, held = _many(x, y, weights, scaling, numbers, seed, generations, narrow)
        return finish(path, _itself, held)
    inputs, targets = scaling.training_data(x, y, dtype)
    with devices.precision(dtype):
        count = len(agglomerative(inputs, seed=seed).centres) if rules == "auto" else int(rules)
        if method == "hybrid":
            if count * expand(consequent, x[:1]).size > _MAX_HYBRID_WEIGHTS:
                raise ValueError(
                    f"{count} rules on {x.shape[1]} inputs have more than {_MAX_HYBRID_WEIGHTS:,} "
                    "weights to solve. Use fewer rules or inputs, or method='lbfgs'."
                )
            given, size = None if rules == "auto" else count, pop_size or hybrid.POP_SIZE
            trainer = hybrid.Hybrid(inputs, targets, consequent, seed, weights, given, size)
            count, factors = trainer.choose(count)
            rounds = hybrid.GENERATIONS if generations is None else generations
            path = trainer.train(count, factors, numbers, rounds, max_evals, cost)
            held = trainer.held_out
        else:
            loss = SquaredError.of(inputs, targets, count, consequent, weights)
            if max_evals is not None and descends(method):
                max_evals = checks.whole("max_evals", max_evals, cost) // cost
            budget = generations, max_evals
            path = _whole_vector(
                inputs, loss, method, numbers, seed, budget, pop_size, learning_rate
            )
    decode = functools.partial(
        FLFS.from_vector, rules=count, inputs=x.shape[1], consequent=consequent, outputs=y.shape[1:]
    )
    return finish(path, decode, held)


def _measured(
    data: tuple[np.ndarray, np.ndarray, np.ndarray],
    scaling: Scaling,
    metric: Callable[[RuleSystem], float] | None,
    gradient_cost: int | None,
    path: engine.Path,
    decode: Callable[[np.ndarray], RuleSystem],
    held: tuple[np.ndarray, np.ndarray] | None,
) -> Training:
    """`held` is some rows' numbers, and their held-out residuals in the unit box."""
    residuals, rows = None, None
    if held is not None:
        errors, weights = held[1] * np.ravel(scaling.y_span), data[2][held[0]]
        some = evenly(weights, MOST_HELD)
        residuals, rows = kept(errors, weights), Held(data[0][held[0][some]], errors[some])
    nfev, blank = path.nfev(gradient_cost or 1), np.zeros(path.calls.shape)
    training = Training(
        blank,
        nfev,
        path.seconds,
        path.vectors,
        decode,
        scaling,
        residuals,
        rows,
        history_nfev=path.nfev(gradient_cost or Gradient.gradient_cost),
    )
    curves = None if metric is None else training.along(metric)
    return dataclasses.replace(training, history=training.rmse(*data), metric_history=curves)


def _many(
    x: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    scaling: Scaling,
    numbers: range,
    seed: int,
    steps: int | None,
    dtype: np.dtype,
) -> tuple[engine.Path, tuple[np.ndarray, np.ndarray]]:
    data = *scaling.training_data(x, y, dtype), weights
    with devices.precision(dtype):
        seeds = [
            np.random.default_rng([seed, k]).integers(2**32, size=2, dtype=np.uint32)
            for k in numbers
        ]
        runs = [many.fit(*data, words, steps) for words in seeds]
    models = np.empty((len(runs), 1), object)
    for place, run in enumerate(runs):
        shaped = run.model.weights.reshape(*run.model.weights.shape[:2], *y.shape[1:])
        models[place, 0] = run.model.replace(weights=shaped)
    nfev, seconds = (
        np.array([[many.MEMBERS * r.steps] for r in runs]),
        np.array([[r.seconds] for r in runs]),
    )
    held = np.concatenate([r.held for r in runs]), np.concatenate([r.residuals for r in runs])
    return engine.Path(models, nfev, seconds, nfev), held


def _itself(model: Any) -> RuleSystem:
    return model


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
    if isinstance(rules, str):
        checks.one_of("rules", rules, ["auto", "many"])
    else:
        checks.whole("rules", rules, 1, MAX_RULES)
    if rules == "many" and (method, consequent, max_evals, pop_size) != _FOR_MANY:
        raise ValueError(
            'rules="many" has its own training. Leave out method, consequent, max_evals and '
            "pop_size; generations sets its steps."
        )
    if not isinstance(method, Algorithm | optax.GradientTransformation):
        checks.one_of("method", method, [*METHODS, *registry.names()])
    checks.one_of("consequent", consequent, CONSEQUENTS)
    checks.within("learning_rate", learning_rate, 1e-12)
    for name, value, *span in (
        ("generations", generations, 0, 2**30),
        ("max_evals", max_evals, 1, 2**30),
        ("pop_size", pop_size, 4, MAX_POP_SIZE),
    ):
        if value is not None:
            checks.whole(name, value, *span)


def sized(method: Any, pop_size: int | None, dim: int) -> Algorithm:
    """Return an algorithm with the given size, or its own, or the thesis's 50."""
    algorithm = registry.get(method)
    size = pop_size or algorithm.pop_size or max(_POP_SIZE, 2 * algorithm.min_size(dim))
    run_bytes(size := checks.whole("pop_size", size, 1, MAX_POP_SIZE), dim, np.dtype(float))
    return algorithm.replace(pop_size=size)


def descends(method: object) -> bool:
    """Tell whether a method does nothing but follow gradients."""
    return method in ("adam", "lbfgs") or isinstance(
        method, optax.GradientTransformation | Gradient
    )


def _warn_of_unused(method: Any, pop_size: int | None, learning_rate: float) -> None:
    """This is no error, since a grid or a study may give one setting to several methods."""
    for name, value, unused in (
        ("pop_size", pop_size, descends(method) and pop_size is not None),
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
        what = f"runs={len(numbers):,} with {size:,} members of {len(bounds[0]):,} parameters"
        checks.fits(what, 8 * len(numbers) * size * len(bounds[0]), "Use fewer runs or members.")
        generators = (np.random.default_rng([seed, number]) for number in numbers)
        return np.stack([first_population(x, loss, size, generator) for generator in generators])

    bounds, (generations, max_evals) = loss.bounds(), budget
    if descends(method):
        steps = min((int(limit) for limit in budget if limit is not None), default=_GRADIENT_STEPS)
        optimizer = (
            _adam(rate, steps) if method == "adam" else _LBFGS if method == "lbfgs" else method
        )
        return engine.follow_gradient(loss, optimizer, populations(1)[:, 0], steps, max_evals)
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
