"""Which figures cannot be told apart, because their arithmetic or their printing rounded them."""

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

# A computed value may be off by so many times its precision.
_ULPS = 4


def resolution(values: ArrayLike, dtype: DTypeLike = np.float64) -> np.ndarray:
    """Return how far some computed values may be off. Those that are not finite are exact."""
    sizes = np.abs(np.asarray(values, float))
    return np.where(np.isfinite(sizes), _ULPS * float(np.finfo(dtype).eps) * sizes, 0)


def merged(values: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Make values equal if they are within their slack of each other, or linked by such values."""
    order = np.argsort(values, kind="stable")
    ordered, reach = values[order], slack[order]
    begins = np.append(True, ordered[1:] - reach[1:] > ordered[:-1] + reach[:-1])[: len(values)]
    found = np.empty_like(values)
    found[order] = ordered[begins][np.cumsum(begins) - 1]
    return found


def as_printed(values: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    """Replace each value that a printed one stands for by that one. `rounding` is 0 for the others."""
    found, printed = values.copy(), rounding > resolution(values)
    for half, figure in np.unique(np.column_stack([rounding, values])[printed], axis=0):
        found[(np.abs(values - figure) <= half) & (rounding < half)] = figure
    return found


def gaps(ours: np.ndarray, theirs: np.ndarray, slack: np.ndarray | float) -> np.ndarray:
    """Return by how much theirs are higher: 0 if that is within the slack and their resolution."""
    with np.errstate(invalid="ignore"):
        found = np.where(ours == theirs, 0, theirs - ours)
    return np.where(np.abs(found) <= slack + resolution(ours) + resolution(theirs), 0, found)
