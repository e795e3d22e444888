"""The search for each data set's best fit: rounds of descents, for as long as it is in doubt.

Every round descends from fresh starts. From the second on it also descends from trials that
differential evolution breeds from the best minima so far. A data set is done when enough fresh
starts have reached its best minimum: a few if the residuals look like noise, and many if not.
Random numbers depend on the round alone, so no data set affects another.
"""

import numpy as np

from jaxgde.core.each import map_marks
from jaxgde.fitting.descent import Descent
from jaxgde.fitting.model import Case
from jaxgde.fitting.programs import BLOCKS, Loaded

# The most steps of a descent: at first, if it is promising, and to finish the best.
_STEPS, _MORE_STEPS, _LAST_STEPS = 30, 200, 5000
_TOLERANCE = 1e-6
# Costs within this share of each other count as one minimum.
_SAME = 2e-4
# A parameter within this share of its range from a bound is taken to lie on it.
_ON_BOUND = 1e-3
# The fresh starts that must agree on a minimum; twice as many where a side is open, since they are
# then drawn around one start. A doubtful minimum needs more, and some share of all descents.
_AGREEING, _AGREEING_IF_DOUBTFUL, _SHARE_IF_DOUBTFUL = 3, 8, 1 / 8
# A minimum that is not doubtful also stands once so many rounds have not beaten it.
_PATIENCE = 6
# How many minima are kept for breeding.
_KEPT = 6


