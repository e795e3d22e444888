"""A model as a few plain rules, of which one fits each row. They can be worked out by hand.

Every number is rounded before it is used, so that the fidelity is that of the text as it is printed.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxgde.fuzzy import limits
from jaxgde.fuzzy.models.system import RuleSystem
from jaxgde.fuzzy.plain_rules import conditions
from jaxgde.fuzzy.plain_rules.conditions import Column, Cut, Path, number, rounded

_MOST_RULES, _MOST_CUTS, _MOST_EFFECTS, _TRIED_CUTS = 5, 3, 4, 6
# The share of the variance that a further rule, or a further effect within a rule, must give.
_WORTHWHILE = 0.01


class _Term(NamedTuple):
    """A slope over `step` units of a column, or the effect of its `level`."""

    column: Column
    level: str | None
    step: float
    values: np.ndarray


class _Line(NamedTuple):
    """What a rule says of one output, and what that gives for its rows."""

    words: list[str]
    predicted: np.ndarray


class _Rule(NamedTuple):
    path: Path
    rows: np.ndarray
    lines: list[_Line]
    missed: float  # its squared misses, as a share of those of the overall mean


def text(
    model: RuleSystem,
    x: np.ndarray,
    columns: Sequence[Column],
    active: Sequence[Column],
    outputs: Sequence[str],
) -> str:
    """Describe a model on some rows. `active` lists the columns that move it, strongest first."""
    assert model.scaling is not None
    predicted, terms = model.predict(x).reshape(len(x), -1), _terms(active, x)
    low, high = (np.broadcast_to(each, len(outputs)) for each in model.scaling.limits)
    varies = predicted.var(axis=0) > 1e-24 * np.mean(predicted**2, axis=0)
    worth = varies / np.where(varies, predicted.var(axis=0), 1) / predicted.size

    def rule(path: Path, rows: np.ndarray) -> _Rule:
        lines = [_line(each, rows, terms, path) for each in predicted.T]
        guessed = np.column_stack([line.predicted for line in lines]).clip(low, high)
        return _Rule(path, rows, lines, np.sum((guessed - predicted[rows]) ** 2 * worth))

    strongest = [index for column in active[:4] for index in column.inputs][:12]
    cuts = [cut for column in columns for cut in conditions.cuts_of(column, x)]
    rules, promising = (
        [rule((), np.ones(len(x), bool))],
        _Promising(x[:, strongest], predicted, cuts),
    )
    while len(rules) < _MOST_RULES:
        splits = [
            (
                place,
                [
                    rule((*old.path, (cut, side)), old.rows & (cut.below == side))
                    for side in (True, False)
                ],
            )
            for place, old in enumerate(rules)
            for cut in (promising(old.rows) if len(old.path) < _MOST_CUTS else [])
        ]
        gains = [rules[place].missed - sum(each.missed for each in pair) for place, pair in splits]
        if max(gains, default=0) < _WORTHWHILE:
            break
        place, pair = splits[int(np.argmax(gains))]
        rules[place : place + 1] = pair

    blend = "has one fuzzy rule" if model.n_rules == 1 else f"blends {model.n_rules} fuzzy rules"
    lines = [f"The model {blend}. In plain words, with exactly one rule for each row:", ""]
    for place, each in enumerate(rules, 1):
        lines += [f"Rule {place}, {each.rows.mean():.0%} of the rows"]
        lines += [f"  IF   {conditions.words(each.path, x)}"]
        for name, (words, _) in zip(outputs, each.lines, strict=True):
            lines += [
                f"  THEN {name} is about {words[0]}",
                *(f"       {more}" for more in words[1:]),
            ]
    lines.append("")
    for k, name in enumerate(outputs):
        guessed = np.concatenate([each.lines[k].predicted for each in rules])
        if (guessed != guessed.clip(low[k], high[k])).any():
            lines.append(f"Keep {name} {limits.words(low[k], high[k])}.")
    faithful = max(0, 1 - sum(each.missed for each in rules))
    return "\n".join(
        [*lines, f"This summary gives {faithful:.0%} of the variance of the model's predictions."]
    )


class _Promising:
    """Finds the cuts of some rows that gain the most with a straight line on each side."""

    def __init__(self, x: np.ndarray, predicted: np.ndarray, cuts: list[Cut]) -> None:
        parts = [
            (a - a.mean(axis=0)) / np.where(a.std(axis=0) > 0, a.std(axis=0), 1)
            for a in (x, predicted)
        ]
        rows = np.column_stack([np.ones(len(x)), *parts])
        self._products = (rows[:, :, None] * rows[:, None]).reshape(len(x), -1)
        self._width, self._size, self._cuts = rows.shape[1], x.shape[1] + 1, cuts
        self._below = np.array([cut.below for cut in cuts], bool).reshape(len(cuts), len(x))

    def __call__(self, rows: np.ndarray) -> list[Cut]:
        """Return the best cut of each of a few columns."""
        errors, best = (
            self._errors(self._below & rows) + self._errors(~self._below & rows),
            dict[str, Cut](),
        )
        for place in np.argsort(errors, kind="stable")[: np.isfinite(errors).sum()]:
            best.setdefault(self._cuts[place].column.name, self._cuts[place])
        return list(best.values())[:_TRIED_CUTS]

    def _errors(self, groups: np.ndarray) -> np.ndarray:
        moments, size = (groups @ self._products).reshape(-1, self._width, self._width), self._size
        cross = moments[:, :size, size:]
        slopes = np.linalg.solve(moments[:, :size, :size] + 1e-6 * np.eye(size), cross)
        left = np.trace(moments[:, size:, size:], axis1=1, axis2=2) - np.sum(slopes * cross, (1, 2))
        return np.where(groups.sum(axis=1) >= max(8, 0.05 * groups.shape[1]), left, np.inf)


def _terms(columns: Sequence[Column], x: np.ndarray) -> list[_Term]:
    terms = []
    for column in columns:
        values, places = x[:, column.inputs[0]], column.level_of(x) if column.levels else None
        for k, level in list(enumerate(column.levels))[len(column.levels) == 2 :]:
            terms.append(_Term(column, level, 1, np.asarray(places == k, float)))
        if not column.levels and values.std() > 0:
            step = 10 ** np.floor(np.log10(conditions.spread_of(values)))
            terms.append(_Term(column, None, max(step, float(np.all(values % 1 == 0))), values))
    return terms


def _line(predicted: np.ndarray, rows: np.ndarray, terms: list[_Term], path: Path) -> _Line:
    """Follow the predictions of some rows from a stated starting point, by the inputs that help most."""
    starts, effects, guessed = dict[str, str](), [], np.zeros(rows.sum())
    chosen = _chosen(predicted[rows], [term._replace(values=term.values[rows]) for term in terms])
    for (column, level, step, values), slope in chosen:
        size = f"{'+' * int(slope > 0)}{number(slope, 2)}"
        if level is None:
            start = rounded(
                np.quantile(values, 0.5, method="lower"), 3 * conditions.spread_of(values)
            )
            starts[column.name], values = (
                f"{column.name} is {start}",
                (values - float(start)) / step,
            )
            effects.append(f"{size} per {number(step, 1)} {column.name}")
        else:
            named = [term.level for term, _ in chosen if term.column is column]
            rest = [each for each in conditions.levels_left(column, path) if each not in named]
            starts[column.name] = conditions.among(column, rest)
            effects.append(f"{size} if {column.name} is {level}")
        guessed += float(size) * values
    base = rounded(np.mean(predicted[rows] - guessed), predicted.std() / 3)
    where = " where " * bool(starts) + " and ".join(starts.values())
    return _Line([base + where, *["; ".join(effects)] * bool(effects)], float(base) + guessed)


def _chosen(predicted: np.ndarray, terms: list[_Term]) -> list[tuple[_Term, float]]:
    """Add terms one by one, each the one that cuts the squared error most, and return their slopes."""
    columns = np.array([(t.values - t.values.mean()) / t.step for t in terms]).reshape(
        -1, len(predicted)
    )
    target, rest, used = predicted - predicted.mean(), columns.copy(), list[int]()
    least = _WORTHWHILE * target @ target + 1e-20 * predicted @ predicted
    for _ in range(min(_MOST_EFFECTS, len(terms), len(predicted) // 4)):
        lengths = np.sum(rest**2, axis=1)
        new = lengths > 1e-6 * np.sum(columns**2, axis=1) + 1e-12
        gains = np.where(new, (rest @ target) ** 2 / np.where(new, lengths, 1), 0)
        if gains.max() <= least:
            break
        used.append(best := int(gains.argmax()))
        rest = rest - np.outer(rest @ rest[best] / lengths[best], rest[best])
    slopes = np.linalg.lstsq(columns[used].T, target)[0]
    return [(terms[k], slope) for k, slope in zip(used, slopes, strict=True)]
