"""From a table to the numbers that a model takes, and the same again for new rows."""

import dataclasses
import difflib
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxgde.data.layout import line_list
from jaxgde.data.reader import MOST_STRAY_WORDS, Table, simple
from jaxgde.data.values import is_missing

MAX_INPUTS = 1000
_MOST_LEVELS = 12
_COUNTER = re.compile(r"unnamed:?\d*|id|index|row(names?)?|#|no\.?|nr\.?")
_IDENTIFIER = re.compile(r"(?i:(.*[\W_])?(id|uid|key|ticket|serial))|.*[a-z](Id|ID)")


@dataclasses.dataclass
class Design:
    """Which columns a model reads.

    Attributes:
        inputs: For each column, None if it holds numbers, or else its text values. Each value but
            the first becomes an input of 0 or 1.
        columns: All columns of the training file, to name those of a file without a header.
    """

    inputs: dict[str, list[str] | None]
    columns: list[str]

    @classmethod
    def learn(
        cls,
        table: Table,
        targets: str | Sequence[str] | None,
        features: Sequence[str] | None = None,
    ) -> tuple["Design", pd.DataFrame, pd.DataFrame, list[str]]:
        """Choose the inputs. Return the design, the inputs and targets, and notes.

        Rows without a target are dropped. A missing input is NaN.
        """
        notes, numeric = [], table.numeric_columns()
        wanted = [targets] if isinstance(targets, str | int) else targets or table.outputs
        if not wanted:
            if not numeric:
                raise ValueError(
                    "No column holds numbers. Check the separator, or name it with --sep."
                )
            wanted = numeric[-1:]
            notes.append(
                f"The target is {wanted[0]!r}, the last column of numbers. Change it with --target."
            )
        y = pd.concat([table.numbers(name, "--target") for name in wanted], axis=1)
        chosen = [table.find(name, "--features") for name in features or ()]
        for name in [] if features else table.inputs or table.frame:
            if name in table.frame and name not in y and (why := _identifies(table, name)):
                notes.append(f"Dropped column {name!r}: it looks like an identifier, {why}.")
            elif name not in y:
                chosen.append(table.find(name, "--features"))
        inputs: dict[str, list[str] | None] = {}
        for name in chosen:
            reason = "it is the target" if name in y else _why_unusable(table, name, bool(features))
            if reason and features:
                raise ValueError(f"--features {name!r} cannot be used: {reason}. Leave it out.")
            if reason:
                notes.append(f"Dropped column {name!r}: {reason}.")
            else:
                inputs[name] = None if table.kinds[name] == "number" else _levels(table.frame[name])
        if not 1 <= len(inputs) <= MAX_INPUTS:
            raise ValueError(
                f"There are {len(inputs)} usable inputs. Choose 1 to {MAX_INPUTS} with --features, "
                f"or use forecast for a series. {' '.join(notes)}"
            )
        notes += [note for name in inputs if inputs[name] for note in _twins(table.frame[name])]
        design = cls(inputs, list(table.frame.columns))
        x = design.apply(table)
        complete = y.notna().all(axis=1)
        if not complete.all():
            notes.append(
                f"Dropped {(~complete).sum()} rows with no target: "
                f"{line_list(list(x.index[~complete]))}."
            )
        return design, x[complete], y[complete], notes

    def apply(self, table: Table) -> pd.DataFrame:
        """Return a row of inputs for each row of a table, with NaN where a value is missing or new."""
        own = list(table.frame.columns)
        place = {name: name for name in self.inputs}
        if not table.named:
            order = self.columns if len(own) == len(self.columns) else list(self.inputs)
            if len(order) != len(own):
                raise ValueError(
                    f"The file has no header, and {len(own)} columns. Add a header, "
                    f"or give these in order: {', '.join(order)}."
                )
            place = dict(zip(order, own, strict=True))
        parts = {}
        for name, levels in self.inputs.items():
            if levels is None:
                parts[name] = table.numbers(place[name], "The model's input")
                continue
            # Text among numbers is no cause for doubt here.
            found = dataclasses.replace(table, doubts={}).find(place[name], "The model's input")
            values = table.text[found].map(simple)
            known = values.isin([simple(level) for level in levels])
            parts |= {
                f"{name}={level}": (values == simple(level)).astype(float).where(known)
                for level in levels[1:]
            }
        return pd.DataFrame(parts)


def _levels(column: pd.Series) -> list[str]:
    """Return the commonest spelling of each value."""
    spellings = {simple(value): value for value in column.value_counts().index[::-1]}
    return [spellings[key] for key in sorted(spellings)]


def _twins(column: pd.Series) -> list[str]:
    """Point out a value that occurs once, and looks like a slip for a common one."""
    keys, spelt = column.dropna().map(simple), {simple(level): level for level in _levels(column)}
    counts = keys.value_counts()
    common = list(counts.index[counts >= 3])
    return [
        f"In column {column.name!r}, {spelt[key]!r} occurs only on line {keys.index[keys == key][0]} "
        f"and is a category of its own. If it means {spelt[near]!r}, correct it."
        for key in counts.index[counts == 1]
        for near in difflib.get_close_matches(key, common, 1, 0.75)
    ]


def _identifies(table: Table, name: str) -> str:
    """Say why a column of numbers seems only to name its rows; nothing if it does not."""
    if table.kinds[name] != "number":
        return ""
    column, cells = table.frame[name].dropna(), table.text[name]
    strays = cells[table.frame[name].isna() & ~is_missing(cells)].unique()
    if name in table.doubts and len(strays) > MOST_STRAY_WORDS:
        return f"with {len(strays)} texts such as {strays[0]!r} among its numbers"
    if not (column % 1 == 0).all() or column.nunique() <= _MOST_LEVELS:
        return ""
    codes = [each for each in strays if re.search(r"^[^\W\d].*\d", each)]
    if name in table.doubts and codes and column.nunique() > len(column) / 2:
        return f"with codes such as {codes[0]!r} among its whole numbers"
    return "by its name. To use it, list it in --features" * bool(
        _IDENTIFIER.fullmatch(name) and name not in table.doubts
    )


def _why_unusable(table: Table, name: str, asked_for: bool) -> str:
    column = table.frame[name]
    if table.kinds[name] == "date":
        return "it holds dates"
    if column.isna().mean() > 0.5 and (not asked_for or column.isna().all()):
        return f"{column.isna().mean():.0%} of it is missing"
    if table.kinds[name] == "text":
        count = len(_levels(column))
        most = 100 if asked_for else min(_MOST_LEVELS, len(column) // 5)
        return (
            ""
            if 2 <= count <= most
            else f"it is text with {count} different value{'s' * (count > 1)}"
        )
    counts_rows = _COUNTER.fullmatch(simple(name)) and np.all(np.diff(column) >= 1)
    return "it numbers the rows" if counts_rows and not asked_for else ""
