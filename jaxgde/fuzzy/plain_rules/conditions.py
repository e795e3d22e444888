"""Plain conditions on a table's columns, which split its rows with no overlap and no gap."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

#: For each text column, its values. The first has no input of its own.
Categories = Mapping[str, Sequence[str]]

# A column with so few whole values, such as a class or a grade, is told by them.
_FEW_VALUES = 6


class Column(NamedTuple):
    """A column as the user knows it, with the model's inputs that it became."""

    name: str
    inputs: list[int]
    levels: list[str]  # empty unless it is a category, or has only two values
    codes: np.ndarray  # the inputs' values for each level
    category: bool = False

    def level_of(self, x: np.ndarray) -> np.ndarray:
        """Return the number of each row's level."""
        return np.abs(x[:, None, self.inputs] - self.codes[None]).sum(axis=2).argmin(axis=1)


class Cut(NamedTuple):
    """A split of the rows at a round number, or by one level. `below` marks that level's rows."""

    column: Column
    value: str
    below: np.ndarray


#: Cuts, each with whether the rows are on its `below` side.
Path = tuple[tuple[Cut, bool], ...]


def columns_of(names: Sequence[str], categories: Categories, x: np.ndarray) -> list[Column]:
    """Gather the inputs of 0 and 1 that stand for one text column."""
    found: dict[int, Column] = {}
    for name, levels in categories.items():
        own = [f"{name}={level}" for level in levels[1:]]
        if own and set(own) <= set(names):
            inputs = list(map(names.index, own))
            column = Column(name, inputs, list(levels), np.eye(len(levels))[:, 1:], True)
            found |= dict.fromkeys(inputs, column)
    for index, name in enumerate(names):
        values = np.unique(x[:, index])
        values = values if len(values) == 2 else values[:0]
        found.setdefault(
            index, Column(name, [index], [number(v, 12) for v in values], values[:, None])
        )
    return [found[index] for index in sorted(found) if found[index].inputs[0] == index]


def cuts_of(column: Column, x: np.ndarray) -> Iterator[Cut]:
    """List each level, or round thresholds within a column's range."""
    if column.levels:
        places = column.level_of(x)
        for k, level in enumerate(column.levels[: 1 if len(column.levels) == 2 else None]):
            yield Cut(column, level, places == k)
        return
    values = x[:, column.inputs[0]]
    quantiles = np.quantile(values, np.linspace(0.02, 0.98, 33), method="nearest")
    spread = spread_of(values)
    for text in dict.fromkeys(rounded(each, spread) for each in quantiles):
        if (below := values <= float(text)).any() and not below.all():
            yield Cut(column, text, below)


def words(path: Path, x: np.ndarray) -> str:
    """Write one condition for each column that a path cuts."""
    sides: dict[str, list[tuple[Cut, bool]]] = {}
    for cut, below in path:
        sides.setdefault(cut.column.name, []).append((cut, below))
    return " and ".join(_of_column(own, x) for own in sides.values()) or "always"


def among(column: Column, levels: Sequence[str]) -> str:
    """Say that a column has one of some levels, in the shorter of the two ways."""
    others = [level for level in column.levels if level not in levels]
    if len(levels) <= max(len(others), 2):
        return f"{column.name} is {' or '.join(levels)}"
    return f"{column.name} is {'neither' if others[1:] else 'not'} {' nor '.join(others)}"


def levels_left(column: Column, path: Path) -> list[str]:
    """Return the levels of a column that a path allows."""
    own = [(cut.value, below) for cut, below in path if cut.column is column]
    return [level for level in column.levels if all((level == v) == below for v, below in own)]


def _of_column(sides: list[tuple[Cut, bool]], x: np.ndarray) -> str:
    column = sides[0][0].column
    if column.levels:
        return among(column, levels_left(column, tuple(sides)))
    low = max((cut.value for cut, below in sides if not below), key=float, default="-inf")
    high = min((cut.value for cut, below in sides if below), key=float, default="inf")
    values = np.unique(x[:, column.inputs[0]])
    inside = values[(values > float(low)) & (values <= float(high))]
    if len(inside) == 1 and len(values) <= _FEW_VALUES and (values % 1 == 0).all():
        return f"{column.name} is {number(inside[0], 12)}"
    if low == "-inf" or high == "inf":
        return f"{column.name} <= {high}" if low == "-inf" else f"{column.name} > {low}"
    return f"{low} < {column.name} <= {high}"


def spread_of(values: np.ndarray) -> float:
    """Return a deviation that a few outliers do not inflate."""
    quartiles = np.ptp(np.quantile(values, [0.25, 0.75]))
    return float(min(values.std(), quartiles or np.inf))


def rounded(value: float, spread: float) -> str:
    """Write a number to about a tenth of the spread of its kind."""
    if not spread > 0:
        return number(value, 6)
    return number(round(float(value), 1 - int(np.floor(np.log10(spread)))), 15)


def number(value: float, digits: int) -> str:
    """Write a number to so many digits, without an exponent where it can be helped."""
    return f"{float(f'{value:.{digits}g}') + 0:.15g}"
