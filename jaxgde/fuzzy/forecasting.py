"""Forecasts of one series, by whatever has done best on its own past."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats
from sklearn.base import clone

from jaxgde.core import checks
from jaxgde.data import calendar
from jaxgde.fuzzy import intervals, recipes
from jaxgde.fuzzy.estimators import FLFSRegressor
from jaxgde.fuzzy.recipes import Recipe
from jaxgde.fuzzy.regressor import FuzzyRegressor
from jaxgde.fuzzy.validation import lag_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_VALUES, _MOST_VALUES, _LONGEST_CHECK = 6, 3000, 200
_AVERAGED = 5
# Several rules are tried from this many patterns on, and must cut the error to this share.
_FEWEST_PATTERNS, _WORTHWHILE = 100, 0.9


@dataclasses.dataclass(frozen=True)
class Forecast:
    """What `forecast` returns. Methods are scored by forecasting the series' own past.

    Attributes:
        frame: A row for each step ahead, with the columns `step`, `date` (if the series has dates),
            `forecast`, and the interval's ends `lower` and `upper`.
        errors: The root mean squared error of forecasts made from several points in the past. The
            keys are "model" for the chosen method, "naive" for repeating the last value and, if
            there is a season, "seasonal naive" for repeating the last season.
        season: The length of a season in steps, or 1 if there is none.
        method: The chosen method, in words.
        model: The fitted fuzzy estimator, or None if linear models were chosen.
        series: The given values, evenly spaced, with NaN in the gaps.
        horizon: How many steps ahead `errors` was measured.
        notes: Sentences that say what was assumed about the series.
    """

    frame: pd.DataFrame
    errors: dict[str, float]
    season: int
    method: str
    model: FuzzyRegressor | None
    series: pd.Series
    horizon: int
    notes: list[str]

    def describe(self) -> str:
        """Say which method was chosen, and how its error compares with the naive forecasts'.

        Returns:
            A few lines of text, to be printed.
        """
        own, *others = self.errors.items()
        rivals = ", ".join(f"{name}: {error:.5g}" for name, error in others)
        lines = [
            f"Season: {f'{self.season} steps' if self.season > 1 else 'none found'}.",
            f"Model: {self.method}.",
            f"RMSE from rolling origins, 1 to {self.horizon} steps ahead: {own[1]:.5g} ({rivals})",
        ]
        name, least = min(others, key=lambda pair: pair[1])
        if own[1] > least * (1 + 1e-6):
            lines.append(f"The model loses to the {name} forecast. Do not rely on it.")
        return "\n".join(lines)

    def plot(self) -> "Figure":
        """Plot the end of the series, the forecast and its interval.

        Returns:
            A Matplotlib figure.
        """
        from jaxgde.fuzzy import plots

        return plots.forecast(self.series, self.frame)


class _Tried(NamedTuple):
    """A method's forecasts from every origin, and its RMSE there."""

    past: np.ndarray
    error: float


