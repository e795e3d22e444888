"""One series from a table, oldest value first."""

import re
import warnings

import numpy as np
import pandas as pd

from jaxgde.data.reader import Table, simple

_TIME_NAME = re.compile(r"t|time|year|day|date|period|timestamp")


def series(table: Table, column: str | None, flatten: bool, notes: list[str]) -> pd.Series:
    """Return the chosen column, by default the last of numbers; or all cells, line by line."""
    numeric = table.numeric_columns()
    if flatten or (table.wrapped and column is None):
        cells = np.column_stack([table.numbers(name, "Column") for name in table.frame]).ravel()
        written = np.flatnonzero(table.text.to_numpy().ravel() != "")[-1] + 1
        notes.append(f"Read one series of {written} values, line by line.")
        return pd.Series(cells[:written], name="value")
    if column is None:
        if not numeric or (not table.named and len(numeric) > 2):
            raise ValueError(
                f"Line {table.frame.index[0]} has {len(numeric)} numbers and no names. Choose a column "
                "with --column, or read all cells as one series with --flatten."
            )
        column = numeric[-1]
        if len(numeric) > 1:
            notes.append(
                f"The series is {column!r}, the last column of numbers. Change it with --column."
            )
    values = table.numbers(column, "--column")
    clocks = [
        name
        for name, kind in table.kinds.items()
        if kind == "date"
        or (kind == "number" and name != values.name and _TIME_NAME.fullmatch(simple(name)))
    ]
    return _in_order(table, values, clocks[0], notes) if clocks else values


def _in_order(table: Table, values: pd.Series, clock: str, notes: list[str]) -> pd.Series:
    readings = [table.frame[clock]]
    if table.kinds[clock] == "date":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = (
                pd.to_datetime(readings[0], dayfirst=first, errors="coerce", utc=True)
                for first in (False, True)
            )
            readings = [times for times in parsed if times.notna().all()]
    if any(times.is_monotonic_increasing for times in readings):
        return values
    if any(times.is_monotonic_decreasing for times in readings):
        notes.append(f"Column {clock!r} runs backwards, so the rows are reversed.")
        return values[::-1]
    iso = table.text[clock].str.match(r"\d{4}").all()
    if table.kinds[clock] == "date" and (len(readings) == 1 or (readings and iso)):
        notes.append(f"The rows are sorted by {clock!r}.")
        return values.loc[readings[0].sort_values(kind="stable").index]
    notes.append(f"Column {clock!r} gives no clear order, so the rows are taken as they stand.")
    return values
