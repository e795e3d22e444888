"""Dates and periods from the ways in which files write them."""

import re
import warnings
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd

#: Periods where only a year, quarter or month is written. NaT where a cell could not be read.
Times: TypeAlias = pd.DatetimeIndex | pd.PeriodIndex

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?P<month>(?:{'|'.join(MONTHS)})[a-z]*)\.?"
_YEAR, _SHORT_YEAR, _GAP = r"(?P<year>\d{4})", r"'?(?P<year>\d\d(?:\d\d)?)", r"[-/:., ]*"
_QUARTER = r"q(?:tr|uarter)? ?(?P<quarter>[1-4])"
PERIODS = [
    _YEAR + _GAP + _QUARTER,
    _QUARTER + _GAP + _SHORT_YEAR,
    r"(?P<quarter>[1-4])q" + _GAP + _SHORT_YEAR,
    _YEAR + _GAP + _MONTH,
    _MONTH + _GAP + _SHORT_YEAR,
    _YEAR + r"(?:[-/]|[- ]?m)(?P<month>\d\d?)",
    r"(?P<month>\d\d?)[-/]" + _YEAR,
    _YEAR + r"[- ]?w(?P<week>\d\d?)",
]
_OFFSET = r"(?:(?<=\d)z| ?utc|(?<=\d\d) ?([+-])(\d\d):(\d\d)|(?<=:\d\d) ?([+-])(\d\d)(\d\d)?)$"
_EXCEL_DAYS, _UNIX_SECONDS = (10_000, 80_000), (1e8, 1e10)
_YEARS_AHEAD = 5
_TIME_NAME = re.compile(
    r"t|ds|step|time(stamp)?|epoch|unix(time)?|(fiscal)?year|yr|day|week|month|quarter|period"
    r"|y(ea)?r?mo?n?(th)?|yyyymm(dd)?|date(time)?|.*[^pi]date"
)


def names_time(name: str) -> bool:
    """Tell whether a column's name, in lower case, says that it holds the time."""
    return bool(_TIME_NAME.fullmatch(re.sub(r"[\W_]", "", name)))


def from_text(cells: pd.Series, notes: list[str]) -> Times | None:
    """Read dates as people write them. None if fewer than half of the cells are dates."""
    cells = cells.astype(str).str.strip().str.lower()
    for pattern in PERIODS:
        if cells.str.fullmatch(pattern).mean() > 0.5:
            parts = cells.str.extract(f"^{pattern}$")
            return None if _are_days(parts) else from_parts(dict(parts.items()), notes)
    if not cells.str.contains(r"\d\D+\d|\d{8}").mean() > 0.5:
        return None
    local = cells.str.replace(_OFFSET, "", regex=True).str.upper()
    readings = sorted(_readings(local), key=_oddness)
    if (times := readings[0]).isna().mean() >= 0.5:
        return None
    if not local.str.contains(r"\d{4}").any():
        times = _in_one_century(times, notes)
    differs = (readings[-1].month != times.month) & times.notna()
    if differs.any() and times.day.max() <= 12:
        row = int(np.argmax(differs))
        notes.append(
            f"Day and month could be swapped. {local.iloc[row]!r} is read as {times[row].day} "
            f"{times[row]:%B %Y}. If that is wrong, write the dates as year-month-day."
        )
    return _zoned(times, cells, notes)


