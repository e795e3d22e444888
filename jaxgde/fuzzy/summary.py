"""What a reader needs to know of a fitted model, learnt from how it behaves on its training rows."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, TypedDict

import numpy as np
import pandas as pd
from sklearn.tree import DecisionTreeRegressor

from jaxgde.fuzzy import conditions
from jaxgde.fuzzy.conditions import Categories, Column, number, rounded
from jaxgde.fuzzy.models.ensemble import Ensemble
from jaxgde.fuzzy.models.system import RuleSystem

_MOST_LISTED, _REGIONS, _MOST_EFFECTS = 6, 5, 3
_GRID, _ROWS_PER_POINT, _ORDERS = 16, 64, 16


class Effect(TypedDict):
    """The mean prediction as one column is set to each of some values or levels."""

    name: str
    inputs: list[int]
    category: bool
    values: list[float] | list[str]
    means: list[list[float]]


@dataclasses.dataclass(frozen=True)
class Summary:
    """Plain values that are saved with a model, so that it can be read without its data."""

    text: str
    typical: list[float]
    effects: list[Effect]

    @classmethod
    def of(
        cls,
        model: RuleSystem,
        x: np.ndarray,
        inputs: Sequence[str],
        outputs: Sequence[str],
        categories: Categories,
    ) -> "Summary":
        """Study a model on some rows."""
        columns, typical = conditions.columns_of(inputs, categories, x), np.median(x, axis=0)
        for column in columns:
            if column.levels:
                typical[column.inputs] = column.codes[np.bincount(column.level_of(x)).argmax()]
        effects = [_effect(model, x, column) for column in columns]
        return cls(_text(model, x, columns, outputs), typical.tolist(), effects)

    def explain(self, model: RuleSystem, row: np.ndarray, outputs: Sequence[str]) -> pd.DataFrame:
        """Share out a prediction's distance from the typical row's, as sampled Shapley values."""
        count, typical = len(self.effects), np.array(self.typical)
        ranks = np.random.default_rng(0).random((_ORDERS, count)).argsort(axis=1)
        ranks, owners = np.vstack([ranks, count - 1 - ranks]), np.zeros(len(row), int)
        for index, effect in enumerate(self.effects):
            owners[effect["inputs"]] = index
        changed = ranks[:, None, owners] < np.arange(count + 1)[None, :, None]
        paths = model.predict(np.where(changed, row, typical).reshape(-1, len(row)))
        paths = paths.reshape(len(ranks), count + 1, -1)
        shares = np.take_along_axis(np.diff(paths, axis=1), ranks[:, :, None], 1).mean(axis=0)
        names = ["effect"] if len(outputs) == 1 else [f"effect on {name}" for name in outputs]
        table = pd.DataFrame(shares, [effect["name"] for effect in self.effects], names)
        for place, (name, values) in enumerate([("value", row), ("typical", typical)]):
            table.insert(place, name, [_value(effect, values) for effect in self.effects])
        table = table.iloc[np.argsort(-np.abs(shares).sum(axis=1), kind="stable")]
        ends = [["", "", *each] for each in paths[0, [0, -1]]]
        ends = pd.DataFrame(ends, ["(typical row)", "(prediction)"], table.columns)
        return pd.concat([ends[:1], table, ends[1:]])


class _Line(NamedTuple):
    """A typical value and a few slopes, with what they predict for all rows."""

    level: float
    words: list[str]
    predicted: np.ndarray


def _text(model: RuleSystem, x: np.ndarray, columns: list[Column], outputs: Sequence[str]) -> str:
    predicted, regions = model.predict(x).reshape(len(x), -1), isinstance(model, Ensemble)
    spreads = predicted.std(axis=0)
    if regions:
        tree = DecisionTreeRegressor(max_depth=3, max_leaf_nodes=_REGIONS, min_samples_leaf=0.05)
        scaled = predicted / np.where(spreads > 0, spreads, 1)
        ranks = np.column_stack([np.unique(each, return_inverse=True)[1] for each in x.T])
        leading = tree.set_params(random_state=0).fit(ranks, scaled).apply(ranks)
        leading = np.unique(leading, return_inverse=True)[1]
    else:
        leading = model.shares(x).argmax(axis=1)
    sizes, kind = np.bincount(leading), "Region" if regions else "Rule"
    listed = sorted(k for k in np.argsort(-sizes)[:_MOST_LISTED] if sizes[k])
    among, lines, claims, guesses = conditions.candidates(columns, x), [], [], []
    for rule in listed:
        chosen = conditions.selecting(leading == rule, among)
        fits = [_line(x, each, leading == rule, columns) for each in predicted.T]
        lines.append(f"{kind} {rule + 1}, {sizes[rule] / len(x):.0%} of the rows")
        lines.append(f"  IF   {' and '.join(map(str, chosen)) or 'always'}")
        for name, spread, fit in zip(outputs, spreads, fits, strict=True):
            start = f"  THEN {name} is about {rounded(fit.level, spread / 3)}"
            lines.append(start + "; " * bool(fit.words) + ", ".join(fit.words))
        # A row goes to the rule whose conditions it misses least, and then to the smallest.
        claims.append(
            sum(~each.holds for each in chosen) + np.full(len(x), sizes[rule] / len(x) / 2)
        )
        guesses.append(np.column_stack([fit.predicted for fit in fits]))
    picks = np.argmin(claims, axis=0)
    missed = np.mean((np.array(guesses)[picks, np.arange(len(x))] - predicted) ** 2, axis=0)
    faithful = np.mean(1 - missed / np.maximum(spreads**2, 1e-300) * (spreads > 0)).clip(0)
    if regions:
        lines.insert(0, f"The model blends {model.n_rules} rules. In outline:")
    elif (rest := model.n_rules - len(listed)) > 0:
        share = 1 - sizes[listed].sum() / len(x)
        lines.append(
            f"{rest} more rule{'s lead' if rest > 1 else ' leads'} on {share:.0%} of the rows."
        )
    lines += ["", f"This summary gives {faithful:.0%} of the variance of the model's predictions."]
    if not regions and len(listed) > 1:
        right = np.mean(np.array(listed)[picks] == leading)
        lines.append(f"Its conditions find the strongest rule for {right:.0%} of the rows.")
    return "\n".join(lines)


def _line(x: np.ndarray, predicted: np.ndarray, group: np.ndarray, columns: list[Column]) -> _Line:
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


def _effect(model: RuleSystem, x: np.ndarray, column: Column) -> Effect:
    settings = column.codes
    if not column.levels:
        shares = np.linspace(0.01, 0.99, _GRID)
        settings = np.unique(np.quantile(x[:, column.inputs[0]], shares, method="nearest"))[:, None]
    some = x[np.linspace(0, len(x) - 1, min(len(x), _ROWS_PER_POINT)).astype(int)]
    rows = np.repeat(some[None], len(settings), axis=0)
    rows[:, :, column.inputs] = settings[:, None]
    means = model.predict(rows.reshape(-1, x.shape[1])).reshape(*rows.shape[:2], -1).mean(axis=1)
    values = column.levels or settings[:, 0].tolist()
    return Effect(
        name=column.name,
        inputs=column.inputs,
        category=column.category,
        values=values,
        means=means.tolist(),
    )


def _value(effect: Effect, row: np.ndarray) -> float | str:
    own, levels = row[effect["inputs"]], effect["values"]
    if not effect["category"]:
        return float(own[0])
    return levels[int(own.argmax()) + 1 if own.any() else 0]
