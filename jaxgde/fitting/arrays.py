"""What users give as data, turned into arrays."""

import jax
import numpy as np

from jaxgde.core import checks
from jaxgde.core.each import Each, marks_in
from jaxgde.core.tree import is_traced
from jaxgde.core.types import PyTree


def numbers(name: str, given: PyTree) -> np.ndarray:
    """Return real numbers, without a copy if they are an array already. A masked value is NaN."""
    given = given.values if isinstance(given, Each) else given
    if is_traced(given):
        raise TypeError(
            f"{name} is traced, and curve_fit cannot run inside jit, vmap or grad. Give it all the "
            "data sets at once, or minimise the sum of squares by jaxgde.solve."
        )
    try:
        array = np.asarray(checks.with_gaps(name, np.asanyarray(given)))
        return array if array.dtype.kind in "iuf" else array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name}={given!r:.100}: give an array of real numbers, with NaN where a point is "
            f"missing or a row is shorter ({error!s:.200})"
        ) from None


def inputs(given: PyTree, dtype: np.dtype) -> PyTree:
    """As in SciPy, a list or tuple is one array of floats. A table becomes a dict of its columns."""
    if isinstance(given, Each):
        values = given.values
        if isinstance(values, dict | tuple):
            return jax.tree.map(lambda rows: inputs(Each(rows), dtype), values)
        return Each(numbers("xdata", values).astype(dtype, copy=False))
    if hasattr(given, "columns") or isinstance(given, dict):
        return {name: inputs(given[name], dtype) for name in given}
    if isinstance(given, list | tuple) and (marks_in(given) or len(set(map(np.shape, given))) > 1):
        return tuple(inputs(each, dtype) for each in given)
    if np.asarray(given).dtype.kind in "mM":
        raise ValueError(
            f"xdata has {np.asarray(given).dtype}. Give numbers, such as the days since the first time."
        )
    return numbers("xdata", given).astype(dtype, copy=False)


def whitening(covariance: np.ndarray) -> np.ndarray:
    """Return the matrix that makes points with this covariance independent."""
    try:
        return np.linalg.inv(np.linalg.cholesky(covariance))
    except np.linalg.LinAlgError:
        raise ValueError(
            f"sigma of shape {covariance.shape} is a covariance matrix. Make it positive definite."
        ) from None
