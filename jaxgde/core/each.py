"""Values that differ from problem to problem, marked within any pytree."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

from jaxgde.core.tree import Node, is_traced
from jaxgde.core.types import Numbers, PyTree

T = TypeVar("T")


class Each(Node, kw_only=False):
    """Marks a value as having one row for each problem, so that one call solves them all.

    In `minimize` and `solve` it may stand for any of `args`, for `x0`, for `bounds`, or for a part
    of these such as one limit. In `curve_fit` it may stand for `xdata`, `p0`, `sigma` or a limit.
    Whatever is not marked is shared by all problems.

    Attributes:
        values: An array with a row for each problem, or a dict or tuple of such arrays. A list is
            read as an array.

    Examples:
        >>> import jaxgde
        >>> def bowl(x, centre):
        ...     return ((x - centre) ** 2).sum()
        >>> centres = jaxgde.Each([1.0, 2.0, 3.0])
        >>> result = jaxgde.minimize(bowl, [(-5, 5)], args=(centres,), generations=100)
        >>> result.x.round(1).tolist()
        [[1.0], [2.0], [3.0]]
    """

    values: PyTree

    def __post_init__(self) -> None:
        arrays = jax.tree.map(_array, self.values, is_leaf=_is_rows)
        object.__setattr__(self, "values", arrays)


def _is_rows(node: object) -> bool:
    return type(node) is list or (type(node) is tuple and all(map(np.isscalar, node)))


def _array(rows: PyTree) -> Numbers:
    if isinstance(rows, jax.Array) or is_traced(rows):
        return jax.numpy.asarray(rows) if isinstance(rows, list) else rows
    try:
        array = np.asanyarray(rows)
    except ValueError:
        array = np.empty(0, object)
    if array.dtype.kind not in "biufc" or not array.ndim:
        raise ValueError(
            f"Each({rows!r:.100}): give numbers, with a row of one shape for each problem. Pad "
            "shorter rows, and leave out Each for a value that all problems share."
        )
    return array


def marks_in(tree: PyTree) -> list[Each]:
    """List the marks in a pytree."""
    return list(filter(is_mark, jax.tree.leaves(tree, is_mark)))


def map_marks(change: Callable[[PyTree], PyTree], tree: T) -> T:
    """Put `change(values)` in the place of each mark."""
    return jax.tree.map(
        lambda node: change(node.values) if is_mark(node) else node, tree, is_leaf=is_mark
    )


def row_of(tree: T, row: Numbers | int | None) -> T:
    """Return a pytree as it is for one problem."""
    return map_marks(lambda values: jax.tree.map(lambda rows: rows[row], values), tree)


def rows_of(tree: T, index: PyTree) -> T:
    """Like `row_of` for any index, with the marks left in place."""

    def picked(node: PyTree) -> PyTree:
        return jax.tree.map(lambda rows: rows[index], node) if is_mark(node) else node

    return jax.tree.map(picked, tree, is_leaf=is_mark)


def joined(trees: Sequence[T]) -> T:
    """Join pytrees of one structure. Leaves in which they differ are stacked, and marked."""

    def join(first: Numbers, *others: Numbers) -> Numbers | Each:
        if all(_equal(first, each) for each in others):
            return first
        return Each((jax.numpy if isinstance(first, jax.Array) else np).stack([first, *others]))

    return jax.tree.map(join, *trees)


def is_mark(node: object) -> bool:
    """Tell a pytree's functions to stop at a mark."""
    return isinstance(node, Each)


def _equal(first: Numbers, second: Numbers) -> bool:
    if first is second:
        return True
    if jax.dtypes.issubdtype(jax.typeof(first).dtype, jax.dtypes.prng_key):
        return bool((first == second).all())
    return np.asarray(first).tobytes() == np.asarray(second).tobytes()
