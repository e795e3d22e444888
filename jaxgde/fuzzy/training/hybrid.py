"""The default training: GDE on the premises, ridge regression on the weights, then L-BFGS."""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax import Array
from scipy import optimize
from threadpoolctl import threadpool_limits

from jaxgde.algorithms.gde import GDE
from jaxgde.core.space import Box
from jaxgde.core.state import State
from jaxgde.core.trail import STATIONS
from jaxgde.fuzzy.models.flfs import expand
from jaxgde.fuzzy.models.system import OUTPUT_LIMITS
from jaxgde.fuzzy.training.engine import Path
from jaxgde.fuzzy.training.ridge import Evidence, Factors
from jaxgde.fuzzy.training.vector import premises
from jaxgde.protocol.ask_tell import asking
from jaxgde.runtime import devices
from jaxgde.runtime.programs import program

T = TypeVar("T")

POP_SIZE, GENERATIONS = 16, 20
_POLISH_EVALUATIONS, _TRIAL_EVALUATIONS, _TRIAL_STARTS = 200, 60, 6
_RULE_COUNTS = (1, 2, 3, 4, 6, 8, 12)
# What validation may multiply the two ridges by, from the evidence's choice to a linear model.
_RIDGE_FACTORS: tuple[Factors, ...] = ((1, 1), (4, 1), (30, 1), (1e3, 1), (1e3, 100))
# More rules must lower the validation error by this share to be worth reading.
_WORTHWHILE = 0.02
_FOLDS = 4
_MOST_SEARCH_ROWS = 5000
_MOST_AUTO_WEIGHTS = 200


