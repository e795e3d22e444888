"""Points as users keep them: in a table, in a list, or stacked in the shape of the bounds."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np

from jaxgde.core import checks
from jaxgde.core.space.layout import Layout
from jaxgde.core.space.variables import Coding, Options, Scale
from jaxgde.core.types import PyTree

if TYPE_CHECKING:
    from pandas import DataFrame

_MOST_NAMED = 8


class _Leaf(NamedTuple):
    """A leaf that varies."""

    path: jax.tree_util.KeyPath
    shape: tuple[int, ...]  # of its value
    coding: Coding

    @property
    def names(self) -> list[str]:
        """Those of its columns, as in `Result.to_frame`."""
        name = jax.tree_util.keystr(self.path, simple=True, separator=".") or "x"
        return [name + (str(list(index)) if index else "") for index in np.ndindex(self.shape)]


def is_frame(points: object) -> bool:
    """Tell whether something is a table, such as a pandas frame."""
    return hasattr(points, "columns") and hasattr(points, "to_numpy")


def is_records(points: object) -> bool:
    """Tell whether something is a list of dicts."""
    listed = isinstance(points, list | tuple) and len(points) > 0
    return listed and all(isinstance(each, Mapping) for each in points)  # type: ignore[attr-defined]


def as_columns(layout: Layout, points: np.ndarray) -> dict[str, np.ndarray]:
    """Return a column of values for each variable of some flat points."""
    columns: dict[str, np.ndarray] = {}
    for leaf, part in zip(_leaves(layout), layout.parts(points), strict=True):
        values = leaf.coding.value(np.asarray(part)).reshape(len(points), len(leaf.names))
        columns |= dict(zip(leaf.names, values.T, strict=True))
    return columns


def as_stack(name: str, layout: Layout, points: PyTree) -> PyTree:
    """Turn a table or a list of dicts into one stacked point. Leave anything else as it is."""
    if not (is_frame(points) or (is_records(points) and _root(layout) not in (list, tuple))):
        return points
    values = iter(_values(name, layout, points))
    return layout.treedef.unflatten(None if s is None else next(values) for s in layout.shapes)


def coordinates(name: str, layout: Layout, points: PyTree) -> tuple[np.ndarray, np.ndarray]:
    """Return flat points, and which lack a value. A value that a variable cannot take gives NaN."""
    parts, gaps = [], []
    for leaf, values in zip(_leaves(layout), _values(name, layout, points), strict=True):
        if isinstance(coding := leaf.coding, Options):
            part = np.array([_of_option(coding, each) for each in values])
            gap = np.isnan(part).reshape(len(values), len(coding.options))[:, 0]
            gaps.append(gap & np.array([_is_missing(each) for each in values], bool))
        else:
            gaps.append(np.isnan(values).any(axis=tuple(range(1, values.ndim))))
            broken = isinstance(coding, Scale) and coding.whole and values != np.round(values)
            part = np.where(broken, np.nan, coding.coordinates(values))
        parts.append(part.reshape(len(values), -1 if len(values) else 0))
    if len(counts := sorted(set(map(len, parts)))) > 1:
        raise ValueError(f"{name} has {counts} values for its variables. Give as many for each.")
    return np.hstack(parts).reshape(-1, layout.dim), np.any(gaps, axis=0)


def numbers(name: str, values: PyTree) -> np.ndarray:
    """Convert to floats, with NaN for whatever marks a missing value."""
    try:
        array = np.asarray(values.filled(np.nan) if np.ma.isMaskedArray(values) else values)
        if array.dtype.kind in "OU":
            array = np.where(np.vectorize(_is_missing, [bool])(array), np.nan, array.astype(object))
        elif array.dtype.kind not in "biuf":
            raise TypeError(f"they are of type {array.dtype}")
        return array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be real numbers of one shape: {error!s:.200}.") from None


def some(names: Sequence[object]) -> str:
    """List the first of some names."""
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return ", ".join(f"{each!r:.40}" for each in names[:_MOST_NAMED]) + more


def _leaves(layout: Layout) -> list[_Leaf]:
    places = jax.tree.leaves_with_path(layout.treedef.unflatten(range(len(layout.shapes))))
    varied = [(path, shape) for path, k in places if (shape := layout.shapes[k]) is not None]
    codings = layout.codings or [Scale(log=False, whole=False)] * len(varied)
    return [
        _Leaf(path, () if isinstance(coding, Options) else shape, coding)
        for (path, shape), coding in zip(varied, codings, strict=True)
    ]


def _root(layout: Layout) -> type | None:
    """Return the type of a point, unless it is an array."""
    node = layout.treedef.node_data()
    return node and node[0]


def _values(name: str, layout: Layout, points: PyTree) -> list[PyTree]:
    """Return each leaf's values at all points: a list of options, or an array of floats."""
    leaves, root = _leaves(layout), _root(layout)
    if is_frame(points):
        found = _from_frame(name, leaves, points, root is None)
    elif _is_stacked(root, points, layout.treedef):
        found = [_at(name, points, leaf) for leaf in leaves]
    elif root in (list, tuple) or isinstance(points, list | tuple):
        found = [[_at(name, point, leaf) for point in points] for leaf in leaves]
    else:
        raise TypeError(
            f"{name} is a {type(points).__name__}, which does not name the variables. Give a "
            f"DataFrame or a list of dicts with {some([n for a in leaves for n in a.names])}."
        )
    return [_checked(name, leaf, values) for leaf, values in zip(leaves, found, strict=True)]


