"""Forecasts of a series' own past, which score the methods and size the intervals."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from scipy import stats

from jaxgde.fuzzy.series import recipes
from jaxgde.fuzzy.series.recipes import Recipe
from jaxgde.fuzzy.series.smoothing import Smoothing

MOST_VALUES, _LONGEST_CHECK = 3000, 200
_Method = TypeVar("_Method", Recipe, Smoothing)


class Tried(NamedTuple):
    """A method's forecasts from every origin, and its RMSE there."""

    past: np.ndarray
    error: float


class Backtest:
    """Forecasts from several origins in a series' past, against what followed."""

    def __init__(
        self,
        values: np.ndarray,
        season: int,
        steps: int,
        least: int,
        share: float | None,
        limits: tuple[float, float],
    ) -> None:
        self.values, self.season, self.steps, self.limits = values, season, steps, limits
        self.positive = bool(np.nanmin(values) > 0)
        self.origins = recipes.origins(len(values), min(steps, _LONGEST_CHECK), least, share)
        self.horizon = int(min(steps, _LONGEST_CHECK, len(values) - self.origins[0]))
        #: How many values are forecast from some origin.
        self.held = int(np.isfinite(values[self.origins[0] :]).sum())
        self.actual = recipes.actual(values, self.origins, self.horizon)
        # Each beginning is filled by itself, so that it learns nothing of its future.
        self.beginnings = [self.filled(values[:origin]) for origin in self.origins]

    def filled(self, values: np.ndarray) -> np.ndarray:
        whole = recipes.filled(values[-max(MOST_VALUES, 4 * self.season) :], self.season)
        return np.maximum(whole, np.nanmin(values))

    def scored(self, past: Sequence[np.ndarray] | np.ndarray) -> Tried:
        past = np.clip(past, *self.limits)
        errors = (past - self.actual)[np.isfinite(self.actual)]
        with np.errstate(over="ignore"):
            error = np.sqrt(np.mean(errors**2)) if len(errors) else np.inf
        return Tried(past, float(np.nan_to_num(error, nan=np.inf, posinf=np.inf)))

    def of(self, forecast: Callable[[np.ndarray, int], np.ndarray]) -> Tried:
        return self.scored([forecast(each, self.horizon) for each in self.beginnings])

    def usable(self, methods: Iterable[_Method]) -> list[_Method]:
        """Keep the methods that can learn from the first origin's past."""
        return [each for each in methods if each.fewest_values <= len(self.beginnings[0])]

    def interval(self, tried: Tried, future: np.ndarray, level: float) -> list[np.ndarray]:
        """Scale Student's t by the past errors at each step, in logarithms if they grow with the level."""
        positive = self.positive and min(tried.past.min(), future.min()) > 0
        to, back = (np.log, np.exp) if positive else (np.asarray, np.asarray)
        squares = pd.DataFrame((to(tried.past) - to(self.actual)) ** 2).mean()
        smooth = squares.rolling(self.horizon // 2 | 1, min_periods=1, center=True).mean()
        variances = smooth.cummax().ffill().bfill().to_numpy()
        ahead = np.arange(1, len(future) + 1)
        variances = variances[ahead.clip(max=self.horizon) - 1] * np.maximum(
            ahead / self.horizon, 1
        )
        # Errors from nearby origins overlap, and so count as fewer.
        span = len(self.values) - self.origins[0]
        freedom = np.clip(2 * span / ahead, 3, max(3, len(self.origins)))
        half = stats.t.ppf(0.5 + level / 2, freedom) * np.sqrt(variances)
        return [
            back(to(future) + sign * half.clip(max=50 if positive else None)).clip(*self.limits)
            for sign in (-1, 1)
        ]