class Rounds:
    """The minima of a batch's data sets.

    Attributes:
        best: Each one's best descent.
        agreeing: How many fresh starts reached it.
        starts: How many descents each has had.
        evaluations: Their steps.
    """

    def __init__(self, loaded: Loaded, cases: Case, seed: int) -> None:
        self._loaded, self._seed, cases = loaded, seed, map_marks(np.asarray, cases)
        count, shape = len(cases.y), (len(cases.y), len(cases.log))
        limits = cases.lower, cases.upper, cases.start
        self._lower, self._upper, self._start = (np.broadcast_to(each, shape) for each in limits)
        self._eps = float(np.finfo(cases.y.dtype).eps)
        with np.errstate(all="ignore"):
            self._rounding = self._eps**1.6 * np.sum((cases.weights * cases.y) ** 2, axis=1)
            self._needed = 1 + np.isinf(self._upper - self._lower).any(axis=1)
        self._minima = np.full((count, _KEPT, shape[1]), np.nan)
        self._costs = np.full((count, _KEPT), np.inf)
        self.agreeing, self.starts, self.evaluations, self._stalled, steps = np.zeros(
            (5, count), int
        )
        nowhere = np.full(shape, np.nan), np.full(count, np.inf)
        self.best = Descent(*nowhere, np.zeros(count, bool), steps, np.ones(count, bool))

    def run(self, rows: np.ndarray, most: int) -> None:
        """Search for some data sets, each with about so many descents at most."""
        going, number = rows, 0
        while len(going):
            self._round(going, number)
            going, number = (
                going[~self._is_settled(going) & (self.starts[going] < most)],
                number + 1,
            )
        if len(rows := rows[np.isfinite(self.best.cost[rows])]):
            limits = _LAST_STEPS, 8 * self._eps, self._eps**0.7
            found = self._loaded.descend(rows, self.best.point[rows], *limits)
            self.evaluations[rows] += found.steps
            for own, new in zip(self.best, found, strict=True):
                own[rows] = new

    def _is_settled(self, rows: np.ndarray) -> np.ndarray:
        agreeing = self.agreeing[rows] / self._needed[rows]
        many = np.maximum(_AGREEING_IF_DOUBTFUL, _SHARE_IF_DOUBTFUL * self.starts[rows])
        few = np.where(self.starts[rows] < 2 * BLOCKS, BLOCKS, _AGREEING)  # at first, all of them
        stands = (agreeing >= few) | (self._stalled[rows] >= _PATIENCE)
        return np.where(self.best.doubtful[rows], agreeing >= many, stands)

    def _round(self, rows: np.ndarray, number: int) -> None:
        starts, given = self._loaded.starts(rows, number), self._start[rows]
        if number:
            starts = np.hstack([starts, self._bred(rows, starts, number)])
        else:
            starts[:, 0] = np.where(np.isnan(given), starts[:, 0], given)
        before = self.best.cost[rows]
        self._try(rows, starts, BLOCKS)
        self._stalled[rows] = (self.best.cost[rows] >= before * (1 - _SAME)) * (
            self._stalled[rows] + 1
        )
        self._wrap_around(rows[self._stalled[rows] == 0])

    def _wrap_around(self, rows: np.ndarray) -> None:
        """Try a parameter that lies on a bound at the other one, since it may be an angle."""
        points, lower, upper = self.best.point[rows], self._lower[rows], self._upper[rows]
        with np.errstate(invalid="ignore"):
            shares, opposite = (points - lower) / (upper - lower), lower + upper - points
        held = (np.abs(shares - 0.5) > 0.5 - _ON_BOUND) & np.isfinite(opposite)
        if (some := held.any(axis=1)).any():
            counted = np.cumsum(held, axis=1)
            ends = held[:, None] & np.stack([counted == 1, counted == counted[:, -1:]], axis=1)
            self._try(rows[some], np.where(ends, opposite[:, None], points[:, None])[some], 0)

    def _try(self, rows: np.ndarray, starts: np.ndarray, fresh: int) -> None:
        """Descend from some starts for each data set, of which the first so many are fresh."""
        found = self._descents(rows, starts)
        self.starts[rows] += starts.shape[1]
        self.evaluations[rows] += found.steps.sum(axis=1)
        self._keep_best(rows, found, fresh)
        self._keep_minima(rows, found)

    def _descents(self, rows: np.ndarray, starts: np.ndarray) -> Descent:
        tolerance, shape = max(_TOLERANCE, 8 * self._eps), starts.shape[:2]
        flat = np.repeat(rows, shape[1]), starts.reshape(-1, starts.shape[-1])
        found = self._loaded.descend(*flat, _STEPS, tolerance, 1e-2)
        found = Descent._make(each.reshape(shape + each.shape[1:]) for each in found)
        # Those that were cut short go on if they are among a round's best two.
        second = np.sort(found.cost, axis=1)[:, 1:2]
        row, start = np.nonzero(~found.converged & (found.cost <= second) & (found.cost < np.inf))
        if len(row):
            points = found.point[row, start]
            more = self._loaded.descend(rows[row], points, _MORE_STEPS, tolerance, 1e-4)
            for own, new in zip(found, more._replace(steps=more.steps + _STEPS), strict=True):
                own[row, start] = new
        return found

    def _keep_best(self, rows: np.ndarray, found: Descent, fresh: int) -> None:
        """Of minima that are equally good, such as mirror images, keep the first with the start's signs."""
        least = np.minimum(self.best.cost[rows], found.cost.min(axis=1))
        level = least * (1 + _SAME) + self._rounding[rows]
        reached = (found.cost <= level[:, None]) & (found.cost < np.inf)
        new, signs = self.best.cost[rows] > level, np.sign(self._start[rows])
        flips = np.where(reached, np.sum(found.point * signs[:, None] < 0, axis=2), np.inf)
        taken = new | (flips.min(axis=1) < np.sum(self.best.point[rows] * signs < 0, axis=1))
        for best, each in zip(self.best, found, strict=True):
            best[rows[taken]] = each[taken, np.argmin(flips[taken], axis=1)]
        self.agreeing[rows] = ~new * self.agreeing[rows] + reached[:, :fresh].sum(axis=1)

    def _keep_minima(self, rows: np.ndarray, found: Descent) -> None:
        costs = np.hstack([self._costs[rows], found.cost])
        points = np.hstack([self._minima[rows], found.point])
        own, order = np.arange(len(rows))[:, None], np.argsort(costs, axis=1, kind="stable")
        costs = costs[own, order]
        costs[:, 1:][costs[:, 1:] <= costs[:, :-1] * (1 + _SAME)] = np.inf
        kept = np.argsort(costs, axis=1, kind="stable")[:, :_KEPT]
        self._costs[rows], self._minima[rows] = costs[own, kept], points[own, order[own, kept]]

    def _bred(self, rows: np.ndarray, fresh: np.ndarray, number: int) -> np.ndarray:
        """Cross the best minimum with fresh starts and, for one trial, with a mutant (best/1)."""
        generator, count = np.random.default_rng([self._seed, number, 1]), fresh.shape[-1]
        best, (first, second) = self.best.point[rows], generator.permutation(_KEPT)[:2]
        difference = self._minima[rows, first] - self._minima[rows, second]
        mutant, donors = best + generator.uniform(0.3, 1) * difference, fresh.copy()
        inside = (mutant > self._lower[rows]) & (mutant < self._upper[rows])
        donors[:, -1] = np.where(inside, mutant, fresh[:, -1])
        taken = generator.random((BLOCKS, count)) < generator.uniform(0.1, 0.6, (BLOCKS, 1))
        taken[np.arange(BLOCKS), generator.integers(count, size=BLOCKS)] = True
        return np.where(taken | np.isnan(best[:, None]), donors, best[:, None])
