"""The default training: GDE on the premises, ridge regression on the weights, then L-BFGS."""

import contextlib
import math
import time
from typing import Any

import jax
import numpy as np
from jax import Array
from scipy import optimize
from threadpoolctl import threadpool_limits

from jaxgde.algorithms.gde import GDE
from jaxgde.fuzzy.models.flfs import FLFS, expand
from jaxgde.fuzzy.models.system import OUTPUT_LIMITS
from jaxgde.fuzzy.training import engine
from jaxgde.fuzzy.training.ridge import Evidence
from jaxgde.fuzzy.training.vector import premises
from jaxgde.runtime import devices
from jaxgde.runtime.programs import program
from jaxgde_kernels.fuzzy import blocked, make_rows

POP_SIZE, GENERATIONS = 16, 20
_POLISH_EVALUATIONS, _TRIAL_EVALUATIONS, _TRIAL_STARTS = 200, 60, 6
_RULE_COUNTS = (1, 2, 3, 4, 6, 8, 12)
# What validation may multiply the two ridges by, from the evidence's choice to a linear model.
_RIDGE_FACTORS: tuple[tuple[float, float], ...] = ((1, 1), (4, 1), (30, 1), (1e3, 1), (1e3, 100))
# More rules must lower the validation error by this share to be worth reading.
_WORTHWHILE = 0.02
_FOLDS = 4
_MOST_SEARCH_ROWS = 5000
_MOST_AUTO_WEIGHTS = 200


