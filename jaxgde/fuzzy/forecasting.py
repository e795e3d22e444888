"""Forecasts of one series, by whatever has done best on its own past."""

import dataclasses
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from jaxgde.core import checks
from jaxgde.data import calendar, timeline
from jaxgde.data.axis import Wanted
from jaxgde.data.series import MAX_LAGS
from jaxgde.fuzzy import intervals
from jaxgde.fuzzy import limits as limiting
from jaxgde.fuzzy.estimators import FLFSRegressor
from jaxgde.fuzzy.regressor import FuzzyRegressor
from jaxgde.fuzzy.series import recipes, structural
from jaxgde.fuzzy.series.backtest import MOST_VALUES, Backtest, Tried
from jaxgde.fuzzy.series.blend import FEWEST_TO_CHOOSE, Blend
from jaxgde.fuzzy.series.recipes import Recipe
from jaxgde.fuzzy.validation import lag_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FEWEST_VALUES = 6
# From so many on, the held-out errors alone size the interval.
_FEWEST_TO_SIZE = 25
# Several rules are tried from this many patterns on, and must cut the error to this share.
_FEWEST_PATTERNS, _WORTHWHILE = 100, 0.9


@dataclasses.dataclass(frozen=True)
class Forecast:
    """What `forecast` returns. Methods are scored by forecasting the series' own past.

    Attributes:
        frame: A row for each step ahead, with the columns `step`, `date` (if the series has dates),
            `forecast`, and the interval's ends `lower` and `upper`. If the series was given in
            periods, `date` is the start of each, and a last column `period` names it.
        errors: The root mean squared error of forecasts made from several points in the past. The
            keys are "model" for the chosen method, "naive" for repeating the last value and, if
            there is a season, "seasonal naive" for repeating the last season.
        season: The length of a season in steps, or 1 if there is none.
        method: The chosen method, in words.
        model: The fitted fuzzy estimator, or None if another method was chosen.
        series: The given values, evenly spaced, with NaN in the gaps.
        horizon: How many steps ahead `errors` was measured.
        notes: Sentences that say what was assumed about the series.
        time: How the time was read: its columns, frequency, first and last value, rows and gaps.
    """

    frame: pd.DataFrame
    errors: dict[str, float]
    season: int
    method: str
    model: FuzzyRegressor | None
    series: pd.Series
    horizon: int
    notes: list[str]
    time: str = ""

    def describe(self) -> str:
        """Say how the time was read, which method was chosen, and its error beside the naive ones.

        Returns:
            A few lines of text, to be printed.
        """
        own, *others = self.errors.items()
        rivals = ", ".join(f"{name}: {error:.5g}" for name, error in others)
        lines = [
            f"Time: {self.time}.",
            f"Season: {f'{self.season} steps' if self.season > 1 else 'none found'}.",
            textwrap.fill(f"Model: {self.method}.", 100, subsequent_indent="  "),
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


def forecast(
    series: ArrayLike | pd.Series,
    steps: int = 12,
    *,
    season: int | None = None,
    lags: Sequence[int] | None = None,
    level: float = 0.9,
    model: FuzzyRegressor | None = None,
    validation: float | None = None,
    limits: limiting.Limits = "auto",
    seed: int = 0,
    date_format: str | None = None,
    freq: str | None = None,
    skip_undated: bool = False,
) -> Forecast:
    """Forecast a series, with an interval.

    Exponential smoothing, linear models of earlier values and the naive forecast are scored by
    forecasting the series' own past, and blended, with more weight on the better ones. A fuzzy model
    takes their place if the series is long enough and it does clearly better. A series that is too short
    for such a trial gets simple methods with fixed weights, and a note.

    Args:
        series: The values, oldest first, with NaN or a mask for any that is missing. Dates or periods in a
            pandas index give the order, the gaps, the season and the forecast's dates.
        steps: How many values to forecast.
        season: The length of a season in steps, or 1 for none. By default it is detected.
        lags: If given, skip the choice, and fit the fuzzy model to the untransformed values this
            many steps back, such as `[1, 2, 12]`.
        level: The share of future values that the interval should cover.
        model: A fuzzy estimator to use even if linear models do better. A copy of it is fitted.
        validation: The share of the series, at its end, on which methods are scored. By default it
            is six times `steps` or 48 values, whichever is more, and at most half of the series.
        limits: The least and the greatest forecast, such as `(0, 100)` or `(0, None)`. "auto" keeps
            a series that was never negative at or above 0, and one that never left 0 to 1 there.
            None sets no limits.
        seed: The seed of the fuzzy model, if `model` is not given.
        date_format: How an index of text or numbers writes the time, such as "%d/%m/%Y". By default it
            is found, and two formats that fit equally well are an error.
        freq: The step of the dates, as pandas writes it, such as "B" or "2W". "none" takes the values
            as evenly spaced. By default it is found.
        skip_undated: Whether to leave out values whose time cannot be read. Otherwise they are an error.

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
    if lags is not None:
        lags = [checks.whole("lags", lag, 1) for lag in checks.listed("lags", lags, MAX_LAGS)]
    for name, given in (("date_format", date_format), ("freq", freq)):
        if not isinstance(given, str | None):
            raise TypeError(f"{name}={given!r}: give text, or leave it out.")
    series, skip = _as_series(series), checks.flag("skip_undated", skip_undated)
    _check_count(series)
    dated = timeline.of_index(
        series, Wanted(date_format=date_format, freq=freq, skip_undated=skip), notes
    )
    spaced, spacing, time = calendar.evenly_spaced(dated, freq, notes)
    _check_count(spaced)
    values = spaced.to_numpy(float)[int(spaced.notna().argmax()) :]
    if season is None:
        season = spacing.season if spacing and 1 < spacing.season <= len(values) / 2 else 0
        season = season or recipes.season_of(recipes.filled(values[-MOST_VALUES:]))
    # Values that are missing at the end are forecast too.
    late = int(np.isfinite(values[::-1]).argmax())
    season = checks.whole("season", season, 1, max(1, len(values) - late - 1))
    if missing := int(np.isnan(values).sum()):
        notes.append(
            f"{missing} of {len(values)} values are missing. They are estimated, and not scored."
        )
    if validation is not None:
        checks.within("validation", validation, 0, 0.9)
    low, high = map(float, limiting.resolved(limits, values))
    least = max(2 * season, 2 * max(lags or [0]))
    backtest = Backtest(
        values[: len(values) - late], season, steps + late, least, validation, (low, high)
    )
    estimator = FLFSRegressor(random_state=seed) if model is None else model
    if lags is None:
        tried, future, method, fitted = _chosen(backtest, estimator, model is not None, spaced.name)
    else:
        recipe = Recipe(tuple(sorted(set(lags))))
        tried, future, fitted = _by_rules(backtest, recipe, estimator, spaced.name, np.inf)
        method = f"fuzzy rules on {recipe}"
    lower, upper = _interval(backtest, tried, future := future.clip(low, high), level)
    if backtest.held < FEWEST_TO_CHOOSE:
        notes.append(
            f"Only {backtest.held} of the values can be held out, which is too few to rely on for "
            "the method or the interval. The interval is a simple model's, and allows for its uncertainty."
        )
    if isinstance(limits, str) and (lower.min() <= low or upper.max() >= high):
        notes += limiting.note("The series", low, high)
    frame = pd.DataFrame({"step": range(1, steps + 1)})
    if spacing and spacing.after:
        frame["date"] = spacing.after(steps)
    frame = frame.assign(forecast=future[late:], lower=lower[late:], upper=upper[late:])
    if spacing and isinstance(dated.index, pd.PeriodIndex) and not freq:
        frame["period"] = frame["date"].dt.to_period(dated.index.freqstr)
    errors = {"model": tried.error, "naive": backtest.of(recipes.repeating(1).forecast).error}
    if season > 1:
        errors["seasonal naive"] = backtest.of(recipes.repeating(season).forecast).error
    return Forecast(frame, errors, season, method, fitted, spaced, backtest.horizon, notes, time)


def _interval(
    backtest: Backtest, tried: Tried, future: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Span the interval of the held-out errors, that of the simple model, or both."""
    ends = [future]
    if backtest.held >= FEWEST_TO_CHOOSE:
        ends += backtest.interval(tried, future, level)
    if backtest.held < _FEWEST_TO_SIZE:
        ends += structural.estimate(backtest.values, backtest.season, len(future), level)[1:]
    return np.min(ends, axis=0).clip(*backtest.limits), np.max(ends, axis=0).clip(*backtest.limits)


def _chosen(
    backtest: Backtest, estimator: FuzzyRegressor, insist: bool, name: object
) -> tuple[Tried, np.ndarray, str, FuzzyRegressor | None]:
    """Blend smoothing, the best linear recipes and the naive forecast, unless rules clearly beat that."""
    candidates = backtest.usable(recipes.candidates(backtest.season, backtest.positive))
    tried = ((each, backtest.of(each.forecast)) for each in candidates)
    ranked = dict(sorted(tried, key=lambda pair: pair[1].error))
    blend, shortest = Blend(backtest, ranked), len(backtest.beginnings[0])
    # Differences would hide the level, on which the rules of a series with no season may depend.
    usable = [each for each in ranked if each.lags]
    level = [each for each in usable if not each.differences and backtest.season == 1]
    for recipe in (level if level and not insist else usable)[:1]:
        if insist or shortest - recipe.fewest_values >= _FEWEST_PATTERNS:
            bar = np.inf if insist else _WORTHWHILE * blend.tried.error
            ruled, future, fitted = _by_rules(backtest, recipe, estimator, name, bar)
            if fitted is not None:
                return ruled, future, f"fuzzy rules on {recipe}", fitted
    return blend.tried, blend.forecast(), str(blend), None


def _by_rules(
    backtest: Backtest, recipe: Recipe, estimator: FuzzyRegressor, name: object, bar: float
) -> tuple[Tried, np.ndarray, FuzzyRegressor | None]:
    """Score an estimator that saw only the first origin's past. If it passes a bar, fit it to all."""
    as_given = recipe == Recipe(recipe.lags)
    label = str(name or "value") if as_given else f"transformed {name or 'value'}"

    def ready(count: int) -> np.ndarray:
        return backtest.values[:count] if as_given else backtest.filled(backtest.values[:count])

    def fitted(count: int) -> FuzzyRegressor:
        x, y = lag_table(pd.Series(recipe.prepared(ready(count)).values, name=label), recipe.lags)
        if len(x) < 2:
            raise ValueError(f"lags={list(recipe.lags)} leave {len(x)} patterns. Use shorter ones.")
        own = clone(estimator)
        own.limits = backtest.limits if as_given else None
        return own.fit(x, y)

    lag_table(pd.Series(backtest.values), recipe.lags)  # lags that are too long fail at once
    early = fitted(backtest.origins[0]).model_.predict
    tried = backtest.scored(
        [recipe.forecast(ready(k), backtest.horizon, early) for k in backtest.origins]
    )
    if tried.error > bar:
        return tried, np.zeros(0), None
    model = fitted(len(backtest.values))
    return (
        tried,
        recipe.forecast(ready(len(backtest.values)), backtest.steps, model.model_.predict),
        model,
    )


def _check_count(series: pd.Series) -> None:
    if (known := int(series.notna().sum())) < _FEWEST_VALUES:
        raise ValueError(f"The series has only {known} values. Give at least {_FEWEST_VALUES}.")


def _as_series(given: ArrayLike | pd.Series) -> pd.Series:
    if np.ndim(given) != 1:
        raise ValueError(f"series has shape {np.shape(given)}: give one column of numbers.")
    given = checks.with_gaps("series", given)
    series = given if isinstance(given, pd.Series) else pd.Series(np.asarray(given))
    return series.astype(float).replace([np.inf, -np.inf], np.nan)
