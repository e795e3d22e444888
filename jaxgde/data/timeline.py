"""The series in a table, each oldest value first."""

import itertools
import re
import shlex
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgde.data import dates
from jaxgde.data.calendar import FEW_REPEATS
from jaxgde.data.layout import line_list
from jaxgde.data.reader import Table, simple

_PARTS = {
    "year": "year|yr",
    "quarter": "quarter|qtr|q",
    "month": "month|mon|mo",
    "week": "week|wk",
    "day": "day",
    "hour": "hour|hr",
    "minute": "minute",
}
_MOST_KEYS = 12
_YEAR = r"(?:1[6-9]|2[01])\d\d"


class Wanted(NamedTuple):
    """What the command line says of a table's series."""

    column: str | None = None
    flatten: bool = False
    date: str | None = None
    by: Sequence[str] = ()
    newest_first: bool = False


class _Clock(NamedTuple):
    """The columns that give the time, and each row's: dates, periods, or else numbers."""

    columns: list[str]
    times: pd.Index


def all_series(table: Table, wanted: Wanted, notes: list[str]) -> dict[tuple[str, ...], pd.Series]:
    """Return a series for each value of the `by` columns. Its index holds any dates."""
    keys = [table.find(name, "--by") for name in wanted.by]
    if wanted.flatten or (table.wrapped and wanted.column is None):
        if keys:
            raise ValueError("--by needs a column of values, and this is read as one series.")
        return {(): _undated(_flattened(table, notes), wanted, notes)}
    wide = None if wanted.column or wanted.date else _years_by_seasons(table, keys, notes)
    if wide is None:
        named = [table.find(wanted.column, "--column")] if wanted.column else []
        clock = _clock(table, wanted.date, keys + named, notes)
        values = _values(table, wanted.column, keys + (clock.columns if clock else []), notes)
    else:
        clock, values = wide
    labels = table.text.loc[values.index]
    if clock is None:
        values = _undated(values, wanted, notes, _hint(table, keys))
        labels = labels[::-1] if wanted.newest_first else labels
    elif wanted.newest_first:
        raise ValueError(f"Column {clock.columns[0]!r} gives the order. Leave out --newest-first.")
    else:
        used = _usable_rows(values, clock, notes)
        values, labels = values.iloc[used].set_axis(clock.times[used]), labels.iloc[used]
        others = labels.drop(columns=[*clock.columns, values.name], errors="ignore")
        _refuse_mixed_series(others, values.index, keys)
    places, found = dict[tuple[str, ...], list[int]](), {}
    for row, key in enumerate(labels[keys].to_numpy()):
        places.setdefault(tuple(key), []).append(row)
    for key, rows in places.items():
        own = values.iloc[rows] if clock is None else _in_order(values.iloc[rows], clock, notes)
        own.attrs["ordered"] = True
        found[key] = own
    notes[:] = dict.fromkeys(notes)
    return found


def _flattened(table: Table, notes: list[str]) -> pd.Series:
    cells = np.column_stack([table.numbers(name, "Column") for name in table.frame]).ravel()
    written = np.flatnonzero(table.text.to_numpy().ravel() != "")[-1] + 1
    notes.append(f"Read one series of {written} values, line by line.")
    return pd.Series(cells[:written], name="value")


def _undated(values: pd.Series, wanted: Wanted, notes: list[str], hint: str = "") -> pd.Series:
    values = values[::-1] if wanted.newest_first else values
    values.attrs["ordered"] = True
    if not wanted.newest_first:
        notes.append(
            "No dates were found, so the first row is taken as the oldest. If it is the newest, add "
            f"--newest-first. If a column gives the time, name it with --date.{hint}"
        )
    return values


def _hint(table: Table, keys: list[str]) -> str:
    for name, kind in table.kinds.items():
        if kind == "text" and not keys and 2 <= table.frame[name].nunique() <= len(table.frame) / 6:
            return f" If {name!r} tells several series apart, add --by {shlex.quote(name)}."
    return ""


