"""Weighted rows: their one canonical form, and a sample that stands for them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxgde.core import checks

_MOST_SAMPLED = 2000


class Sample(NamedTuple):
    """Rows of equal weight, out of `total` distinct ones. Those that were not `complete` are filled in."""

    x: np.ndarray
    y: np.ndarray
    total: int
    complete: np.ndarray


def check_weights(sample_weight: ArrayLike | None, rows: int) -> np.ndarray:
    """Return a weight for each row."""
    checks.real("sample_weight", sample_weight)
    weights = np.asarray(1 if sample_weight is None else sample_weight, float)
    weights = np.full(rows, weights) if weights.ndim == 0 else weights
    if weights.shape != (rows,):
        raise ValueError(
            f"sample_weight has shape {weights.shape}: give {rows} numbers, one a row."
        )
    for row in np.flatnonzero(~(np.isfinite(weights) & (weights >= 0)))[:1]:
        raise ValueError(f"sample_weight[{row}] is {weights[row]}: give zero or a positive number.")
    if not weights.any():
        raise ValueError("Every sample_weight is zero: give at least one row a positive weight.")
    return weights


def merged(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sort rows and join equal ones, so that a weight of two is the same as a row given twice."""
    table = np.column_stack([x, y])[weights > 0]
    distinct, places = np.unique(np.nan_to_num(table, nan=np.inf), axis=0, return_inverse=True)
    distinct[np.isinf(distinct)] = np.nan
    totals = np.bincount(places.ravel(), weights[weights > 0])
    x, targets = np.hsplit(distinct, [x.shape[1]])
    return x, targets.reshape(-1, *y.shape[1:]), totals / totals.mean()


def evenly(weights: np.ndarray, most: int = _MOST_SAMPLED) -> np.ndarray:
    """Return rows in proportion to their weights; all of them, once each, if that is possible."""
    copies = weights / weights[weights > 0].min()
    if copies.sum() <= most and np.allclose(copies, copies.round()):
        return np.repeat(np.arange(len(weights)), copies.round().astype(int))
    return np.searchsorted(np.cumsum(weights), (np.arange(most) + 0.5) / most * weights.sum())


def check_data(x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return inputs and targets as finite float64 arrays."""
    x, y = np.asarray(checks.with_gaps("x", x), float), np.asarray(checks.with_gaps("y", y), float)
    if x.ndim != 2 or y.ndim not in (1, 2) or len(x) != len(y) or not x.size or not y.size:
        raise ValueError(
            f"x and y have shapes {x.shape} and {y.shape}: give (rows, inputs), and (rows,) or "
            "(rows, outputs)."
        )
    for name, values in (("x", x), ("y", y)):
        for place in np.argwhere(~np.isfinite(values))[:1]:
            raise ValueError(
                f"{name}{place.tolist()} is not finite, or is masked. Drop that row, or fill it in."
            )
    return x, y
