"""The limits within which predictions of a target or a series stay."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

#: "auto", None, or a (low, high) pair in which None is no limit.
Limits: TypeAlias = str | Sequence[float | None] | None


def resolved(limits: Limits, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the greatest prediction for each column of some values."""
    least, most = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    if isinstance(limits, str) and limits == "auto":
        return np.where(least >= 0, 0, -np.inf), np.where((least >= 0) & (most <= 1), 1, np.inf)
    try:
        low, high = (None, None) if limits is None or isinstance(limits, str) else limits
        ends = -np.inf if low is None else float(low), np.inf if high is None else float(high)
    except (TypeError, ValueError):
        ends = np.nan, np.nan
    if isinstance(limits, str) or not ends[0] < ends[1]:
        raise ValueError(
            f'limits={limits!r}: give "auto", None, or a low and a higher limit, such as (0, None).'
        )
    return np.full(np.shape(least), ends[0]), np.full(np.shape(least), ends[1])


def words(low: float, high: float) -> str:
    """Say where values stay."""
    if np.isfinite(low) and np.isfinite(high):
        return f"between {low:.12g} and {high:.12g}"
    return f"at or above {low:.12g}" if np.isfinite(low) else f"at or below {high:.12g}"


def note(name: str, low: float, high: float) -> list[str]:
    """Tell the user of limits that were assumed."""
    if np.isinf(low):
        return []
    past = "never left 0 to 1" if np.isfinite(high) else "was never negative"
    return [
        f"{name} {past}, so its predictions stay {words(low, high)}. To lift that, give "
        "--limits none, or limits=None in Python."
    ]
