"""A model in a few lines: groups of rows, what selects each, and how predictions go within it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxgde.fuzzy import conditions
from jaxgde.fuzzy.conditions import Column, Condition, number, rounded
from jaxgde.fuzzy.models.ensemble import Ensemble
from jaxgde.fuzzy.models.system import RuleSystem

_MOST_LISTED, _MOST_REGIONS, _MOST_EFFECTS = 6, 5, 3
# Regions take the place of the rules if they give this much more of the variance.
_CLEARLY = 0.1


class _Line(NamedTuple):
    """A typical value and a few slopes, with what they predict for all rows."""

    level: float
    words: list[str]
    predicted: np.ndarray


class _Outline(NamedTuple):
    lines: list[str]
    faithful: float  # the share of the predictions' variance that it gives
    sorted_rightly: float  # the share of the rows that its conditions put in their own group


def text(
    model: RuleSystem,
    x: np.ndarray,
    columns: Sequence[Column],
    active: Sequence[Column],
    outputs: Sequence[str],
) -> str:
    """Describe a model on some rows. `active` lists the columns that move it, strongest first."""
    predicted, among = model.predict(x).reshape(len(x), -1), conditions.candidates(columns, x)

    def outlined(kind: str, groups: np.ndarray, given: Sequence[list[Condition]] = ()) -> _Outline:
        sizes = np.bincount(groups)
        listed = sorted(k for k in np.argsort(-sizes)[:_MOST_LISTED] if sizes[k])
        lines, claims, guesses = [], [], []
        for k in listed:
            chosen = given[k] if given else conditions.selecting(groups == k, among)
            fits = [_line(x, each, groups == k, active) for each in predicted.T]
            lines.append(f"{kind} {k + 1}, {sizes[k] / len(x):.0%} of the rows")
            lines.append(f"  IF   {' and '.join(map(str, chosen)) or 'always'}")
            for name, spread, fit in zip(outputs, predicted.std(axis=0), fits, strict=True):
                start = f"  THEN {name} is about {rounded(fit.level, spread / 3)}"
                lines.append(start + "; " * bool(fit.words) + ", ".join(fit.words))
            # A row goes to the group whose conditions it misses least, and then to the smallest.
            claims.append(sum(~c.holds for c in chosen) + np.full(len(x), sizes[k] / len(x) / 2))
            guesses.append(np.column_stack([fit.predicted for fit in fits]))
        if not given and (rest := model.n_rules - len(listed)):
            share = 1 - sizes[listed].sum() / len(x)
            lines.append(f"Not shown: {rest} of the rules, with {share:.0%} of the rows.")
        picks, variances = np.argmin(claims, axis=0), predicted.var(axis=0)
        missed = np.mean((np.array(guesses)[picks, np.arange(len(x))] - predicted) ** 2, axis=0)
        varies = variances > 1e-24 * np.mean(predicted**2, axis=0)
        faithful = 1 - np.mean(missed * varies / np.where(varies, variances, 1))
        return _Outline(lines, max(0, faithful), np.mean(np.array(listed)[picks] == groups))

    strongest = [index for column in active[:4] for index in column.inputs][:12]
    best = outlined("Region", *_regions(x[:, strongest], predicted, among))
    blend = f"The model {'has one rule' if model.n_rules == 1 else f'blends {model.n_rules} rules'}"
    before, after = [f"{blend}. It is best told by regions:"], []
    if not isinstance(model, Ensemble):
        # A wide rule may be the strongest nowhere, and still have rows where it counts most.
        shares = model.shares(x)
        ways = shares, shares / np.maximum(shares.mean(axis=0), 1e-3)
        by_rules = max((outlined("Rule", w.argmax(axis=1)) for w in ways), key=lambda o: o.faithful)
        if by_rules.faithful > best.faithful - _CLEARLY:
            best, before = by_rules, []
            after = [
                f"Its conditions give {best.sorted_rightly:.0%} of the rows to the right rule."
            ]
    fidelity = f"This summary gives {best.faithful:.0%} of the variance of the model's predictions."
    return "\n".join([*before, *best.lines, "", fidelity, *after * (model.n_rules > 1)])


def _regions(
    x: np.ndarray, predicted: np.ndarray, among: Sequence[Condition]
) -> tuple[np.ndarray, list[list[Condition]]]:
    """Split the rows, again and again, where a straight line on each side gains the most."""
    parts = [
        (a - a.mean(axis=0)) / np.where(a.std(axis=0) > 0, a.std(axis=0), 1) for a in (x, predicted)
    ]
    rows, size = np.column_stack([np.ones(len(x)), *parts]), x.shape[1] + 1
    products = (rows[:, :, None] * rows[:, None]).reshape(len(x), -1)
    cuts = [each for each in among if each.relation in ("<=", "is")]

    def errors(groups: np.ndarray) -> np.ndarray:
        moments = (groups @ products).reshape(len(groups), rows.shape[1], -1)
        cross = moments[:, :size, size:]
        slopes = np.linalg.solve(moments[:, :size, :size] + 1e-6 * np.eye(size), cross)
        left = np.trace(moments[:, size:, size:], axis1=1, axis2=2) - np.sum(slopes * cross, (1, 2))
        return np.where(groups.sum(axis=1) >= max(8, 0.05 * len(x)), left, predicted.size)

    groups, given, table = (
        np.zeros(len(x), int),
        [list[Condition]()],
        np.array([c.holds for c in cuts]),
    )
    while cuts and len(given) < _MOST_REGIONS:
        own = [groups == k for k in range(len(given))]
        gains = np.array([errors(g[None]) - errors(table & g) - errors(~table & g) for g in own])
        gains[[len(each) >= 3 for each in given]] = 0
        if gains.max() < 0.01 * predicted.size:
            break
        k, index = np.unravel_index(gains.argmax(), gains.shape)
        cut = cuts[index]
        opposite = next(c for c in among if c.column == cut.column and (c.holds != cut.holds).all())
        groups[own[k] & ~cut.holds] = len(given)
        given.append(conditions.narrowed(given[k], opposite))
        given[k] = conditions.narrowed(given[k], cut)
    return groups, given


def _line(
    x: np.ndarray, predicted: np.ndarray, group: np.ndarray, columns: Sequence[Column]
) -> _Line:
    """Follow the predictions within a group by least squares, on the inputs that help most."""
    terms: list[tuple[str, float, np.ndarray]] = []
    for column in columns:
        values = x[:, column.inputs[0]]
        for k, level in list(enumerate(column.levels))[len(column.levels) == 2 :]:
            terms.append((f"if {column.name} is {level}", 1, 1.0 * (column.level_of(x) == k)))
        if not column.levels and values.std() > 0:
            step = 10 ** np.floor(np.log10(values.std()))
            step = max(step, 1) if np.all(values % 1 == 0) else step
            terms.append((f"per {number(step, 1)} {column.name}", step, values))
    level, target = predicted[group].mean(), predicted[group] - predicted[group].mean()
    design = np.array([(v - v[group].mean()) / step for _, step, v in terms]).reshape(-1, len(x)).T

    def solved(used: list[int]) -> tuple[float, list[int], np.ndarray]:
        slopes = np.linalg.lstsq(design[group][:, used], target)[0]
        return float(np.sum((target - design[group][:, used] @ slopes) ** 2)), used, slopes

    best = float(np.sum(target**2)), list[int](), np.zeros(0)
    for _ in range(min(_MOST_EFFECTS, len(terms), group.sum() // 4)):
        tried = min((solved([*best[1], k]) for k in range(len(terms))), key=lambda each: each[0])
        if tried[0] >= best[0] - 0.01 * np.sum(target**2) - 1e-20 * level**2:
            break
        best = tried
    _, used, slopes = best
    words = [
        f"{'+' * int(s > 0)}{number(s, 2)} {terms[k][0]}" for k, s in zip(used, slopes, strict=True)
    ]
    return _Line(level, words, level + design[:, used] @ slopes)