def _values(table: Table, column: str | None, taken: list[str], notes: list[str]) -> pd.Series:
    if column is None:
        numeric = [name for name in table.numeric_columns() if name not in taken]
        if not numeric:
            raise ValueError("No column holds numbers. Check the separator, or name it with --sep.")
        if not table.named and len(numeric) > 2:
            raise ValueError(
                f"Line {table.frame.index[0]} has {len(numeric)} numbers and no names. Choose a column "
                "with --column, or read all cells as one series with --flatten."
            )
        column = numeric[-1]
        if len(numeric) > 1:
            notes.append(
                f"The series is {column!r}, the last column of numbers. Change it with --column."
            )
    return table.numbers(column, "--column")


def _clock(table: Table, given: str | None, taken: list[str], notes: list[str]) -> _Clock | None:
    """Find the time in one column of dates, in columns for their parts, or in numbers."""
    if given is not None:
        name = table.find(given, "--date")
        if (clock := _of_column(table, name, True, notes)) is None:
            raise ValueError(
                f"--date {name!r} holds neither dates nor numbers: it begins with "
                f"{table.text[name].iloc[0]!r}. Write dates as year-month-day, such as 2024-03-31."
            )
        return clock
    free = [name for name in table.frame if name not in taken]
    numeric = [name for name in table.numeric_columns() if name in free]
    # The only column of numbers is the series, whatever its name.
    if len(numeric) == 1 and not set(taken) & set(table.numeric_columns()):
        free.remove(numeric[0])
    for name in free:
        if table.kinds[name] == "date" and (clock := _of_column(table, name, False, notes)):
            return clock
    if clock := _of_parts(table, free, notes):
        return clock
    timed = [name for name in free if dates.names_time(name.lower())]
    for name in dict.fromkeys([*timed, *free[:1]]):
        if clock := _of_column(table, name, name in timed, notes):
            return clock
    return None


def _of_column(table: Table, name: str, is_time: bool, notes: list[str]) -> _Clock | None:
    if table.kinds[name] != "number":
        cells, used = table.text[name], [name]
        for other in table.text:
            if table.text[other].str.fullmatch(r"\d\d?:\d\d(:\d\d)?( ?[APap][Mm])?").all():
                cells, used = cells + " " + table.text[other], [name, other]
                break
        times = dates.from_text(cells, notes)
        return None if times is None else _Clock(used, times)
    values = table.frame[name]
    # A month with two digits may have been read as a fraction.
    if table.text[name].str.fullmatch(r"\d{4}\.(0[1-9]|1[0-2])").all() and values.nunique() > 2:
        return _Clock([name], dates.from_text(table.text[name].str.replace(".", "-"), notes))
    ordered = values.dropna().is_monotonic_increasing or values.dropna().is_monotonic_decreasing
    times = (
        dates.from_numbers(values, name.lower() * is_time, notes) if is_time or ordered else None
    )
    if times is None and not (is_time and _counts_on(values)):
        return None
    return _Clock([name], pd.Index(values) if times is None else times)


def _counts_on(values: pd.Series) -> bool:
    """Tell a count of time from one that starts again, such as the month or the hour."""
    steps = np.sign(values.dropna().diff().dropna())
    return values.nunique() > 53 or values.is_unique or steps[steps != 0].nunique() == 1


def _of_parts(table: Table, free: list[str], notes: list[str]) -> _Clock | None:
    found = {
        part: name
        for part, names in _PARTS.items()
        for name in free[::-1]
        if re.fullmatch(names, simple(name)) and table.frame[name].notna().any()
    }
    parts = {part: table.frame[name] for part, name in found.items()}
    if "day" in found and table.kinds[found["day"]] != "number":  # a weekday
        del parts["day"]
    if "year" in parts:
        parts["year"] = parts["year"].ffill()  # it is often written only once a year
    columns = [found[part] for part in parts]
    whole = "month" in parts or ("day" not in parts and bool({"quarter", "week"} & set(parts)))
    if "year" in parts and whole and (times := dates.from_parts(parts, notes)).notna().mean() > 0.5:
        return _Clock(columns, times)
    # Parts that make no date, such as a month and a day, can still give the order.
    numbers = pd.DataFrame({part: dates.part_of(part, cells) for part, cells in parts.items()})
    if len(parts) < 2 or numbers.isna().any(axis=None):
        return None
    order = numbers.groupby(list(numbers)).ngroup()
    starts_again = not (order.is_monotonic_increasing or order.is_monotonic_decreasing)
    return None if starts_again and "year" not in parts else _Clock(columns, pd.Index(order))


