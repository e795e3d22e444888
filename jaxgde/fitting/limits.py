"""The parameters' bounds and starts for some data sets, in the coordinates that are searched."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxgde.core.each import Each, map_marks
from jaxgde.core.types import PyTree
from jaxgde.fitting.model import Signature


class Limits(NamedTuple):
    """Those fields of a `Case`, and whether they are valid: one flag, or one for each data set."""

    fields: dict[str, PyTree]
    valid: np.ndarray


def limits_of(signature: Signature, given: Sequence[tuple[PyTree, ...]]) -> Limits:
    """Convert each parameter's low, high and start, which are numbers or `Each`."""
    free, log = signature.free, signature.log
    low, high, start = map(_table, zip(*given, strict=True))
    fixed, (low, high, start) = low[..., ~free], (each[..., free] for each in (low, high, start))
    valid = (low <= high) & (low < np.inf) & (high > -np.inf) & ~(log & (low <= 0))
    # Where a side is open and no start is given, it is SciPy's.
    below, above = np.isfinite(low), np.isfinite(high)
    usual = np.select([below & above, below, above], [np.nan, low + 1, high - 1], 1)
    start = np.where(np.isfinite(start), np.clip(start, low, high), usual)
    with np.errstate(all="ignore"):
        low, high, start = (np.where(log, np.log(each), each) for each in (low, high, start))
    found = {"fixed": fixed, "lower": low, "upper": high, "start": start}
    fields = {name: marked_rows(each.astype(signature.dtype)) for name, each in found.items()}
    return Limits(fields, valid.all(axis=-1) & np.isfinite(fixed).all(axis=-1))


def marked_rows(rows: np.ndarray) -> PyTree:
    """Mark an array if it has a row for each data set."""
    return Each(rows) if rows.ndim > 1 and rows.size else rows.reshape(-1)


def _table(columns: Sequence[PyTree]) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*map_marks(np.asarray, columns)), axis=-1).astype(float)
