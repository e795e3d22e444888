"""The series in a table or behind a pandas index, each oldest value first."""

import dataclasses
import re

import numpy as np
import pandas as pd

from jaxgde.data import axis, dates
from jaxgde.data.axis import Wanted
from jaxgde.data.layout import line_list
from jaxgde.data.reader import Table, simple
from jaxgde.data.readings import names_time

_YEAR = r"(?:1[6-9]|2[01])\d\d"


def all_series(table: Table, wanted: Wanted, notes: list[str]) -> dict[tuple[str, ...], pd.Series]:
    """Return a series for each value of the `by` columns. Its index holds any times."""
    keys = [table.find(name, "by=") for name in wanted.by]
    column = wanted.column and str(table.numbers(wanted.column, "column=").name)
    # A date such as 2008.10 may be in doubt as a number.
    date = [dataclasses.replace(table, doubts={}).find(name, "date=") for name in wanted.date]
    wanted = wanted._replace(by=keys, column=column, date=date)
    if wanted.flatten or (table.wrapped and column is None):
        if keys or date:
            raise ValueError("by= and date= need a column of values, and this is one series.")
        values, found = _flattened(table, notes), []
    else:
        table = table if column or date else _years_by_seasons(table, keys, notes)
        values = _values(table, wanted, found := axis.find(table, wanted), notes)
        notes += found[0].notes if found else _hint(table, keys)
    if found and wanted.newest_first:
        raise ValueError(f"{found[0].times.name} gives the order. Leave out newest_first=.")
    if not (found or wanted.newest_first or wanted.freq):
        notes.append(
            "No dates were found, so the first row is taken as the oldest. If it is the newest, add "
            "newest_first=True. If a column gives the time, name it with date=."
        )
    series, numbers = {}, axis.series_numbers(table, keys) if keys else np.zeros(len(values))
    for rows in values.groupby(numbers).indices.values():
        key = tuple(table.text[keys].iloc[rows].mode().iloc[0]) if keys else ()
        own = values.iloc[rows[::-1] if wanted.newest_first else rows]
        times = found[0].times[rows] if found else pd.RangeIndex(len(rows))
        series[key] = _dated(own, times, notes)
        series[key].attrs["ordered"] = True
    notes[:] = dict.fromkeys(notes)
    return series


def of_index(series: pd.Series, wanted: Wanted, notes: list[str]) -> pd.Series:
    """Put a series in the order of its index, which is read as a table's columns are."""
    index, values = series.index, series.set_axis(range(1, len(series) + 1))
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        if (lost := np.sum(index.isna() & values.notna())) and not wanted.skip_undated:
            raise ValueError(f"{lost} values have no date. To skip them, add skip_undated=True.")
        return _dated(values, index, notes)
    if series.attrs.get("ordered"):
        return series
    levels = index.to_frame(index=False).rename(columns=lambda name: str(name or "index"))
    levels = levels.infer_objects().set_axis(values.index)
    texts = any(kind.kind not in "iuf" for kind in levels.dtypes)
    if texts or wanted.date_format or any(map(names_time, levels)):
        table = _table(levels.assign(**{"": values}))
        if found := axis.find(table, wanted._replace(column="")):
            notes += found[0].notes
            return _dated(values, found[0].times, notes)
    notes.append("The series has no dates, so its first value is taken as the oldest.")
    return series.reset_index(drop=True)


def _table(frame: pd.DataFrame) -> Table:
    kinds = {name: "number" if frame[name].dtype.kind in "iuf" else "text" for name in frame}
    text = frame.astype(object).where(frame.notna(), "").map(lambda cell: str(cell).strip())
    return Table(frame, text, kinds, {}, [], True, False, None, None)


