"""Steps that move points onto constraints without derivatives, in NumPy (Broyden 1965).

A point's Jacobian is taken once by finite differences, and corrected by each step that it makes.
"""

from collections.abc import Callable

import numpy as np

from jaxgde.core.space import Space

_STEPS = 8


def moved(
    constraints: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    values: np.ndarray,
    limits: tuple[np.ndarray, np.ndarray],
    space: Space,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the least violating point seen from each row of `x`, and the constraints' values there."""
    free = np.flatnonzero(space.continuous)
    lower, upper = np.asarray(space.floor)[free], np.asarray(space.ceiling)[free]
    (low, high), span = limits, np.array([space.typical_units(each)[free] for each in x])
    jacobian = _differences(constraints, x, values, free, span, upper)
    x, values, best, at_best = x.copy(), values.copy(), x.copy(), values.copy()
    held, going = np.zeros(values.shape, bool), np.arange(len(x))

    def violation(values: np.ndarray) -> np.ndarray:
        return np.abs(np.clip(values, low, high) - values).sum(axis=1)

    for _ in range(_STEPS):
        going = going[
            np.isfinite(jacobian[going]).all(axis=(1, 2)) & (violation(values[going]) > 0)
        ]
        if not len(going):
            break
        here, now, slopes = x[going][:, free], values[going], jacobian[going]
        # Aim a little inside, and keep to the limits that were crossed before.
        gaps = np.clip(now, low, high) - now
        held[going] |= gaps != 0
        margin = np.minimum(0.05 * np.abs(gaps), (high - low) / 2)
        gaps = np.clip(now, low + margin, high - margin) - now
        step = _least_step(slopes * held[going][..., None], gaps, here <= lower, here >= upper)
        x[np.ix_(going, free)] = np.clip(here + span[going] * step, lower, upper)
        values[going], step = constraints(x[going]), (x[going][:, free] - here) / span[going]
        surprise = values[going] - now - np.einsum("nmd,nd->nm", slopes, step)
        jacobian[going] += surprise[..., None] * (step / np.sum(step**2, axis=1)[:, None])[:, None]
        better = going[violation(values[going]) < violation(at_best[going])]
        best[better], at_best[better] = x[better], values[better]
    return best, at_best


def _differences(
    constraints: Callable[[np.ndarray], np.ndarray],
    x: np.ndarray,
    values: np.ndarray,
    free: np.ndarray,
    span: np.ndarray,
    upper: np.ndarray,
) -> np.ndarray:
    """Return each point's Jacobian, in units of `span`. Its steps stay inside the box."""
    # Long enough for a simulator that prints few digits.
    length = max(1e-5, np.finfo(x.dtype).eps ** 0.5) * span
    here, places = x[:, free], np.arange(len(free))
    nearby = np.repeat(x[:, None], len(free), axis=1)
    nearby[:, places, free] = np.where(here + length <= upper, here + length, here - length)
    changes = constraints(nearby.reshape(-1, x.shape[1])).reshape(len(x), len(free), -1)
    steps = (nearby[:, places, free] - here) / span
    return ((changes - values[:, None]) / steps[..., None]).transpose(0, 2, 1)


def _least_step(
    jacobian: np.ndarray, gaps: np.ndarray, at_lower: np.ndarray, at_upper: np.ndarray
) -> np.ndarray:
    norms = np.linalg.norm(jacobian, axis=2)
    scale = np.where(norms > 0, 1 / norms, 0)
    jacobian, gaps = jacobian * scale[..., None], np.where(norms > 0, gaps * scale, 0)
    # A variable that presses against its bound takes no part.
    push = np.einsum("nm,nmd->nd", gaps, jacobian)
    jacobian = jacobian * ~((at_lower & (push < 0)) | (at_upper & (push > 0)))[:, None]
    return np.einsum("ndm,nm->nd", np.linalg.pinv(jacobian, 1e-8), gaps)
