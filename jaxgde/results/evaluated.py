"""Every point that a search remembered, with its values."""

import dataclasses
from typing import TYPE_CHECKING, Self

import numpy as np

from jaxgde.core.space import tables
from jaxgde.core.space.layout import Layout
from jaxgde.results import frames

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclasses.dataclass(frozen=True, eq=False)
class Evaluated:
    """The columns of a table. It is no pytree, so picking among a result's runs leaves it whole."""

    columns: dict[str, np.ndarray]

    @classmethod
    def of(
        cls, layout: Layout, points: np.ndarray, names: tuple[str, ...], values: list[np.ndarray]
    ) -> Self:
        """`values` has a row for each point: for the objectives of these `names`, and each constraint."""
        measured = dict(zip(names, values[0].T, strict=True))
        for number, own in enumerate(values[1:]):
            places = [f"[{k}]" for k in range(own.shape[1])] if own.shape[1] > 1 else [""]
            measured |= {constraint_name(number) + k: a for k, a in zip(places, own.T, strict=True)}
        variables = tables.as_columns(layout, points).items()
        return cls({frames.unused(name, "x", measured): a for name, a in variables} | measured)

    def to_frame(self) -> "DataFrame":
        """Return a table of its own for the caller."""
        import pandas as pd

        # Left to itself, pandas would read None among texts as a missing value.
        return pd.DataFrame({k: pd.Series(a, dtype=a.dtype) for k, a in self.columns.items()})

    def __eq__(self, other: object) -> bool:
        """Results that differ only here still have one structure for `jax.tree.map`."""
        return isinstance(other, Evaluated) and list(other.columns) == list(self.columns)

    def __hash__(self) -> int:
        return hash(tuple(self.columns))


def constraint_name(number: int) -> str:
    """Name the column of a constraint."""
    return f"constraint{number + 1}"
