"""Exponential smoothing, whose level and trend follow the latest values more than the early ones."""

import dataclasses
import itertools
from collections.abc import Iterator

import numpy as np

from jaxgde.fuzzy.series.recipes import Recipe

_MOST_VALUES = 400
_LEVEL_GAINS = (0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.55, 0.7, 0.85, 1.0)
# For each kind of trend, its gains as shares of the level's, and the shares that a step keeps of it.
_TRENDS = {
    "theta": ((0.0,), (0.0,)),
    "damped": ((0.0, 0.05, 0.15, 0.4, 1.0), (0.8, 0.9, 0.98)),
    "linear": ((0.0, 0.02, 0.05, 0.15, 0.4), (1.0,)),
}
_WORDS = {"theta": "half the overall trend", "damped": "a damped trend", "linear": "a linear trend"}


@dataclasses.dataclass(frozen=True)
class Smoothing:
    """A forecast by smoothing, with gains that are fitted to the errors one step ahead.

    Attributes:
        trend: "damped" flattens with each step ahead, and "linear" does not. "theta" adds half the
            slope of a line through all values to a smoothed level, as the theta method does.
        transform: The logarithm and seasonal profile to take first.
    """

    trend: str
    transform: Recipe

    def __str__(self) -> str:
        return f"smoothing with {_WORDS[self.trend]}"

    @property
    def fewest_values(self) -> int:
        """The length of a series that it can learn from."""
        return max(3, self.transform.fewest_values)

    def forecast(self, series: np.ndarray, steps: int) -> np.ndarray:
        """Continue a series."""
        values, restore = self.transform.prepared(series)
        values, grid = values[-_MOST_VALUES:], itertools.product(_LEVEL_GAINS, *_TRENDS[self.trend])
        gain, share, kept = np.array(list(grid)).T
        level, trend, squares = _filtered(values, gain, gain * share, kept)
        # Short series cannot tell their gains, so all are averaged by their likelihood.
        weights = (max(squares.min(), 1e-300) / np.maximum(squares, 1e-300)) ** (len(values) / 2)
        ahead = np.arange(1, steps + 1)[:, None]
        paths = level + trend * np.cumsum(kept**ahead, axis=0)
        if self.trend == "theta":
            lag = (1 - (1 - gain) ** len(values)) / gain
            paths = paths + _slope(values) / 2 * (ahead - 1 + lag)
        return restore(paths @ weights / weights.sum())


def smoothings(season: int, positive: bool) -> Iterator[Smoothing]:
    """List the kinds of smoothing to try."""
    for trend, log in itertools.product(_TRENDS, [False, True][: 1 + positive]):
        yield Smoothing(trend, Recipe(log=log, profile=season * (season > 1)))


def _filtered(
    values: np.ndarray, gain: np.ndarray, trend_gain: np.ndarray, kept: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the last level and trend, and the sum of squared errors, for each set of gains.

    All of them are linear in the first level and trend. So the recursion runs on the values and on a
    unit of each of those, and least squares then chooses how much of the two units to add.
    """
    level, trend = np.zeros((2, 3, len(gain)))
    level[0], level[1], trend[2], errors = values[0], 1, 1, np.empty((len(values), *level.shape))
    for time, seen in enumerate(np.outer(values, [1, 0, 0])[:, :, None]):
        trend = kept * trend
        errors[time] = error = seen - level - trend
        level, trend = level + trend + gain * error, trend + trend_gain * error
    products = np.einsum("tig,tjg->gij", errors, errors)
    start = np.linalg.solve(products[:, 1:, 1:] + 1e-12 * np.eye(2), -products[:, 1:, :1])
    parts = np.vstack([np.ones(len(gain)), start[:, :, 0].T])
    squares = np.sum(np.sum(errors * parts, axis=1) ** 2, axis=0)
    return np.sum(level * parts, axis=0), np.sum(trend * parts, axis=0), squares


def _slope(values: np.ndarray) -> float:
    times = np.arange(len(values)) - (len(values) - 1) / 2
    return times @ (values - values.mean()) / (times @ times)