def forecast(
    series: ArrayLike | pd.Series,
    steps: int = 12,
    *,
    season: int | None = None,
    lags: Sequence[int] | None = None,
    level: float = 0.9,
    model: FuzzyRegressor | None = None,
    validation: float | None = None,
    seed: int = 0,
) -> Forecast:
    """Forecast a series, with an interval.

    Linear models with various lags and transformations of the series are scored by forecasting
    its own past, and the best are averaged. A fuzzy model takes their place if the series is long
    enough and it does clearly better.

    Args:
        series: The values, oldest first, with NaN for any that is missing. The dates in a pandas
            index give the order, the gaps and the season.
        steps: How many values to forecast.
        season: The length of a season in steps, or 1 for none. By default it is detected.
        lags: If given, skip the choice, and fit the fuzzy model to the untransformed values this
            many steps back, such as `[1, 2, 12]`.
        level: The share of future values that the interval should cover.
        model: A fuzzy estimator to use even if linear models do better. A copy of it is fitted.
        validation: The share of the series, at its end, on which methods are scored. By default it
            is six times `steps` or 48 values, whichever is more, and at most half of the series.
        seed: The seed of the fuzzy model, if `model` is not given.

    Returns:
        The forecast and its interval in `frame`, with the chosen method and its past errors.

    Examples:
        >>> from jaxgde.fuzzy import forecast
        >>> sales = [10, 20, 30, 20] * 8
        >>> result = forecast(sales, steps=4)
        >>> result.season
        4
        >>> result.frame["forecast"].round().tolist()
        [10.0, 20.0, 30.0, 20.0]
    """
    steps, notes = checks.whole("steps", steps, 1, 100_000), list[str]()
    intervals.check_level(level)
    lags = None if lags is None else [checks.whole("lags", lag, 1) for lag in lags]
    spaced, spacing = calendar.evenly_spaced(_as_series(series), notes)
    if (known := int(spaced.notna().sum())) < _FEWEST_VALUES:
        raise ValueError(f"The series has only {known} values. Give at least {_FEWEST_VALUES}.")
    values = spaced.to_numpy(float)[int(spaced.notna().argmax()) :]
    if season is None:
        season = spacing.season if spacing and 1 < spacing.season <= len(values) / 2 else 0
        season = season or recipes.season_of(recipes.filled(values[-_MOST_VALUES:]))
    # Values that are missing at the end are forecast too.
    late = int(np.isfinite(values[::-1]).argmax())
    season = checks.whole("season", season, 1, max(1, len(values) - late - 1))
    if missing := int(np.isnan(values).sum()):
        notes.append(
            f"{missing} of {len(values)} values are missing. They are estimated, and not scored."
        )
    if validation is not None:
        checks.within("validation", validation, 0, 0.9)
    least = max(2 * season, 2 * max(lags or [0]))
    judge = _Judge(values[: len(values) - late], season, steps + late, least, validation)
    estimator = FLFSRegressor(random_state=seed) if model is None else model
    if lags is None:
        tried, future, method, fitted = _chosen(judge, estimator, model is not None, spaced.name)
    else:
        recipe = Recipe(tuple(sorted(set(lags))))
        tried, future, fitted = _by_rules(judge, recipe, estimator, spaced.name, np.inf)
        method = f"fuzzy rules on {recipe}"
    lower, upper = judge.interval(tried, future, level)
    frame = pd.DataFrame({"step": range(1, steps + 1)})
    if spacing:
        frame["date"] = spacing.after(spaced.index[-1], steps)
    frame = frame.assign(forecast=future[late:], lower=lower[late:], upper=upper[late:])
    errors = {"model": tried.error, "naive": judge.linear(_repeating(1)).error}
    if season > 1:
        errors["seasonal naive"] = judge.linear(_repeating(season)).error
    return Forecast(frame, errors, season, method, fitted, spaced, judge.horizon, notes)


class _Judge:
    """Forecasts from several origins in a series' past, against what followed."""

    def __init__(
        self, values: np.ndarray, season: int, steps: int, least: int, share: float | None
    ) -> None:
        self.values, self.season, self.steps = values, season, steps
        self.origins = recipes.origins(len(values), min(steps, _LONGEST_CHECK), least, share)
        self.horizon = int(min(steps, _LONGEST_CHECK, len(values) - self.origins[0]))
        self.actual = recipes.actual(values, self.origins, self.horizon)
        # Each beginning is filled by itself, so that it learns nothing of its future.
        self.beginnings = [self.filled(values[:origin]) for origin in self.origins]

    def filled(self, values: np.ndarray) -> np.ndarray:
        whole = recipes.filled(values[-max(_MOST_VALUES, 4 * self.season) :], self.season)
        return np.maximum(whole, np.nanmin(values))

    def scored(self, past: Sequence[np.ndarray] | np.ndarray) -> _Tried:
        errors = (np.asarray(past) - self.actual)[np.isfinite(self.actual)]
        with np.errstate(over="ignore"):
            error = np.sqrt(np.mean(errors**2)) if len(errors) else np.inf
        return _Tried(np.asarray(past), float(np.nan_to_num(error, nan=np.inf, posinf=np.inf)))

    def linear(self, recipe: Recipe) -> _Tried:
        return self.scored([recipe.forecast(each, self.horizon) for each in self.beginnings])

    def interval(self, tried: _Tried, future: np.ndarray, level: float) -> list[np.ndarray]:
        """Scale Student's t by the past errors at each step, in logarithms if they grow with the level."""
        positive = min(np.nanmin(self.values), tried.past.min(), future.min()) > 0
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
            back(to(future) + sign * half.clip(max=50 if positive else None)) for sign in (-1, 1)
        ]


