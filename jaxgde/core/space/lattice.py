"""The points that a function can tell apart: whole numbers and options have many coordinates each."""

import math

import numpy as np

from jaxgde.core.space.layout import Layout
from jaxgde.core.space.space import Space
from jaxgde.core.space.variables import Options, Scale
from jaxgde.core.types import Numbers

_MOST_COUNTED = 2**30


def canonical(layout: Layout, points: np.ndarray) -> np.ndarray:
    """Give flat points that stand for the same values the same float64 coordinates."""
    points = np.array(points, float) + 0.0  # which drops the sign of a zero
    for coding, places in zip(layout.codings, layout.parts(np.arange(layout.dim)), strict=False):
        part = points[:, places]
        if isinstance(coding, Options):
            points[:, places] = np.where(places == places[part.argmax(1), None], 0.75, 0.25)
        elif isinstance(coding, Scale) and coding.whole:
            points[:, places] = coding.coordinates(coding.number(part))
    return points


def variable_numbers(layout: Layout) -> np.ndarray:
    """Number each coordinate's variable. The coordinates of a choice have one."""
    begins = np.ones(layout.dim, bool)
    for coding, places in zip(layout.codings, layout.parts(np.arange(layout.dim)), strict=False):
        if isinstance(coding, Options):
            begins[places[1:]] = False
    return np.cumsum(begins) - 1


def value_counts(space: Space) -> np.ndarray:
    """Return how many values each coordinate's variable can take; infinity for a real one."""
    layout = space.layout
    low, high = (np.asarray(each, float)[: space.dim] for each in (space.floor, space.ceiling))
    counts = np.where(low < high, np.inf, 1)
    if space.integer is not None:
        counts = np.where(np.asarray(space.integer)[: space.dim], np.round(high - low), counts)
    for coding, places in zip(layout.codings, layout.parts(np.arange(layout.dim)), strict=False):
        if isinstance(coding, Options):
            counts[places] = len(coding.options)
        elif isinstance(coding, Scale) and coding.whole and coding.log:
            counts[places] = np.round(np.exp(high[places])) - np.round(np.exp(low[places])) + 1
    return counts


def per_variable(layout: Layout, by_coordinate: Numbers) -> np.ndarray:
    """Keep one entry for each variable."""
    return np.asarray(by_coordinate)[np.unique(variable_numbers(layout), return_index=True)[1]]


def point_count(space: Space) -> int | None:
    """Count the points of a space, unless there are too many to visit."""
    counts = per_variable(space.layout, value_counts(space))
    return math.prod(map(int, counts)) if np.log(counts).sum() < math.log(_MOST_COUNTED) else None
