"""`known=`: points that come with their values."""

import operator
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxgde.core import checks
from jaxgde.core.base_algorithm import BaseAlgorithm
from jaxgde.core.objective import Measurement
from jaxgde.core.ranking import Ranking
from jaxgde.core.seeding import Known
from jaxgde.core.space import Space, lattice, tables
from jaxgde.core.space.starts import is_drawn
from jaxgde.core.tree import is_traced
from jaxgde.core.types import Numbers, PyTree
from jaxgde.results.evaluated import constraint_name

MOST_KNOWN = 1_000_000
# So many of the best reach the algorithm, besides its first population.
_FURTHER = 512
_FORMS = "Give (points, values), or a DataFrame or list of dicts that has the values too"


class Points(NamedTuple):
    """Distinct flat points, with a row of values for the objective and then for each constraint."""

    points: np.ndarray
    values: list[np.ndarray]


#: Gives a constraint's values at flat points. None stands for one that is too costly to call.
Computed = Callable[[np.ndarray], Numbers] | None


def read(
    known: PyTree, space: Space, ranking: Ranking, constraints: Sequence[Computed] = ()
) -> Points | None:
    """Check what a user gave, and keep the points that can be used."""
    if known is None:
        return None
    if is_traced((space, jax.tree.leaves(known) if isinstance(known, tuple) else ())):
        raise TypeError("known cannot go with traced points or bounds. Leave it out.")
    given, values = _apart(known, ranking.columns, len(constraints))
    checks.whole("The number of known points", operator.length_hint(values[0]), 0, MOST_KNOWN)
    points, missing = tables.coordinates("known", space.layout, given)
    names = "values", *map(constraint_name, range(len(constraints)))
    rows: list[PyTree] = [
        a if a is None else _rows(n, a, len(points)) for n, a in zip(names, values, strict=True)
    ]
    if len(points) and rows[0].shape[1] != ranking.objectives:
        raise ValueError(
            f"known has {rows[0].shape[1]} values for each point: give {ranking.objectives}."
        )
    for each in rows:
        missing |= each is not None and np.isnan(each).any(axis=1)
    kept = _usable(space, points, missing)
    if not len(kept):
        return None
    points = np.asarray(space.inside(points[kept]))
    found = [rows[0][kept]]
    for name, own, compute in zip(names[1:], rows[1:], constraints, strict=True):
        if own is None and compute is None:
            raise ValueError(
                f"known lacks the values of a constraint that is host code. Give them as (points, "
                f"values, constraint_values), or in a column {name!r}."
            )
        found.append(_rows(name, compute(points), len(kept)) if own is None else own[kept])  # type: ignore[misc]
    return Points(points, found)


def new_starts(x0: PyTree, known: Points | None, space: Space) -> Numbers | None:
    """Return the rows of the starting points, without those whose values are known."""
    drawn, x0 = is_drawn(x0), None if x0 is None else space.rows(x0)
    if x0 is None or known is None or drawn or is_traced(x0):
        return x0
    keys = {each.tobytes() for each in lattice.canonical(space.layout, known.points)}
    own = lattice.canonical(space.layout, space.points(np.asarray(x0)))
    new = np.array([each.tobytes() not in keys for each in own])
    return x0[new] if new.any() else None


def best_first(
    known: Points,
    violation: Numbers | None,
    space: Space,
    ranking: Ranking,
    algorithm: BaseAlgorithm,
) -> Known:
    """Return the best points for a search, in arrays whose size does not depend on their number."""
    if algorithm.loop_schedule().gradient_cost:
        raise ValueError("known has no gradients, which this algorithm needs. Give the best as x0.")
    dtype, size = space.lower.dtype, algorithm.first_count
    with np.errstate(over="ignore"):
        value = known.values[0].reshape(-1, *ranking.shape).astype(dtype)
    signed = np.reshape(ranking.sign, (1, -1)) * known.values[0]
    levels = np.where(failed := ~np.isfinite(signed).all(axis=1), np.inf, signed[:, 0])
    if ranking.objectives > 1:
        import moocore

        levels[~failed] = moocore.pareto_rank(signed[~failed])
    order = np.lexsort([levels, *([] if violation is None else [violation]), failed])
    order = order[: size + _FURTHER]

    def filled(array: np.ndarray) -> np.ndarray:
        extra = [(0, size + _FURTHER - len(order))] + [(0, 0)] * (array.ndim - 1)
        return np.pad(array[order].astype(dtype), extra, constant_values=np.inf)

    rows = np.pad(known.points, [(0, 0), (0, len(space.lower) - space.dim)])
    measured = jax.tree.map(filled, Measurement(value, violation))
    rows = np.resize(rows[order], (size + _FURTHER, rows.shape[1])).astype(dtype)
    return Known(rows=rows, measured=measured, seats=min(len(order), size))