def from_parts(parts: Mapping[str, pd.Series], notes: list[str]) -> Times:
    """Join a `year` with any `quarter`, `week` or `month`, and any `day`, `hour` and `minute`."""
    fields = {name: part_of(name, cells).to_numpy(float) for name, cells in parts.items()}
    year, short = fields.pop("year"), parts["year"].astype(str).str.fullmatch(r"\d\d").mean() > 0.5
    if "week" in fields and "month" not in fields:
        weeks = [f"{y:.0f} {w:.0f} 1" for y, w in zip(year, fields["week"], strict=True)]
        return pd.to_datetime(weeks, format="%G %V %u", errors="coerce")
    month = fields.get("month", 3 * fields.get("quarter", np.ones(len(year))) - 2)
    stamps = pd.DataFrame({"year": year + 2000 * short, "month": month, "day": 1})
    finer = {k: fields[k] for k in ("day", "hour", "minute") if k in fields and "day" in fields}
    times = pd.DatetimeIndex(pd.to_datetime(stamps.assign(**finer), errors="coerce"))
    times = _in_one_century(times, notes) if short else times
    unit = "M" if "month" in fields else "Q" if "quarter" in fields else "Y"
    return times if finer else times.to_period(unit)


def from_numbers(values: pd.Series, name: str, notes: list[str]) -> Times | None:
    """Read years, 200812, 20081231, 1949.25, Excel's serials or Unix times.

    `name` is the column's, in lower case. Numbers that could well be something else need it to say so.
    """
    known = values.dropna()
    steps = np.diff(np.unique(known))
    if not len(steps):
        return None
    whole, step, said = bool((known % 1 == 0).all()), np.median(steps), name != ""
    if whole and known.between(1000, 3000).all():
        consecutive = step == 1 and known.between(1700, 2100).all() and name not in ("t", "step")
        return from_parts({"year": values}, notes) if "year" in name or consecutive else None
    if known.between(1000, 3000).all() and (count := round(1 / step)) in (4, 12):
        places, unit = (values * count).round(), "month" if count == 12 else "quarter"
        if np.abs(places - values * count).max() < 0.1:
            return from_parts({"year": places // count, unit: places % count + 1}, notes)
    for digits, form in ((6, "%Y%m"), (8, "%Y%m%d"), (10, "%Y%m%d%H"), (12, "%Y%m%d%H%M")):
        if whole and (known // 10 ** (digits - 4)).between(1700, 2200).all():
            times = pd.DatetimeIndex(
                pd.to_datetime(values.map("{:.0f}".format), format=form, errors="coerce")
            )
            if times.notna().sum() == len(known) and (said or irregularity(times) < 0.2):
                return times.to_period("M") if digits == 6 else times
    calendar_like = re.search("date|day|week|month|quarter|period", name) or step in (
        7,
        30,
        31,
        91,
        92,
    )
    if known.between(*_EXCEL_DAYS).all() and calendar_like:
        times = pd.DatetimeIndex(pd.to_datetime(values, unit="D", origin="1899-12-30")).round("s")
        if said or irregularity(times) < 0.2:
            notes.append(
                f"{known.iloc[0]:g} is read as Excel's number for {times.dropna()[0]:%Y-%m-%d}."
            )
            return times
    for unit, scale in (("s", 1), ("ms", 1e3)):
        if (
            re.search("date|time|epoch|unix", name)
            and (known / scale).between(*_UNIX_SECONDS).all()
        ):
            notes.append(f"{known.iloc[0]:.0f} is read as Unix time, in UTC.")
            return pd.DatetimeIndex(pd.to_datetime(values, unit=unit))
    return None


def irregularity(times: pd.DatetimeIndex) -> float:
    """Return the share of steps from row to row that are far from the usual one."""
    steps = pd.Series(times.dropna()).diff().dropna().dt.total_seconds()
    steps = steps[steps != 0]
    if steps.empty:
        return 1.0
    return float(np.mean(np.abs(steps - steps.median()) > 0.15 * abs(steps.median())))


def part_of(name: str, cells: pd.Series) -> pd.Series:
    """Return the numbers of a date's part, which may be written as Q3 or March."""
    if cells.dtype.kind in "iuf":
        return cells
    text = cells.astype(str).str.strip().str.lower()
    numbers = pd.to_numeric(text.str.extract(r"^[a-z ]*(\d+)$")[0])
    named = text.str[:3].map({month: k for k, month in enumerate(MONTHS, 1)})
    return numbers.fillna(named) if name == "month" else numbers


def _are_days(parts: pd.DataFrame) -> bool:
    """Tell `Jan-05, Jan-06` as days of an unknown year from the months of 2005 and 2006."""
    if "month" not in parts or not parts["year"].str.fullmatch(r"[0-2]\d|3[01]", na=True).all():
        return False
    changed = (parts != parts.shift()).iloc[1:].mean()
    return bool(changed["year"] > changed["month"] > 0)


def _oddness(times: pd.DatetimeIndex) -> tuple[int, bool, float]:
    """Of two readings, such as the first of each month and the first days of January, less is meant."""
    return int(times.isna().sum()), not times.dropna().is_month_start.all(), irregularity(times)


def _readings(cells: pd.Series) -> list[pd.DatetimeIndex]:
    """Read cells with the day before the month and after it, as far as their numbers allow both."""
    lead, second = (cells.str.extract(r"^(\d\d?)[-/.](\d\d?)[-/.]").astype(float) > 12).sum()
    orders = [bool(lead > second)] if lead != second else [False, True]
    found = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for first in [False] if cells.str.match(r"\d{4}").mean() > 0.5 else orders:
            times = pd.to_datetime(cells, dayfirst=first, errors="coerce", utc=True)
            if times.isna().any():  # some rows may have a time, and others none
                rest = cells[times.isna()].where(lambda own: own.str.contains(r"\d\D+\d"))
                times = times.fillna(
                    pd.to_datetime(rest, dayfirst=first, format="mixed", errors="coerce", utc=True)
                )
            found.append(pd.DatetimeIndex(times).tz_localize(None))
    return found


def _in_one_century(times: pd.DatetimeIndex, notes: list[str]) -> pd.DatetimeIndex:
    """Give two-digit years the centuries that keep them together, and out of the far future."""
    years = np.unique(times.dropna().year % 100)
    last = years[np.argmax(np.diff(years, append=years[0] + 100))]
    limit = pd.Timestamp.now().year + _YEARS_AHEAD
    last = limit - (limit - last) % 100
    shifts = last - (last - times.year) % 100 - times.year
    moved = pd.Series(times)
    for shift in shifts.dropna().unique():
        moved[shifts == shift] += pd.DateOffset(years=int(shift))
    notes.append(f"Two-digit years are read as {moved.min().year} to {moved.max().year}.")
    return pd.DatetimeIndex(moved)


def _zoned(local: pd.DatetimeIndex, cells: pd.Series, notes: list[str]) -> pd.DatetimeIndex:
    """Keep the local clock, with its offset from UTC if that never changes."""
    found = cells.str.extract(_OFFSET)
    sign, hours, minutes = (found[k].fillna(found[k + 3]) for k in range(3))
    offsets = (sign + "1").astype(float) * (
        60 * hours.astype(float) + minutes.astype(float).fillna(0)
    )
    if offsets.isna().all():
        return local
    offsets = offsets.ffill().bfill().to_numpy()
    instants = (local - pd.to_timedelta(offsets, unit="min")).tz_localize("UTC")
    if np.ptp(offsets) and not runs_on_instants(instants, local):
        return local
    latest = int(offsets[instants.argmax()])
    zone = f"{'-' if latest < 0 else '+'}{abs(latest) // 60:02}:{abs(latest) % 60:02}"
    if np.ptp(offsets):
        notes.append(f"The offset from UTC changes. All times are given at the latest one, {zone}.")
    return instants.tz_convert(zone)


def runs_on_instants(instants: pd.DatetimeIndex, local: pd.DatetimeIndex) -> bool:
    """Tell whether steps are even in elapsed time, and not on the local clock, when that is changed."""
    order = instants.argsort()
    elapsed, shown = (
        pd.Series(each[order]).diff().value_counts().max() for each in (instants, local)
    )
    return bool(elapsed > shown)
