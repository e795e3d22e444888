"""One series from a table, oldest value first."""

import re
import warnings

import numpy as np
import pandas as pd

from jaxgde.data.reader import Table, simple

_TIME_NAME = re.compile(r"t|time|year|day|date|period|timestamp")
_INSTANT = pd.Timedelta(1, "us")


def series(table: Table, column: str | None, flatten: bool, notes: list[str]) -> pd.Series:
    """Return the chosen column, by default the last of numbers; or all cells, line by line.

    Its index holds the dates, if the table has any in a clear order.
    """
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
    values = values[values.notna() | table.frame[clock].notna()]
    readings = [table.frame[clock][values.index]]
    if table.kinds[clock] == "date":
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            parsed = (
                pd.to_datetime(readings[0], dayfirst=first, errors="coerce", utc=True)
                for first in (False, True)
            )
            readings = [times for times in parsed if times.notna().all()]
    iso = table.text[clock][values.index].str.match(r"\d{4}").all()
    # Of two readings of dates such as 1.2.2020 and 1.3.2020, the more regular is meant.
    if len(readings) == 2 and not iso:
        readings.sort(key=_irregularity)

    def dated(times: pd.Series) -> pd.Series:
        if table.kinds[clock] == "date":
            return values.set_axis(pd.DatetimeIndex(times).tz_localize(None))
        years = simple(clock) == "year" and times.is_unique and times.isin(range(1000, 3000)).all()
        if not years:
            return values
        return values.set_axis(pd.DatetimeIndex(times.astype(int).astype(str).to_numpy("M8[s]")))

    for times in readings:
        if times.is_monotonic_increasing:
            return dated(times)
        if times.is_monotonic_decreasing:
            notes.append(f"Column {clock!r} runs backwards, so the rows are reversed.")
            return dated(times)[::-1]
    if table.kinds[clock] == "date" and (len(readings) == 1 or (readings and iso)):
        notes.append(f"The rows are sorted by {clock!r}.")
        return dated(readings[0]).sort_index(kind="stable")
    notes.append(f"Column {clock!r} gives no clear order, so the rows are taken as they stand.")
    return values


def _irregularity(times: pd.Series) -> float:
    steps = times.diff().abs()
    return 0 if times.dt.is_month_start.all() else steps.max() / max(steps.median(), _INSTANT)
