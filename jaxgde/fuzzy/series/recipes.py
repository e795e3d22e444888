"""Ways to turn a series into lagged patterns and back, and their errors from rolling origins."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxgde.data.series import lagged

#: Predicts one value for each row of lags.
Predictor = Callable[[np.ndarray], np.ndarray]

_RIDGE = 2.0  # in rows
_SEASON_DECAY = 0.75  # the weight of each earlier season in a seasonal profile


class Prepared(NamedTuple):
    """A series that is ready for its lags, and the way from its continuation to a forecast."""

    values: np.ndarray
    restore: Callable[[np.ndarray], np.ndarray]


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How a series is transformed, and which past values predict the next.

    Attributes:
        lags: The past steps of the transformed series.
        log: Whether to take logarithms.
        profile: The season whose recent average shape is taken out; 0 for none.
        differences: The distances over which changes are taken, in turn.
        constant: Whether the linear model has one. After a difference it is a drift.
    """

    lags: tuple[int, ...] = ()
    log: bool = False
    profile: int = 0
    differences: tuple[int, ...] = ()
    constant: bool = True

    def __str__(self) -> str:
        parts = ["logarithms"] * self.log + [f"a profile of {self.profile} steps"] * (
            self.profile > 0
        )
        parts += [f"changes over {distance}" for distance in self.differences]
        parts += ["a drift"] * (self.constant and bool(self.differences))
        return ", ".join([*parts, f"lags {' '.join(map(str, self.lags)) or 'none'}"])

    @property
    def fewest_values(self) -> int:
        """The length of a series that it can learn from."""
        patterns = 3 * len(self.lags) + 3 * self.constant
        reach = sum(self.differences) + max(self.lags, default=0)
        return max(reach + patterns, 2 * self.profile, 1)

    def prepared(self, series: np.ndarray) -> Prepared:
        """Transform a series."""
        values, count = np.log(series) if self.log else series, len(series)
        shape = _profile(values, self.profile) if self.profile else np.zeros(1)
        levels = [values - shape[np.arange(count) % len(shape)]]
        for distance in self.differences:
            levels.append(levels[-1][distance:] - levels[-1][:-distance])

        def restore(future: np.ndarray) -> np.ndarray:
            steps = len(future)
            for distance, past in zip(self.differences[::-1], levels[-2::-1], strict=True):
                rows = np.r_[past[-distance:], future, np.zeros(-steps % distance)]
                future = rows.reshape(-1, distance).cumsum(axis=0)[1:].ravel()[:steps]
            future = future + shape[(count + np.arange(steps)) % len(shape)]
            return np.exp(future.clip(max=700)) if self.log else future

        return Prepared(levels[-1], restore)

    def linear(self, values: np.ndarray) -> Predictor:
        """Fit one linear rule to a prepared series, shrunk so that it cannot explode."""
        level = values.mean() if self.constant else 0.0
        if not self.lags:
            return lambda rows: np.full(len(rows), level)
        x, y = lagged(values - level, self.lags)
        gram, moments = x.T @ x, x.T @ y
        rough = np.linalg.lstsq(gram, moments)[0]
        noise = np.mean((y - x @ rough) ** 2) + 1e-14 * np.mean(y**2) + 1e-300
        weights = np.linalg.lstsq(gram + _RIDGE * noise * np.eye(len(gram)), moments)[0]
        # A continuation stays within the range so far, widened by its own size.
        low, high = values.min() - np.ptp(values), values.max() + np.ptp(values)
        return lambda rows: np.clip(level + (rows - level) @ weights, low, high)

    def forecast(
        self, series: np.ndarray, steps: int, rules: Predictor | None = None
    ) -> np.ndarray:
        """Continue a series, feeding each prediction back in. Gaps near its end are predicted too."""
        known, restore = self.prepared(series)
        predict, lags = rules or self.linear(known), np.array(self.lags, int)
        values, reach = np.r_[known, np.full(steps, np.nan)], max(self.lags, default=0)
        values[:reach] = filled(known)[:reach]
        gaps = reach + np.flatnonzero(np.isnan(values[reach:]))
        for time in gaps:
            values[time] = predict(values[time - lags][None])[0]
        return restore(values[-steps:])


