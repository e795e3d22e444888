"""Forecasts of a series that is too short to try methods on: a level, a trend and a season, with noise.

How large each part is cannot be told from so few values. So every mixture of some sizes is fitted by
generalised least squares and weighted by its likelihood, and the interval holds the doubt about the
estimates, about the noise's size, and about the mixture.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats

# Variances, in that of the noise: of a step of the level and of a passing slope, and of the overall slope
# and the season's values. The largest stand for no limit.
_WALKS, _BENDS = (0, 0.1, 1, 30), (0, 0.15, 100)
_SLOPES = (0, 0.03, 1, 1e12)
# A season also has a power, with which its faster waves' variances fall: it is rough or smooth.
_SEASONS = ((0, 0), (1, 0), (10, 0), (1e12, 0), (3, 4), (50, 4))
_KEPT = 0.85  # of that slope, in each step
_LEAST_VALUES, _MOST_VALUES = 60, 400


class _Fit(NamedTuple):
    likelihood: float  # its logarithm
    mean: np.ndarray
    variance: np.ndarray


def estimate(series: np.ndarray, season: int, steps: int, level: float) -> list[np.ndarray]:
    """Return forecasts, and their lower and upper ends. Logarithms are tried too. A series may have gaps."""
    count = min(max(_LEAST_VALUES, 3 * season), _MOST_VALUES)
    times = np.flatnonzero(np.isfinite(series))[-count:]
    values, ahead = series[times], len(series) + np.arange(steps) - times[0]
    if not np.ptp(values):
        return list(np.full((3, steps), values[0]))
    likelihoods, found = [], []
    for logs in (False, True)[: 1 + (values.min() > 0)]:
        own = np.log(values) if logs else values
        unit = np.ptp(own)
        fits = _fits((own - own[0]) / unit, times - times[0], ahead, season)
        likelihood, means, variances = map(np.array, zip(*fits, strict=True))
        weights = special.softmax(likelihood)
        mean = weights @ means
        spread = np.sqrt(weights @ (variances + (means - mean) ** 2))
        reach = stats.t.ppf(0.5 + level / 2, max(len(times) - 2, 1)) * spread
        ends = own[0] + unit * np.array([mean, mean - reach, mean + reach])
        found.append(np.exp(ends.clip(max=700)) if logs else ends)
        stretch = (len(own) - 1) * (np.log(unit) + logs * own.mean())
        likelihoods.append(special.logsumexp(likelihood) - stretch)
    return list(np.tensordot(special.softmax(likelihoods), found, 1))


def _fits(values: np.ndarray, times: np.ndarray, ahead: np.ndarray, season: int) -> Iterator[_Fit]:
    waves, is_sine = np.divmod(np.arange(2, min(season, len(times)) + 1), 2)
    past, future = (
        np.c_[np.ones(len(t)), t, np.cos(2 * np.pi * (t[:, None] * waves / season - is_sine / 4))]
        for t in (times, ahead)
    )
    for walk, bend in itertools.product(_WALKS, _BENDS):
        lower = np.linalg.cholesky(np.eye(len(times)) + _wander(times[:, None], times, walk, bend))
        across = _wander(times[:, None], ahead, walk, bend)
        y, x, links = (
            linalg.solve_triangular(lower, a, lower=True) for a in (values, past, across)
        )
        left = 1 + _wander(ahead, ahead, walk, bend) - np.sum(links**2, axis=0)
        for slope, (size, power) in itertools.product(
            _SLOPES, _SEASONS[: None if season > 1 else 1]
        ):
            shares = 1 / waves**power
            scales = np.sqrt(np.r_[1, slope, 2 * size * shares / shares.sum()])
            q, r = np.linalg.qr(np.vstack([x * scales, np.eye(len(scales))[1:]]))
            parts = q[: len(y)].T @ y
            squares = np.sum((np.pad(y, (0, len(scales) - 1)) - q @ parts) ** 2)
            doubts = linalg.solve_triangular(r, ((future - links.T @ x) * scales).T, trans="T")
            volume = np.log(np.diag(lower)).sum() + np.log(np.abs(np.diag(r))).sum()
            yield _Fit(
                -volume - (len(y) - 1) / 2 * np.log(squares),
                links.T @ y + doubts.T @ parts,
                squares / (len(y) - 1) * (left + np.sum(doubts**2, axis=0)),
            )


def _wander(one: np.ndarray, other: np.ndarray, walk: float, bend: float) -> np.ndarray:
    """Return the covariance at two times of a random walk, and of a trend whose slope dies away."""

    def spread(steps: np.ndarray) -> np.ndarray:
        sums = steps * (1 - _KEPT**2) - 2 * _KEPT * (1 - _KEPT**steps)
        return walk * steps + bend * sums / (1 - _KEPT) ** 2

    return (spread(one) + spread(other) - spread(np.abs(one - other))) / 2
