"""The arguments of a call in which `Each` marks a row for each problem."""

import copy
import dataclasses
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from jaxgde.core.each import Each, is_mark, map_marks, marks_in, row_of
from jaxgde.core.space import make_space
from jaxgde.core.space.variables import Integer, Real
from jaxgde.core.tree import is_traced
from jaxgde.core.types import PyTree
from jaxgde.optimize.arguments import ProblemArgs

T = TypeVar("T")

_MARKED = "args", "bounds", "x0", "scale"
_MOST_TRIED = 1000


def count_of(problem: ProblemArgs) -> int:
    """Return the number of problems; 0 if nothing is marked."""
    counts: dict[int, str] = {}
    for name in _MARKED:
        for rows in jax.tree.leaves(_marks(getattr(problem, name))):
            counts.setdefault(len(rows), name)
    if len(counts) > 1 or 0 in counts:
        found = " and ".join(f"{count} rows in {name}" for count, name in counts.items())
        raise ValueError(f"Each has {found}. Give every Each one row for each problem.")
    if counts and problem.known is not None:
        raise ValueError("known is for one problem, and Each makes several. Leave one out.")
    return next(iter(counts), 0)


def row(problem: ProblemArgs, number: int) -> ProblemArgs:
    """Return the arguments of one problem."""
    return _changed(problem, lambda values: row_of(Each(values), number))


def example_of(problem: ProblemArgs) -> int:
    """Find a problem whose bounds and start are valid, to stand for all. The others may fail alone."""
    count = count_of(problem)
    if not count or not _marks((problem.bounds, problem.x0, problem.scale)):
        return 0
    errors = []
    for number in range(min(count, _MOST_TRIED)):
        try:
            one = row(problem, number)
            outer = make_space(one.bounds, np.dtype(float), one.x0, one.scale).outer
            if outer is not None and outer.is_open and _marks(problem.bounds):
                raise ValueError("bounds has Each and an open side. Give finite limits with Each.")
        except ValueError as error:
            errors.append(error)
        else:
            return number
    raise errors[0]


def stacked(build: Callable[[ProblemArgs], T], problem: ProblemArgs) -> T:
    """Build something for all problems at once, and give each of its arrays an axis of problems."""
    return _mapped(build, problem, lambda leaf: hasattr(leaf, "shape"), lambda rows: rows)


def marked(build: Callable[[ProblemArgs], T], problem: ProblemArgs) -> T:
    """Like `stacked`, with `Each` for the arrays that depend on the problem. The others stay as they are."""
    return _mapped(build, problem, is_traced, Each)


def _mapped(
    build: Callable[[ProblemArgs], T],
    problem: ProblemArgs,
    varies: Callable[[object], bool],
    wrap: Callable[[PyTree], PyTree],
) -> T:
    built: list[PyTree] = []

    def one(values: list[PyTree]) -> dict[int, PyTree]:
        given = iter(values)
        leaves, tree = jax.tree.flatten(build(_changed(problem, lambda _: next(given))))
        built.extend([tree, [None if varies(leaf) else leaf for leaf in leaves]])
        return {place: leaf for place, leaf in enumerate(leaves) if varies(leaf)}

    rows = jax.vmap(one)([mark.values for mark in marks_of(problem)])
    tree, shared = built
    return tree.unflatten(wrap(rows[k]) if k in rows else leaf for k, leaf in enumerate(shared))


def marks_of(problem: ProblemArgs) -> list[Each]:
    """List all the marks."""
    return _marks([getattr(problem, name) for name in _MARKED])


def _marks(tree: PyTree) -> list[Each]:
    """Like `marks_in`, also in the limits of variables, which are no pytrees."""
    leaves = [a for a in jax.tree.leaves(tree, is_mark) if isinstance(a, (Each, Real, Integer))]
    return marks_in([(a.low, a.high) if isinstance(a, Real | Integer) else a for a in leaves])


def _changed(problem: ProblemArgs, change: Callable[[PyTree], PyTree]) -> ProblemArgs:
    changed = copy.copy(problem)
    for name in _MARKED:
        if _marks(value := getattr(problem, name)):
            setattr(changed, name, _within(value, change))
    return changed


def _within(tree: PyTree, change: Callable[[PyTree], PyTree]) -> PyTree:
    def changed(node: PyTree) -> PyTree:
        if isinstance(node, Real | Integer) and marks_in(limits := (node.low, node.high)):
            low, high = map_marks(change, limits)
            return dataclasses.replace(node, low=low, high=high)
        return change(node.values) if isinstance(node, Each) else node

    return jax.tree.map(changed, tree, is_leaf=is_mark)
