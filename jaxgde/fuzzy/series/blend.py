"""The blend of several methods' forecasts, weighted by a trial on the series' own past."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jaxgde.fuzzy.series import structural
from jaxgde.fuzzy.series.backtest import Backtest, Tried
from jaxgde.fuzzy.series.recipes import Recipe, repeating
from jaxgde.fuzzy.series.smoothing import Smoothing, smoothings

# A method's weight falls with this power of its error. The mean of the best linear rules is one
# method, and counts double.
_SHARPNESS, _AVERAGED, _LINEAR_WEIGHT = 3, 15, 2.0
#: A handful of held-out values decide nothing. Beyond that they gain weight until they alone choose.
_HANDFUL, FEWEST_TO_CHOOSE = 5, 10
_Forecaster = Callable[[np.ndarray, int], np.ndarray]


class Blend:
    """Smoothing, the naive forecast, and the best of some `linear` rules, which come in order of merit."""

    def __init__(self, backtest: Backtest, linear: dict[Recipe, Tried]) -> None:
        self.backtest, season = backtest, backtest.season
        bar = 2 * next(iter(linear.values())).error
        best = [each for each in list(linear)[:_AVERAGED] if linear[each].error <= bar]
        smooth = backtest.usable(smoothings(season, backtest.positive))
        plain: list[Recipe | Smoothing] = [repeating(season), *smooth]
        self.methods: list[_Forecaster] = [functools.partial(_mean, best)]
        self.methods += [each.forecast for each in plain]
        self.names = [f"linear rules (the best on {best[0]})", "the naive forecast"]
        self.names += map(str, smooth)
        scores = [backtest.scored(np.mean([linear[each].past for each in best], 0))]
        scores += [backtest.of(each.forecast) for each in plain]
        errors = np.array([each.error for each in scores]).clip(1e-300, 1e300)
        weights = (errors.min() / errors) ** _SHARPNESS * np.r_[_LINEAR_WEIGHT, np.ones(len(plain))]
        self.weights = weights / weights.sum()
        if (trust := max(backtest.held - _HANDFUL, 0) / (FEWEST_TO_CHOOSE - _HANDFUL)) < 1:
            self.methods.append(functools.partial(_untried, plain, season))
            self.names.append("simple methods with fixed weights")
            self.weights = np.r_[trust * self.weights, 1 - trust]
            scores.append(backtest.of(self.methods[-1]))
        self.tried = backtest.scored(np.tensordot(self.weights, [each.past for each in scores], 1))

    def __str__(self) -> str:
        shares = pd.Series(self.weights).groupby(self.names).sum().sort_values(ascending=False)
        if shares.iloc[0] == 1:
            return str(shares.index[0])
        return "a blend of " + ", ".join(f"{v:.0%} {k}" for k, v in shares.items() if v >= 0.005)

    def forecast(self) -> np.ndarray:
        """Continue the whole series."""
        whole = self.backtest.filled(self.backtest.values)
        futures = [each(whole, self.backtest.steps) for each in self.methods]
        return self.weights @ np.clip(futures, *self.backtest.limits)


def _mean(methods: Sequence[Recipe | Smoothing], series: np.ndarray, steps: int) -> np.ndarray:
    return np.mean([each.forecast(series, steps) for each in methods], axis=0)


def _untried(
    methods: Sequence[Recipe | Smoothing], season: int, series: np.ndarray, steps: int
) -> np.ndarray:
    """Go half way from the structural model to the methods' mean, but not out of its likelier half."""
    own, lower, upper = structural.estimate(series, season, steps, 0.5)
    return np.clip((own + _mean(methods, series, steps)) / 2, lower, upper)