def _dated(values: pd.Series, times: pd.Index, notes: list[str]) -> pd.Series:
    if len(lost := values.index[times.isna() & values.notna()]):
        notes.append(f"Left out {line_list(list(lost))}, for want of a time.")
    values = values.set_axis(times)[times.notna()] if times.hasnans else values.set_axis(times)
    if values.index.is_monotonic_increasing:
        return values
    if values.index.is_monotonic_decreasing:
        notes.append("The rows are reversed, since the time runs backwards.")
        return values[::-1]
    notes.append("The rows are sorted by their time.")
    return values.sort_index(kind="stable")


def _flattened(table: Table, notes: list[str]) -> pd.Series:
    cells = np.column_stack([table.numbers(name, "Column") for name in table.frame]).ravel()
    written = np.flatnonzero(table.text.to_numpy().ravel() != "")[-1] + 1
    notes.append(f"Read one series of {written} values, line by line.")
    return pd.Series(cells[:written], name="value")


def _hint(table: Table, keys: list[str]) -> list[str]:
    texts = (name for name, kind in table.kinds.items() if kind == "text" and not keys)
    few = [name for name in texts if 2 <= table.frame[name].nunique() <= len(table.frame) / 6]
    return [f"If {name!r} tells several series apart, add by={[name]}." for name in few[:1]]


def _values(table: Table, wanted: Wanted, found: list[axis.Axis], notes: list[str]) -> pd.Series:
    if wanted.column:
        return table.frame[wanted.column]
    numeric = [name for name in table.numeric_columns() if name not in wanted.by]
    for each in found:  # no other spelling of the time is the series either
        numeric = [name for name in numeric if name not in each.reading.columns] or numeric
    if not numeric:
        raise ValueError("No column holds numbers. Check the separator, or name it with sep=.")
    if not table.named and len(numeric) > 2:
        raise ValueError(
            f"Line {table.frame.index[0]} has {len(numeric)} numbers and no names. Choose a column "
            "with column=, or read all cells as one series with flatten=True."
        )
    *others, last = numeric
    if others:
        notes.append(f"The series is {last!r}, the last column of numbers. Change it with column=.")
    return table.numbers(last, "Column")


def _years_by_seasons(table: Table, keys: list[str], notes: list[str]) -> Table:
    """Make one column of a table with years down and months or quarters across, or the reverse."""
    free = [name for name in table.frame if name not in keys]
    across = [name for name in free if re.fullmatch(_YEAR, name)]
    if len(across) > 1 and (found := _seasons(list(table.text[free[0]].unique()))):
        years = np.tile(across, len(table.frame)).astype(int)
        parts = {"year": years, found[0]: table.text[free[0]].repeat(len(across))}
    else:
        unnamed = ("month", free[1:]) if len(free) == 13 else None
        found = _seasons(free[1:]) if table.named else unnamed
        side = found and next((n for n in free if table.text[n].str.fullmatch(_YEAR).all()), "")
        if not found or not side or side in (across := found[1]):
            return table
        places = np.tile(np.arange(1, len(across) + 1), len(table.frame))
        parts = {"year": table.frame[side].repeat(len(across)), found[0]: places}
    cells = np.column_stack([table.numbers(name, "Column") for name in across]).ravel()
    notes.append(f"Read a table of years by {found[0]}s as one series.")
    labels = table.text[keys].loc[table.frame.index.repeat(len(across))]
    long = labels.assign(**{name: np.asarray(each) for name, each in parts.items()}, value=cells)
    return _table(long[np.isfinite(cells)])


def _seasons(names: list[str]) -> tuple[str, list[str]] | None:
    """Pick out the names of all twelve months or all four quarters, in order."""
    months = [rf"{name}[a-z]*\.?|m?0?{k}" for k, name in enumerate(dates.MONTHS, 1)]
    for part, patterns in (("month", months), ("quarter", [f"q(tr|uarter)?{k}" for k in "1234"])):
        found = [[name for name in names if re.fullmatch(each, simple(name))] for each in patterns]
        if all(len(each) == 1 for each in found):
            return part, [each[0] for each in found]
    return None