def _is_stacked(root: type | None, points: PyTree, treedef: jax.tree_util.PyTreeDef) -> bool:
    """Tell a point whose leaves have a row for each, from a list of points."""
    if root not in (list, tuple):
        return root is None or isinstance(points, Mapping | root)
    fits = isinstance(points, root) and len(points) == len(treedef.children())
    return fits and all(hasattr(leaf, "shape") for leaf in jax.tree.leaves(points))


def _at(name: str, point: PyTree, leaf: _Leaf) -> PyTree:
    for key in leaf.path:
        try:
            if isinstance(key, jax.tree_util.GetAttrKey):
                point = getattr(point, key.name)
            else:
                point = point[key.idx if isinstance(key, jax.tree_util.SequenceKey) else key.key]
        except KeyError:
            return np.full(leaf.shape, np.nan)[()]
        except (AttributeError, IndexError, TypeError):
            raise ValueError(
                f"{name} has {point!r:.100} in the place of {leaf.names[0]}. Give points in the "
                "shape of the bounds."
            ) from None
    return point


def _from_frame(name: str, leaves: list[_Leaf], frame: "DataFrame", flat: bool) -> list[PyTree]:
    """The variables of a plain array have no names of their own, so any columns will do."""
    columns, wanted = list(frame.columns), [each for leaf in leaves for each in leaf.names]
    # A variable whose name was taken has a prefix.
    titles = [f"x.{each}" if f"x.{each}" in columns else each for each in wanted]
    if flat and len(columns) == len(wanted) and not set(titles) & set(columns):
        titles = columns
    if faults := [each for each in titles if columns.count(each) != 1]:
        raise ValueError(
            f"{name} needs exactly one column for each of {some(faults)}. It has {some(columns)}."
        )
    taken, found = (frame[title].to_numpy() for title in titles), []
    for leaf in leaves:
        own = [next(taken) for _ in range(math.prod(leaf.shape))]
        found.append(np.stack(own, axis=1).reshape(-1, *leaf.shape) if leaf.shape else own[0])
    return found


def _checked(name: str, leaf: _Leaf, values: PyTree) -> PyTree:
    title = leaf.names[0].partition("[")[0]
    if isinstance(leaf.coding, Options):
        if isinstance(values, str) or not hasattr(values, "__len__"):
            raise ValueError(f"{name} has {values!r:.60} for {title}. Give one for each point.")
        return list(values)
    checks.unmasked(name, values)
    array = numbers(f"The values of {title} in {name}", values)
    if array.ndim == 0 or (array.size and array.shape[1:] != leaf.shape):
        raise ValueError(
            f"{name} has the shape {array.shape} for {title}, where the bounds have {leaf.shape}. "
            "Give one such value for each point, along a first axis."
        )
    return array.reshape(-1, *leaf.shape)


def _of_option(coding: Options, value: object) -> np.ndarray:
    """A text file gives an option back as its text, and None as a missing value."""
    with contextlib.suppress(TypeError, ValueError):
        if (found := np.asarray(coding.coordinates(value))).ndim == 1:
            return found
    text = "None" if _is_missing(value) else str(value)
    alike = np.array([str(each.value) == text for each in coding.options])
    return np.where(alike, 0.75, 0.25) if alike.sum() == 1 else np.full(len(alike), np.nan)


def _is_missing(value: PyTree) -> bool:
    return value is None or (np.ndim(value) == 0 and str(value).strip() in ("", "nan", "<NA>"))