def _years_by_seasons(
    table: Table, keys: list[str], notes: list[str]
) -> tuple[_Clock, pd.Series] | None:
    """Read a table with the years down the side and the months or quarters across, or the reverse."""
    free = [name for name in table.frame if name not in keys]
    years = [name for name in free if re.fullmatch(_YEAR, name)]
    if len(years) > 1 and (found := _seasons(list(table.text[free[0]].unique()))):
        side, across, part = free[0], years, found[0]
        names = {
            "year": np.tile(years, len(table.frame)),
            part: table.text[side].repeat(len(years)),
        }
    else:
        found = _seasons(free[1:]) if table.named else None
        if not table.named and len(free) == 13:
            found = "month", free[1:]
        side = next((n for n in free if table.text[n].str.fullmatch(_YEAR).all()), "")
        if found is None or not side or side in found[1]:
            return None
        (part, across), count = found, len(found[1])
        places = np.tile(np.arange(1, count + 1), len(table.frame))
        names = {"year": table.frame[side].repeat(count), part: places}
    cells = np.column_stack([table.numbers(name, "Column") for name in across]).ravel()
    times = dates.from_parts({k: pd.Series(np.asarray(v)) for k, v in names.items()}, notes)
    notes.append(f"Read a table of years by {part}s as one series.")
    kept, lines = np.isfinite(cells), table.frame.index.repeat(len(across))
    return _Clock([side, *across], times[kept]), pd.Series(cells, lines, name="value")[kept]


def _seasons(names: list[str]) -> tuple[str, list[str]] | None:
    """Pick out the names of all twelve months or all four quarters, in order."""
    months = [rf"{name}[a-z]*\.?|m?0?{k}" for k, name in enumerate(dates.MONTHS, 1)]
    for part, patterns in (("month", months), ("quarter", [f"q(tr|uarter)?{k}" for k in "1234"])):
        found = [[name for name in names if re.fullmatch(each, simple(name))] for each in patterns]
        if all(len(each) == 1 for each in found):
            return part, [each[0] for each in found]
    return None


def _usable_rows(values: pd.Series, clock: _Clock, notes: list[str]) -> np.ndarray:
    if len(lost := values.index[clock.times.isna() & values.notna().to_numpy()]):
        notes.append(f"Left out {line_list(list(lost))}: {clock.columns[0]!r} has no date there.")
    return np.flatnonzero(clock.times.notna())


def _refuse_mixed_series(labels: pd.DataFrame, times: pd.Index, keys: list[str]) -> None:
    """Raise an error that names the columns which explain why times repeat."""

    def repeats(columns: Sequence[str]) -> float:
        parts = [times, *(labels[name] for name in columns)]
        return float(pd.MultiIndex.from_arrays(parts).duplicated().mean())

    if repeats(keys) <= FEW_REPEATS:
        return
    counts = labels.drop(columns=keys).nunique().sort_values(kind="stable")
    likely = list(counts.index[(counts > 1) & (counts <= len(labels) / 3)])[:_MOST_KEYS]
    for more in itertools.chain(*(itertools.combinations(likely, k) for k in (1, 2, 3))):
        if repeats([*keys, *more]) <= FEW_REPEATS:
            flags = " ".join(f"--by {shlex.quote(name)}" for name in more)
            raise ValueError(
                f"The times repeat, since the table holds a series for each value of "
                f"{' and '.join(map(repr, more))}. To forecast each, add {flags}"
            )


def _in_order(values: pd.Series, clock: _Clock, notes: list[str]) -> pd.Series:
    if values.index.is_monotonic_increasing:
        return values
    if values.index.is_monotonic_decreasing:
        notes.append(f"Column {clock.columns[0]!r} runs backwards, so the rows are reversed.")
        return values[::-1]
    notes.append(f"The rows are sorted by {clock.columns[0]!r}.")
    return values.sort_index(kind="stable")
