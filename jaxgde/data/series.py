"""Chaotic series, and the lagged patterns that a forecaster learns from."""

from collections.abc import Sequence
from typing import Any

import numpy as np

_STEPS_PER_UNIT = 10


def logistic_map(length: int, start: float = 0.001, rate: float = 3.8) -> np.ndarray:
    """Return x(k + 1) = rate x(k) (1 - x(k))."""
    values = np.full(length, start, float)
    for k in range(1, length):
        values[k] = rate * values[k - 1] * (1 - values[k - 1])
    return values


def mackey_glass(length: int, tau: int = 17, start: float = 1.2) -> np.ndarray:
    """Return the Mackey-Glass series at t = 0, 1, ..., with x = 0 before t = 0.

    It is integrated by Runge-Kutta steps of 0.1, with the delayed value interpolated linearly.
    """
    if tau < 1:
        raise ValueError(f"tau={tau}: use a delay of at least 1.")
    delay, h = round(tau * _STEPS_PER_UNIT), 1 / _STEPS_PER_UNIT
    x = [start]
    for k in range((length - 1) * _STEPS_PER_UNIT):
        before, after = (x[k - delay], x[k - delay + 1]) if k >= delay else (0.0, 0.0)
        early, middle, late = (0.2 * v / (1 + v**10) for v in (before, (before + after) / 2, after))
        k1 = early - 0.1 * x[k]
        k2 = middle - 0.1 * (x[k] + h * k1 / 2)
        k3 = middle - 0.1 * (x[k] + h * k2 / 2)
        k4 = late - 0.1 * (x[k] + h * k3)
        x.append(x[k] + h * (k1 + 2 * k2 + 2 * k3 + k4) / 6)
    return np.array(x[::_STEPS_PER_UNIT])


def lagged(series: Any, lags: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return inputs with a column x(t - lag) for each lag, and the targets x(t)."""
    values = np.asarray(series, float)
    if not len(lags) or min(lags) < 1 or max(lags) >= len(values):
        raise ValueError(f"lags={list(lags)}: use numbers from 1 to {len(values) - 1}.")
    times = np.arange(max(lags), len(values))
    return values[times[:, None] - np.asarray(lags)[None]], values[times]