def candidates(season: int, positive: bool) -> Iterator[Recipe]:
    """List the recipes to try, simple ones first."""
    short = [(), (1,), (1, 2), (1, 2, 3), tuple(range(1, 6)), tuple(range(1, 10))]
    yearly = [(season,), (1, season, season + 1), (1, 2, season, season + 1, 2 * season)]
    ways: list[tuple[int, tuple[int, ...]]] = [(0, ()), (0, (1,))]
    if season > 1:
        ways += [(season, ()), (season, (1,)), (0, (season,)), (0, (season, 1))]
        short = [*short[:4], short[-1], *(tuple(sorted(set(each))) for each in yearly)]
    for lags, (profile, differences), log in itertools.product(short, ways, [False, True]):
        constants = (
            [True] if not differences else [False] if len(differences) > 1 else [False, True]
        )
        if positive or not log:
            yield from (Recipe(lags, log, profile, differences, each) for each in constants)


def repeating(season: int) -> Recipe:
    """Return the naive forecast, which repeats the last so many values."""
    return Recipe(differences=(season,), constant=False)


def origins(count: int, horizon: int, least: int, share: float | None) -> np.ndarray:
    """Return up to 24 lengths of a series' beginning from which to forecast its later values."""
    held = min(count // 2, 6 * max(horizon, 8)) if share is None else round(share * count)
    first = min(max(least, count - held), count - 1)
    last = max(first, count - max(1, min(horizon, count - first) // 2))
    return np.unique(np.linspace(first, last, 24).round().astype(int))


def actual(series: np.ndarray, starts: np.ndarray, horizon: int) -> np.ndarray:
    """Return the values (origins, horizon) that follow each origin; NaN where there are none."""
    return np.r_[series, np.full(horizon, np.nan)][starts[:, None] + np.arange(horizon)[None]]


def filled(series: np.ndarray, season: int = 1) -> np.ndarray:
    """Fill gaps by straight lines, around the seasonal profile if there is one."""
    known, times = np.isfinite(series), np.arange(len(series))
    if known.all():
        return series
    values = np.interp(times, times[known], series[known])
    for _ in range(4 if 1 < season <= len(series) // 2 else 0):
        shape = _profile(values, season)[times % season]
        values = shape + np.interp(times, times[known], (series - shape)[known])
    return values


def season_of(series: np.ndarray) -> int:
    """Return the lag of the first clear peak in the autocorrelation, without the trend; or 1."""
    count = len(series)
    best = 0.0, 1
    times = np.linspace(-1, 1, count)
    levels = series - np.polyval(np.polyfit(times, series, min(2, count - 1)), times)
    for values in (np.diff(series) - np.diff(series).mean(), levels):
        power = np.fft.irfft(np.abs(np.fft.rfft(values, 2 * len(values))) ** 2)
        found = power[: min(count // 3, 400) + 2] / max(power[0], 1e-300)
        rise = found - np.minimum.accumulate(found)
        peaks = [
            lag
            for lag in range(2, len(found) - 1)
            if found[lag - 1] < found[lag] >= found[lag + 1]
            and min(found[lag], rise[lag]) > max(0.3, 3 / count**0.5)
        ]
        if peaks:
            lag = next(lag for lag in peaks if found[lag] >= 0.9 * found[peaks].max())
            best = max(best, (found[lag], lag))
    return best[1]


def _profile(values: np.ndarray, season: int) -> np.ndarray:
    """Return each place's mean distance from the moving average, recent seasons counting more."""
    window = np.convolve(np.ones(season), [0.5, 0.5] if season % 2 == 0 else [1.0]) / season
    trend = np.convolve(values, window, "valid")
    times = len(window) // 2 + np.arange(len(trend))
    weights = _SEASON_DECAY ** ((times[-1] - times) / season)
    totals = np.bincount(times % season, weights * (values[times] - trend), season)
    shape = totals / np.maximum(np.bincount(times % season, weights, season), 1e-300)
    return shape - shape.mean()
