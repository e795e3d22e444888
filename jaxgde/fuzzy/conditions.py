"""Plain conditions on a table's columns, and the few that best pick out a group of rows."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

#: For each text column, its values. The first has no input of its own.
Categories = Mapping[str, Sequence[str]]

_MOST_CONDITIONS = 3
_WORTHWHILE = 0.02  # the gain in F1 that a further condition must bring


class Condition(NamedTuple):
    """A statement about one column, and the rows of which it is true."""

    column: str
    relation: str
    value: str
    holds: np.ndarray

    def __str__(self) -> str:
        return f"{self.column} {self.relation} {self.value}"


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
            index, Column(name, [index], [number(v, 6) for v in values], values[:, None])
        )
    return [found[index] for index in sorted(found) if found[index].inputs[0] == index]


def candidates(columns: Sequence[Column], x: np.ndarray) -> list[Condition]:
    """List each level and its opposite, and round thresholds within each column's range."""
    found = []
    for column in columns:
        if column.levels:
            for k, level in enumerate(column.levels):
                holds = column.level_of(x) == k
                found.append(Condition(column.name, "is", level, holds))
                if len(column.levels) > 2:
                    found.append(Condition(column.name, "is not", level, ~holds))
            continue
        values = x[:, column.inputs[0]]
        cuts = np.quantile(values, np.linspace(0.02, 0.98, 33), method="nearest")
        for text in dict.fromkeys(rounded(cut, values.std()) for cut in cuts):
            below = values <= float(text)
            if below.any() and not below.all():
                found.append(Condition(column.name, "<=", text, below))
                found.append(Condition(column.name, ">", text, ~below))
    return found


def selecting(group: np.ndarray, among: Sequence[Condition]) -> list[Condition]:
    """Choose conditions one by one, each for the best balance of precision and recall."""
    chosen: list[Condition] = []
    if group.all() or not among:
        return chosen
    table, met, best = np.array([each.holds for each in among]), np.ones(len(group), bool), 0.0
    for _ in range(_MOST_CONDITIONS):
        picked = table & met
        scores = 2 * (picked & group).sum(axis=1) / (picked.sum(axis=1) + group.sum())
        if scores.max() < best + _WORTHWHILE:
            break
        new, met, best = among[scores.argmax()], picked[scores.argmax()], scores.max()
        chosen = narrowed(chosen, new)
    return chosen


def narrowed(chosen: Sequence[Condition], new: Condition) -> list[Condition]:
    """Add a condition, and drop those on its column that it implies."""
    return [c for c in chosen if c.column != new.column or (new.holds & ~c.holds).any()] + [new]


def rounded(value: float, spread: float) -> str:
    """Write a number to about a tenth of the spread of its kind."""
    if not spread > 0:
        return number(value, 6)
    return number(round(float(value), 1 - int(np.floor(np.log10(spread)))), 12)


def number(value: float, digits: int) -> str:
    """Write a number to so many digits, without an exponent where it can be helped."""
    return f"{float(f'{value:.{digits}g}') + 0:.12g}"
