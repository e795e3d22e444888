"""What a reader needs to know of a fitted model, learnt from how it behaves on its training rows."""

import dataclasses
from collections.abc import Sequence
from typing import TypedDict

import numpy as np
import pandas as pd

from jaxgde.fuzzy.models.system import RuleSystem
from jaxgde.fuzzy.plain_rules import conditions, outline
from jaxgde.fuzzy.plain_rules.conditions import Categories, Column

_SLIGHT = 0.1
_GRID, _ROWS_PER_POINT, _ORDERS = 16, 64, 16


class Effect(TypedDict):
    """The mean prediction as one column is set to each of some values or levels."""

    name: str
    inputs: list[int]
    category: bool
    values: list[float] | list[str]
    means: list[list[float]]


def strength(effect: Effect) -> float:
    """Return how far a column moves the mean predictions."""
    return float(np.ptp(effect["means"], axis=0).sum())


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
        effects, moves = zip(*(_effect(model, x, column) for column in columns), strict=True)
        # A column that hardly moves the model must not stand in for one that does.
        shares = np.max(moves / np.max(moves, axis=0).clip(1e-300), axis=1)
        active = [columns[k] for k in np.argsort(-shares, kind="stable") if shares[k] >= _SLIGHT]
        return cls(outline.text(model, x, columns, active, outputs), typical.tolist(), [*effects])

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


def _effect(model: RuleSystem, x: np.ndarray, column: Column) -> tuple[Effect, np.ndarray]:
    """Also return how far it moves each output of single rows, which their mean may hide."""
    settings = column.codes
    if not column.levels:
        shares = np.linspace(0.01, 0.99, _GRID)
        settings = np.unique(np.quantile(x[:, column.inputs[0]], shares, method="nearest"))[:, None]
    some = x[np.linspace(0, len(x) - 1, min(len(x), _ROWS_PER_POINT)).astype(int)]
    rows = np.repeat(some[None], len(settings), axis=0)
    rows[:, :, column.inputs] = settings[:, None]
    predicted = model.predict(rows.reshape(-1, x.shape[1])).reshape(*rows.shape[:2], -1)
    values = column.levels or settings[:, 0].tolist()
    effect = Effect(
        name=column.name,
        inputs=column.inputs,
        category=column.category,
        values=values,
        means=predicted.mean(axis=1).tolist(),
    )
    return effect, np.ptp(predicted, axis=0).mean(axis=0)


def _value(effect: Effect, row: np.ndarray) -> float | str:
    own, levels = row[effect["inputs"]], effect["values"]
    if not effect["category"]:
        return float(own[0])
    return levels[int(own.argmax()) + 1 if own.any() else 0]