def _chosen(
    judge: _Judge, estimator: FuzzyRegressor, insist: bool, name: object
) -> tuple[_Tried, np.ndarray, str, FuzzyRegressor | None]:
    """Average the best linear recipes, leaning to the naive one unless they clearly beat it."""
    whole, shortest = judge.filled(judge.values), len(judge.beginnings[0])
    offered = recipes.candidates(judge.season, np.nanmin(judge.values) > 0)
    tried = {each: judge.linear(each) for each in offered if each.fewest_values <= shortest}
    ranked, naive = sorted(tried, key=lambda each: tried[each].error), _repeating(judge.season)
    best = [each for each in ranked[:_AVERAGED] if tried[each].error <= 2 * tried[ranked[0]].error]
    mean, plain = judge.scored(np.mean([tried[each].past for each in best], 0)), judge.linear(naive)
    ratio = mean.error / plain.error if 0 < plain.error < np.inf else 1e3
    lean = ratio**4 / (1 + ratio**4)
    blend = judge.scored((1 - lean) * mean.past + lean * plain.past)
    # Differences would hide the level, on which the rules of a series with no season may depend.
    usable = [each for each in ranked if each.lags]
    level = [each for each in usable if not each.differences and judge.season == 1]
    for recipe in (level if level and not insist else usable)[:1]:
        if insist or shortest - recipe.fewest_values >= _FEWEST_PATTERNS:
            bar = np.inf if insist else _WORTHWHILE * blend.error
            ruled, future, fitted = _by_rules(judge, recipe, estimator, name, bar)
            if fitted is not None:
                return ruled, future, f"fuzzy rules on {recipe}", fitted
    future = np.mean([each.forecast(whole, judge.steps) for each in best], axis=0)
    method = f"the mean of {len(best)} linear rules, the best on {best[0]}"
    method += f"; {lean:.0%} of the forecast is naive" * int(lean >= 0.005)
    return blend, (1 - lean) * future + lean * naive.forecast(whole, judge.steps), method, None


def _by_rules(
    judge: _Judge, recipe: Recipe, estimator: FuzzyRegressor, name: object, bar: float
) -> tuple[_Tried, np.ndarray, FuzzyRegressor | None]:
    """Judge an estimator that saw only the first origin's past. If it passes a bar, fit it to all."""
    as_given = recipe == Recipe(recipe.lags)
    label = str(name or "value") if as_given else f"transformed {name or 'value'}"

    def ready(count: int) -> np.ndarray:
        return judge.values[:count] if as_given else judge.filled(judge.values[:count])

    def fitted(count: int) -> FuzzyRegressor:
        x, y = lag_table(pd.Series(recipe.prepared(ready(count)).values, name=label), recipe.lags)
        if len(x) < 2:
            raise ValueError(f"lags={list(recipe.lags)} leave {len(x)} patterns. Use shorter ones.")
        return clone(estimator).fit(x, y)

    lag_table(pd.Series(judge.values), recipe.lags)  # so that lags that are too long fail at once
    early = fitted(judge.origins[0]).model_.predict
    tried = judge.scored([recipe.forecast(ready(k), judge.horizon, early) for k in judge.origins])
    if tried.error > bar:
        return tried, np.zeros(0), None
    model = fitted(len(judge.values))
    return (
        tried,
        recipe.forecast(ready(len(judge.values)), judge.steps, model.model_.predict),
        model,
    )


def _repeating(season: int) -> Recipe:
    return Recipe(differences=(season,), constant=False)


def _as_series(given: ArrayLike | pd.Series) -> pd.Series:
    if np.ndim(given) != 1:
        raise ValueError(f"series has shape {np.shape(given)}: give one column of numbers.")
    series = given if isinstance(given, pd.Series) else pd.Series(np.asarray(given))
    return series.astype(float).replace([np.inf, -np.inf], np.nan)