def _apart(known: PyTree, names: Sequence[str], constraints: int) -> tuple[PyTree, list[PyTree]]:
    """Return the points, and the values of each function; None for a constraint that has none."""
    if tables.is_frame(known) or (isinstance(known, list) and tables.is_records(known)):
        known = known, list(names)
    if not isinstance(known, tuple | list) or len(known) < 2 or known[1] is None:
        raise TypeError(f"known={known!r:.100}: {_FORMS}.")
    points, *values = known
    columns = _columns(points)
    for number in range(constraints if len(values) == 1 else 0):
        own = [c for c in columns if str(c).partition("[")[0] == constraint_name(number)]
        values.append(own or None)
    named = [[each] if isinstance(each, str) else each for each in values]
    used = [c for each in named if _are_names(each) for c in each]
    if lacking := [name for name in used if columns.count(name) != 1]:
        raise ValueError(
            f"known needs one column {lacking[0]!r} of values, and has {tables.some(columns)}. "
            'Name the right one, as in known=(table, "cost").'
        )
    values = [_taken(points, each) if _are_names(each) else each for each in named]
    if len(values) == 2 < 1 + constraints and np.shape(values[1])[1:] == (constraints,):
        values[1:] = np.asarray(values[1]).T
    if len(values) != 1 + constraints:
        raise ValueError(
            f"known has values for {len(values) - 1} constraints, and the search has {constraints}. "
            "Give (points, values), and then an array for each constraint."
        )
    if tables.is_frame(points):
        points = points[[name for name in dict.fromkeys(columns) if name not in used]]
    return points, values


def _columns(points: PyTree) -> list[object]:
    if tables.is_records(points):
        return list({name: None for each in points for name in each})
    return list(points.columns) if tables.is_frame(points) else []


def _are_names(given: object) -> bool:
    return isinstance(given, list) and len(given) > 0 and all(isinstance(a, str) for a in given)


def _taken(points: PyTree, names: list[str]) -> PyTree:
    if tables.is_frame(points):
        return points[names].to_numpy()
    records: Sequence[Mapping[str, object]] = points
    return [[each.get(name) for name in names] for each in records]


def _rows(name: str, values: PyTree, count: int) -> np.ndarray:
    if is_traced(values):
        raise TypeError(f"known needs {name}, which are traced here. Give them as numbers.")
    array = tables.numbers(f"The {name} in known", values)
    if array.shape[:1] != (count,):
        raise ValueError(
            f"known has {count} points, and {name} of shape {array.shape}. Give one for each point."
        )
    return array.reshape(count, -1 if count else 1)


def _usable(space: Space, points: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Return the rows to keep, and say which are set aside. Of equal points, the last is kept."""
    whole = np.zeros(space.dim, bool) if space.integer is None else space.integer[: space.dim]
    outside = (~space.holds(points) | (whole & (points != np.round(points)))).any(axis=1) & ~missing
    rows = np.flatnonzero(~(missing | outside))[::-1]
    keys = lattice.canonical(space.layout, np.asarray(space.inside(points[rows])))
    kept = np.sort(rows[np.unique(keys, axis=0, return_index=True)[1]])
    faults = {
        "with a missing value": np.flatnonzero(missing),
        "outside the space": np.flatnonzero(outside),
        "that a later row repeats": np.setdiff1d(rows, kept),
    }
    if len(kept) < len(points):
        found = [
            f"{len(a)} {why} (row {tables.some(a.tolist())})" for why, a in faults.items() if len(a)
        ]
        warnings.warn(
            f"Of {len(points)} known points, {len(kept)} are used. Set aside: {'; '.join(found)}.",
            stacklevel=2,
        )
    return kept