class Hybrid:
    """The hybrid method on data in the unit box: x is (rows, n) and y is (rows, outputs).

    The polish is SciPy's L-BFGS-B on one compiled gradient. That same program validates and
    decodes, which halves the compile time of a fit.
    """

    def __init__(
        self, x: np.ndarray, y: np.ndarray, consequent: str, seed: int, weights: np.ndarray
    ) -> None:
        self.x, self.y, self.basis, self.seed = x, y, expand(consequent, x), seed
        self.consequent, self.weights = consequent, weights
        # Some rows, and their residuals in the validation of the chosen settings.
        self.held_out: tuple[np.ndarray, np.ndarray] | None = None
        # The premises are searched on a sample; the final weights are solved on all rows.
        self.sample = np.random.default_rng(seed).permutation(len(x))[:_MOST_SEARCH_ROWS]
        self.rows = make_rows(*(each[self.sample] for each in (x, self.basis, y, weights)))
        self.validation_nfev, self.validation_seconds = 0, 0.0

    def choose(self, rules: int | None, clusters: int) -> tuple[Evidence, Any]:
        """Choose the rule count, unless it is given, and the ridge factors, by cross-validation.

        Counts are tried in rising order, past the clustering's, until they stop helping.
        """
        most = max(1, min(_MOST_AUTO_WEIGHTS // self.basis.shape[1], len(self.x) // 15))
        counts = [rules] if rules else sorted(c for c in {*_RULE_COUNTS, clusters} if c <= most)
        best, misses = (math.inf, self._loss(counts[0], counts[0]), _RIDGE_FACTORS[0]), 0
        for count in counts if len(self.x) >= 2 * _FOLDS else []:
            loss = self._loss(count, min(4 * math.ceil(count / 4), counts[-1]))
            held, residuals = self._validate(loss)
            errors = np.average(np.mean(residuals**2, axis=2), 0, self.weights[held])
            errors = np.nan_to_num(errors, nan=np.inf)
            misses = 0 if errors.min() < (1 - _WORTHWHILE) * best[0] - 1e-12 else misses + 1
            if not misses:
                best = errors.min(), loss, _RIDGE_FACTORS[errors.argmin()]
                self.held_out = held, residuals[:, errors.argmin()]
            elif count >= min(clusters, 6) and (misses >= 2 or count >= 6):
                break
        return best[1:]

    def train(
        self,
        loss: Evidence,
        factors: Any,
        numbers: range,
        pop_size: int,
        generations: int,
        max_evals: int | None,
    ) -> engine.Path:
        """Train one system per run number. The vectors are those of `FLFS.from_vector`."""
        starts = np.stack([self._first_members(loss, self.sample, k, pop_size) for k in numbers])
        budget = generations, max_evals and max(min(pop_size, max_evals), max_evals // 2)
        with threadpool_limits(1):
            path = engine.evolve(
                loss, GDE(pop_size=pop_size), loss.bounds(), starts, numbers, self.seed, budget
            )
        left = min(_POLISH_EVALUATIONS, (max_evals or 2**30) - int(path.nfev.max()))
        if left > 0:
            ends = path.vectors[:, -1]
            path = path.then(
                _each(lambda end, device: _polish(loss, end[None], left, device), ends)
            )
        whole = (
            loss
            if len(self.sample) == len(self.x)
            else loss.replace(rows=make_rows(self.x, self.basis, self.y, self.weights))
        )
        rules = int(loss.active.sum())

        def decode(vectors: np.ndarray, device: Any) -> np.ndarray:
            distinct, places = np.unique(vectors, axis=0, return_inverse=True)
            evaluate = _evaluator(whole, device)
            tables = [evaluate(vector, factors)[2][:rules].ravel() for vector in distinct]
            return np.stack(tables)[None, places.ravel()]

        vectors = _each(decode, path.vectors)
        return engine.Path(
            vectors, path.nfev + self.validation_nfev, path.seconds + self.validation_seconds
        )

    def _validate(self, loss: Evidence) -> tuple[np.ndarray, np.ndarray]:
        """Return held-out rows, and their residuals (rows, factors, outputs) after a short training."""
        folds, inputs = np.arange(len(self.sample)) % _FOLDS, self.x.shape[1]

        def hold_out(fold: int, device: Any) -> tuple[Any, ...]:
            weights = self.rows.weights * blocked((folds != fold)[:, None])
            part = loss.replace(rows=self.rows._replace(weights=weights))
            starts = self._first_members(
                loss, self.sample[folds != fold], 2**31 + fold, _TRIAL_STARTS
            )
            path = _polish(part, starts, _TRIAL_EVALUATIONS, device)
            held, evaluate, errors = self.sample[folds == fold], _evaluator(part, device), []
            for factors in _RIDGE_FACTORS:
                table = evaluate(path.vectors[0, -1], factors)[2][loss.active > 0]
                model = FLFS.from_vector(
                    table.ravel(), len(table), inputs, self.consequent, self.y.shape[1:]
                )
                predicted = model.predict(self.x[held]).clip(*OUTPUT_LIMITS)
                errors.append(self.y[held] - predicted)
            return held, np.stack(errors, axis=1), path.nfev[:, -1], path.seconds[:, -1]

        held, errors, nfev, seconds = _each(
            hold_out, range(_FOLDS if len(self.sample) < 800 else 2)
        )
        self.validation_nfev += int(nfev.sum())
        self.validation_seconds += seconds.sum()
        return held, errors

    def _first_members(
        self, loss: Evidence, rows: np.ndarray, number: int, size: int
    ) -> np.ndarray:
        """Scatter members around the clusters, with wider sets and ridges of every size."""
        generator = np.random.default_rng([self.seed, number])
        clusters = premises(self.x[rows], int(loss.active.sum()), generator)
        centres, widths = (np.resize(part, len(loss.active) * part.shape[1]) for part in clusters)
        centres = centres + generator.uniform(-0.1, 0.1, (size, len(centres)))
        stretch = generator.uniform(0, 1, (size, 1)) + generator.uniform(-0.3, 0.3, centres.shape)
        ridges = generator.uniform(math.log(1e-4), math.log(10), (size, 1)).repeat(2, axis=1)
        return (
            np.hstack([centres, np.log(widths) + stretch, ridges])
            .clip(*loss.bounds())
            .astype(self.x.dtype)
        )

    def _loss(self, rules: int, capacity: int) -> Evidence:
        return Evidence(rows=self.rows, active=(np.arange(capacity) < rules).astype(self.x.dtype))


def _polish(loss: Evidence, starts: np.ndarray, evaluations: int, device: Any) -> engine.Path:
    """Descend from the best of some starts, with at most this many evaluations."""
    evaluate = _evaluator(loss, device)
    evaluate(starts[0])
    started = time.perf_counter()
    seen: list[tuple[float, np.ndarray, float]] = []

    def objective(vector: np.ndarray) -> tuple[float, np.ndarray]:
        if len(seen) == evaluations:
            raise StopIteration
        value, gradient, _ = evaluate(vector)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            value, gradient = 1e3, np.zeros_like(gradient)
        best = seen[-1][:2] if seen and seen[-1][0] <= value else (float(value), vector.copy())
        seen.append((*best, time.perf_counter() - started))
        return float(value), gradient.astype(float)

    with contextlib.suppress(StopIteration):
        start = starts[0] if len(starts) == 1 else min(starts, key=lambda each: objective(each)[0])
        bounds, options = optimize.Bounds(*loss.bounds()), {"maxcor": 20, "ftol": 1e-6}
        optimize.minimize(
            objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
    counts = np.linspace(1, len(seen), 8).round().astype(int)
    _, vectors, seconds = zip(*(seen[count - 1] for count in counts), strict=True)
    return engine.Path(np.array([vectors], starts.dtype), counts[None], np.array([seconds]))


def _evaluator(loss: Evidence, device: Any) -> Any:
    """Return a function from a vector to its score, its gradient and its table of rules."""
    placed, dtype = jax.device_put(loss, device), loss.active.dtype
    arguments = placed, loss.bounds()[0].astype(dtype), np.ones(2, dtype)
    compiled = program(_score, False, *arguments, device=device, step_numbers=0)

    def evaluate(vector: np.ndarray, factors: Any = (1, 1)) -> Any:
        return [
            np.asarray(part)
            for part in compiled(placed, vector.astype(dtype), np.array(factors, dtype))
        ]

    return evaluate


def _score(loss: Evidence, vector: Array, factors: Array) -> tuple[Array, Array, Array]:
    (value, table), gradient = jax.value_and_grad(loss.solve, has_aux=True)(vector, factors)
    return value, gradient, table


def _each(task: Any, items: Any) -> Any:
    """Run a task per item on every core and device, and join the results along their first axis."""
    with threadpool_limits(1):  # or LAPACK's threads would compete with these
        results = devices.spread(lambda item, device, _: task(item, device), items, devices.slots())
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)
