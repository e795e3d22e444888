"""Pytrees of variables as the columns of a table."""

import jax
import numpy as np

_MOST_COLUMNS = 1000


def columns_of(points: object) -> dict[str, np.ndarray]:
    """Name each number of some stacked points, such as `x[2]` or `layer.rate`. A network has too many."""
    leaves = [(path, a) for path, a in jax.tree.leaves_with_path(points) if np.ndim(a) > 0]
    if sum(np.size(leaf[0]) for _, leaf in leaves) > _MOST_COLUMNS:
        return {}
    columns = {}
    for path, leaf in leaves:
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "x"
        for index in np.ndindex(np.shape(leaf)[1:]):
            columns[name + (str(list(index)) if index else "")] = np.asarray(leaf)[:, *index]
    return columns