class Hybrid:
    """The hybrid method on data in the unit box: x is (rows, n) and y is (rows, outputs).

    Attributes:
        held_out: Some rows, and their residuals in the validation of the chosen settings.
    """

    def __init__(
        self,
        x: np.ndarray,
        y: np.ndarray,
        consequent: str,
        seed: int,
        weights: np.ndarray,
        rules: int | None,
        pop_size: int,
    ) -> None:
        self.dtype, self.seed, x = x.dtype, seed, x.astype(float)
        self.whole = Evidence(x, expand(consequent, x), y.astype(float), weights, 1)
        # The premises are searched on a sample; the final weights are solved on all rows.
        self.sample = np.random.default_rng(seed).permutation(len(x))[:_MOST_SEARCH_ROWS]
        self.held_out: tuple[np.ndarray, np.ndarray] | None = None
        self._validation = np.zeros(3)  # its calls, seconds and gradients
        most = max(1, min(_MOST_AUTO_WEIGHTS // self.whole.basis.shape[1], len(x) // 15))
        self._rules, self._most, self._pop_size = rules, rules or most, pop_size
        self._evolution = _Evolution(pop_size, 2 * self._most * x.shape[1] + 2, self.dtype)

    def choose(self, clusters: int) -> tuple[int, Factors]:
        """Choose the rule count, unless it is given, and the ridge factors, by cross-validation.

        Counts are tried in rising order, past the clustering's, until they stop helping.
        """
        rows, rules, most = len(self.whole.x), self._rules, self._most
        counts = [rules] if rules else sorted(c for c in {*_RULE_COUNTS, clusters} if c <= most)
        best, misses = (math.inf, counts[0], _RIDGE_FACTORS[0]), 0
        for count in counts if rows >= 2 * _FOLDS else []:
            held, residuals = self._validate(count)
            errors = np.average(np.mean(residuals**2, axis=2), 0, self.whole.weights[held])
            errors = np.nan_to_num(errors, nan=np.inf)
            misses = 0 if errors.min() < (1 - _WORTHWHILE) * best[0] - 1e-12 else misses + 1
            if not misses:
                best = errors.min(), count, _RIDGE_FACTORS[errors.argmin()]
                self.held_out = held, residuals[:, errors.argmin()]
            elif count >= min(clusters, 6) and (misses >= 2 or count >= 6):
                break
        return best[1:]

    def train(
        self,
        rules: int,
        factors: Factors,
        numbers: range,
        generations: int,
        max_evals: int | None,
        gradient_cost: int,
    ) -> Path:
        """Train one system per run number. The vectors are those of `FLFS.from_vector`."""
        whole, most = self.whole._replace(rules=rules), max_evals or 2**30
        loss, inputs, pop_size = whole.at(self.sample), whole.x.shape[1], self._pop_size
        if most < pop_size:
            raise ValueError(f"max_evals={most} does not cover the first population of {pop_size}.")
        generations = min(generations, max(0, most // 2 // pop_size - 1))

        def run(number: int) -> Path:
            search = _Search(loss, most, gradient_cost)
            seed = np.random.SeedSequence([self.seed, number]).generate_state(2)
            members = self._first_members(loss, number, pop_size)
            self._evolution.run(
                lambda v: search.score(v)[0], loss.bounds(), members, generations, seed
            )
            search.polish(min(_POLISH_EVALUATIONS, (most - search.spent - inputs) // gradient_cost))
            search.prune()
            counts = np.geomspace(pop_size, len(search.seen), STATIONS).round().astype(int)
            vectors, *used = zip(*(search.seen[count - 1] for count in counts), strict=True)
            distinct, places = np.unique(vectors, axis=0, return_inverse=True)
            tables = np.array([whole.table(each, factors) for each in distinct], self.dtype)
            calls, seconds, gradients = (
                np.array([counts, *used])[:, None] + self._validation[:, None, None]
            )
            return Path(
                tables[None, places.ravel()], calls.astype(int), seconds, gradients.astype(int)
            )

        return _each(run, numbers)

    def _validate(self, rules: int) -> tuple[np.ndarray, np.ndarray]:
        """Return held-out rows, and their residuals (rows, factors, outputs) after a short training."""
        folds, whole = np.arange(len(self.sample)) % _FOLDS, self.whole._replace(rules=rules)

        def hold_out(fold: int) -> tuple[np.ndarray, ...]:
            loss, rows = whole.at(self.sample[folds != fold]), self.sample[folds == fold]
            search, held = _Search(loss, _TRIAL_EVALUATIONS), whole.at(rows)
            for member in self._first_members(loss, 2**31 + fold, _TRIAL_STARTS):
                search.score(member)
            search.polish(_TRIAL_EVALUATIONS)
            design = held.design(search.best)[1]
            weights = [loss.solve(search.best, factors).weights for factors in _RIDGE_FACTORS]
            predicted = np.stack(
                [design @ each.reshape(design.shape[1], -1) for each in weights], 1
            )
            residuals = held.y[:, None] - predicted.clip(*OUTPUT_LIMITS)
            return rows, residuals, np.array([[len(search.seen), *search.seen[-1][1:]]])

        rows, residuals, used = _each(hold_out, range(_FOLDS if len(folds) < 800 else 2))
        self._validation += used.sum(axis=0)
        return rows, residuals

    def _first_members(self, loss: Evidence, number: int, size: int) -> np.ndarray:
        """Scatter members around the clusters, with wider sets and ridges of every size."""
        generator = np.random.default_rng([self.seed, number])
        centres, widths = map(np.ravel, premises(loss.x.astype(self.dtype), loss.rules, generator))
        centres = centres + generator.uniform(-0.1, 0.1, (size, len(centres)))
        stretch = generator.uniform(0, 1, (size, 1)) + generator.uniform(-0.3, 0.3, centres.shape)
        ridges = generator.uniform(math.log(1e-4), math.log(10), (size, 1)).repeat(2, axis=1)
        return np.hstack([centres, np.log(widths) + stretch, ridges]).clip(*loss.bounds())


class _Evolution:
    """GDE's ask and tell for up to so many variables. They compile while validation runs."""

    def __init__(self, pop_size: int, variables: int, dtype: np.dtype) -> None:
        # Searches of similar sizes share a program, since variables with equal bounds are fixed.
        self._dtype, self._width = dtype, -(-variables // 160) * 160
        algorithm, rows = GDE(pop_size=pop_size), np.zeros((pop_size + 2, self._width), dtype)
        self._start = program(
            _start, False, np.zeros(2, np.uint32), rows, effort="library", algorithm=algorithm
        )
        state = self._start.shapes[0]
        self._tell = program(
            _tell, False, rows[2:, 0], state, effort="library", algorithm=algorithm
        )

    def run(
        self,
        score: Callable[[np.ndarray], float],
        bounds: tuple[np.ndarray, np.ndarray],
        members: np.ndarray,
        generations: int,
        seed: np.ndarray,
    ) -> None:
        size = members.shape[1]
        rows = np.pad(np.vstack([*bounds, members]), ((0, 0), (0, self._width - size)))
        state, points = self._start(seed, rows.astype(self._dtype))
        for _ in range(generations + 1):
            scores = [score(point) for point in np.asarray(points, float)[:, :size]]
            state, points = self._tell(np.array(scores, self._dtype), state)


def _start(seed: Array, rows: Array, algorithm: GDE) -> tuple[State, Array]:
    """`rows` holds the lower and upper bounds, and then the members."""
    state = algorithm.init(seed, Box(rows[0], rows[1]), dtype=rows.dtype)
    state = asking(algorithm, state.replace(population=rows[2:]))
    return state, algorithm.ask(state)


def _tell(scores: Array, state: State, algorithm: GDE) -> tuple[State, Array]:
    state = algorithm.tell(state, scores)
    return state, algorithm.ask(state)


class _Search:
    """One search for premises, within a budget.

    Attributes:
        seen: After each call, the best vector, the seconds spent on calls, and the gradients so far.
    """

    def __init__(self, loss: Evidence, most: int, gradient_cost: int = 1) -> None:
        self.loss, self.most, self.lowest, self.best = loss, most, math.inf, loss.bounds()[1]
        self.seen: list[tuple[np.ndarray, float, int]] = []
        self.spent, self._gradient_cost = 0, gradient_cost

    def score(
        self, vector: np.ndarray, gradient: bool = False, allowance: float = 0
    ) -> tuple[float, np.ndarray]:
        """Evaluate a vector, and keep it if it is less than `allowance` worse than the best."""
        if self.spent + (cost := self._gradient_cost if gradient else 1) > self.most:
            raise StopIteration
        self.spent += cost
        started, solved = time.perf_counter(), self.loss.solve(vector, gradient=gradient)
        if solved.score < self.lowest + allowance:
            self.lowest, self.best = solved.score, vector.copy()
        before, gradients = self.seen[-1][1:] if self.seen else (0, 0)
        self.seen.append((self.best, before + time.perf_counter() - started, gradients + gradient))
        return min(solved.score, 1e3), solved.gradient

    def polish(self, calls: int) -> None:
        most, self.most = self.most, min(self.most, self.spent + calls * self._gradient_cost)
        bounds, options = optimize.Bounds(*self.loss.bounds()), {"maxcor": 20, "ftol": 1e-6}
        with contextlib.suppress(StopIteration):
            optimize.minimize(
                self.score, self.best, (True,), "L-BFGS-B", True, bounds=bounds, options=options
            )
        self.most = most

    def prune(self) -> None:
        """Take each input out of the premises, unless its sets gain more than chance would."""
        allowance = 2 * (self.loss.rules - 1) / len(self.loss.x)
        with contextlib.suppress(StopIteration):
            for index in range(self.loss.x.shape[1] if allowance else 0):
                self.score(self.loss.without(self.best, index), allowance=allowance)


def _each(task: Callable[[int], T], items: Sequence[int]) -> T:
    """Run a task per item on every core, and join the results along their first axis."""
    with threadpool_limits(1):  # or LAPACK's threads would compete with these
        results = devices.spread(lambda item, *_: task(item), items, [None] * devices.cores())
    return jax.tree.map(lambda *parts: np.concatenate(parts), *results)
