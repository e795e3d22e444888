"""Families of noisy curves, whose parameters are drawn from the box that a fit is given."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Family(NamedTuple):
    formula: Callable[..., Any]  # of an array module, the inputs and the parameters
    x: np.ndarray
    box: list[tuple[float, float]]
    noise: float
    tuned: bool  # whether curve_fit's rules were chosen on it

    @property
    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return tuple(np.array(self.box, float).T)

    def model(self, xp: Any) -> Callable[..., Any]:
        return lambda x, *parameters: self.formula(xp, x, *parameters)

    def drawn(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Return so many true parameters, and their noisy curves."""
        generator = np.random.default_rng(seed)
        true = generator.uniform(*self.bounds, (count, len(self.box)))
        curves = self.formula(np, self.x, *true.T[:, :, None])
        curves += self.noise * generator.standard_normal(curves.shape)
        return true, curves


def decays(xp, t, a, fast, b, slow):
    return a * xp.exp(-fast * t) + b * xp.exp(-slow * t)


def damped_sine(xp, t, size, damping, cycles, phase, offset):
    return size * xp.exp(-damping * t) * xp.sin(2 * np.pi * cycles * t + phase) + offset


def gaussians(xp, x, *p):
    peaks = (p[k] * xp.exp(-0.5 * ((x - p[k + 1]) / p[k + 2]) ** 2) for k in range(1, len(p), 3))
    return p[0] + sum(peaks)


def dose_response(xp, dose, bottom, top, middle, slope):
    return bottom + (top - bottom) / (1 + xp.exp(-slope * (dose - middle)))


def lorentzians(xp, x, level, tilt, a, first, b, second, width):
    dips = a / (1 + ((x - first) / width) ** 2) + b / (1 + ((x - second) / width) ** 2)
    return level + tilt * x - dips


def beats(xp, t, a, first, b, second):
    return a * xp.cos(2 * np.pi * first * t) + b * xp.cos(2 * np.pi * second * t)


def chirp(xp, t, size, cycles, sweep, phase):
    return size * xp.sin(2 * np.pi * (cycles + sweep * t) * t + phase)


def absorption(xp, t, size, uptake, clearance, lag):
    since = xp.maximum(t - lag, 0)
    return size * (xp.exp(-clearance * since) - xp.exp(-uptake * since))


def two_steps(xp, x, base, a, first, b, second, width):
    return base + a * xp.tanh((x - first) / width) + b * xp.tanh((x - second) / width)


def spot(xp, grid, size, row, column, width, background):
    squares = (grid[0] - row) ** 2 + (grid[1] - column) ** 2
    return background + size * xp.exp(-0.5 * squares / width**2)


def recovery(xp, t, size, factor, time):
    return xp.abs(size * (1 - factor * xp.exp(-t / time)))


def orbit(xp, t, a, b, period, level):
    return level + a * xp.sin(2 * np.pi * t / period) + b * xp.cos(2 * np.pi * t / period)


def edge_and_peak(xp, x, step, edge, height, centre, width):
    return step * xp.arctan(40 * (x - edge)) + height / (1 + ((x - centre) / width) ** 2)


def line(count: int, end: float = 1) -> np.ndarray:
    return np.linspace(0, end, count)


PHASE, PEAK = (-np.pi, np.pi), [(0.3, 2), (0.05, 0.95), (0.01, 0.05)]
FAMILIES = {
    "two decays": Family(
        decays, np.geomspace(5, 1000, 16), [(0.1, 1), (0.005, 0.2), (0.1, 1), (1e-4, 0.004)], 0.01, True
    ),
    "damped sine": Family(
        damped_sine, line(64), [(0.5, 2), (0, 3), (1, 24), PHASE, (-1, 1)], 0.1, True
    ),
    "two peaks": Family(gaussians, line(100), [(-0.5, 0.5), *PEAK * 2], 0.05, True),
    "three peaks": Family(gaussians, line(150), [(-0.5, 0.5), *PEAK * 3], 0.05, True),
    "dose response": Family(
        dose_response, line(12, 10), [(0, 20), (50, 150), (1, 9), (0.3, 5)], 4, True
    ),
    "two dips": Family(
        lorentzians,
        line(80),
        [(0.9, 1.1), (-0.1, 0.1), *[(0.05, 0.3), (0.1, 0.9)] * 2, (0.01, 0.05)],
        0.01,
        False,
    ),
    "two tones": Family(beats, line(80), [(0.3, 2), (1, 30)] * 2, 0.2, False),
    "chirp": Family(chirp, line(100), [(0.5, 2), (1, 15), (0, 10), PHASE], 0.3, True),
    "absorption": Family(
        absorption, np.geomspace(0.25, 24, 14), [(1, 20), (0.6, 5), (0.02, 0.5), (0, 1.5)], 0.1, False
    ),
    "two steps": Family(
        two_steps, line(60), [(-1, 1), *[(-1, 1), (0.1, 0.9)] * 2, (0.005, 0.1)], 0.05, False
    ),
    "spot": Family(
        spot,
        np.indices((11, 11), float).reshape(2, -1),
        [(20, 200), (1, 9), (1, 9), (0.6, 2), (0, 50)],
        5,
        False,
    ),
    "recovery": Family(
        recovery, np.geomspace(50, 4000, 10), [(0.5, 2), (1.5, 2), (100, 2500)], 0.02, False
    ),
    "orbit": Family(
        orbit,
        np.sort(np.random.default_rng(0).uniform(0, 100, 40)),
        [(-1, 1), (-1, 1), (3, 60), (-1, 1)],
        0.15,
        False,
    ),
    "edge and peak": Family(
        edge_and_peak, line(120), [(0.1, 1), (0.1, 0.9), (0.3, 2), (0.05, 0.95), (0.005, 0.05)], 0.05, False
    ),
}  # fmt: skip
