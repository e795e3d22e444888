"""The calendar of a series: its open times, its gaps, and the season that it suggests."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgde.data import dates as reading

_DAY, _WEEK = pd.Timedelta(days=1), pd.Timedelta(days=7)
# Spacing the rows evenly may make a series this many times as long.
_MOST_STRETCH = 3
_MOST_TICKS, _LONGEST_SEASON = 5_000_000, 336
#: Dates that repeat in more than this share of the rows are no slip.
FEW_REPEATS = 0.02


class Calendar(NamedTuple):
    """The times at which a series has values.

    Attributes:
        slots: Those from its first value to its last, gaps included.
        after: Gives so many more.
        season: The steps in a year, week or day; 1 for none.
        unit: If the series was given in periods, their frequency.
    """

    slots: pd.DatetimeIndex
    after: Callable[[int], pd.DatetimeIndex]
    season: int
    unit: str | None = None


def evenly_spaced(series: pd.Series, notes: list[str]) -> tuple[pd.Series, Calendar | None]:
    """Sort a series by the dates in its index, and put NaN at those that are missing."""
    unit, series = None, _dated(series, notes)
    if isinstance(series.index, pd.PeriodIndex):
        unit, series = series.index.freqstr, series.to_timestamp()
    if not isinstance(series.index, pd.DatetimeIndex) or len(series) < 3:
        return series.reset_index(drop=True), None
    if series.index.hasnans:
        notes.append(f"{series.index.isna().sum()} values have no date, and are left out.")
    series = series[series.index.notna()]
    # Among equal dates too, rows that run backwards have the newest first.
    series = (series[::-1] if series.index.is_monotonic_decreasing else series).sort_index(
        kind="stable"
    )
    if 0 < (repeats := series.index.duplicated()).mean() <= FEW_REPEATS:
        first = _shown(series.index[repeats][0])
        notes.append(f"{repeats.sum()} dates repeat, the first {first}. Their values are averaged.")
        series = series.groupby(level=0).mean()
    dates = series.index
    calendar = _calendar_of(dates) if dates.is_unique and len(dates) > 2 else None
    if calendar is None:
        notes.append(
            "The dates repeat or are irregular, so the rows are sorted by them and taken as evenly spaced."
        )
        return series.reset_index(drop=True), None
    if len(missing := calendar.slots.difference(dates)):
        notes.append(
            f"{len(missing)} dates are missing, the first {_shown(missing[0])}. They are gaps."
        )
    return series.reindex(calendar.slots), calendar._replace(unit=unit)


def _dated(series: pd.Series, notes: list[str]) -> pd.Series:
    """Read an index of text, of Python's dates, or of numbers that it names as times."""
    index, times = series.index, None
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return series
    if index.dtype.kind == "O" and index.nlevels == 1:
        times = reading.from_text(pd.Series(index), notes)
    elif index.dtype.kind in "iuf" and reading.names_time(name := str(index.name).lower()):
        times = reading.from_numbers(pd.Series(index, dtype=float), name, notes)
        if times is None:
            return series.sort_index(kind="stable")
    if times is None and not series.attrs.get("ordered"):
        notes.append("The series has no dates, so its first value is taken as the oldest.")
    return series if times is None else series.set_axis(times)


def _shown(date: pd.Timestamp) -> str:
    return f"{date:%Y-%m-%d}" if date == date.normalize() else str(date)


def _calendar_of(dates: pd.DatetimeIndex) -> Calendar | None:
    """Return the calendar that holds all the dates with the fewest gaps."""
    zone, local = dates.tz, dates.tz_localize(None).as_unit("us")
    if zone is not None and reading.runs_on_instants(dates, local):
        found = _by_ticks(dates.as_unit("us"))
    else:
        offered = [*_by_periods(local), *_by_offsets(local), *_by_ticks(local)]
        found = (each if zone is None else _in_zone(each, dates) for each in offered)
    fitting = [each for each in found if len(each.slots) <= _MOST_STRETCH * len(dates)]
    return min(fitting, key=lambda each: len(each.slots), default=None)


def _in_zone(calendar: Calendar, dates: pd.DatetimeIndex) -> Calendar:
    def zoned(local: pd.DatetimeIndex) -> pd.DatetimeIndex:
        return local.tz_localize(dates.tz, np.ones(len(local), bool), "shift_forward")

    gaps = calendar.slots.difference(dates.tz_localize(None))
    slots = dates.as_unit("us").union(zoned(gaps))
    return Calendar(slots, lambda count: zoned(calendar.after(count)), calendar.season)


def _by_periods(dates: pd.DatetimeIndex) -> Iterator[Calendar]:
    """One value in every so many months, weeks or days, mostly at the same place within them."""
    units = [("M", 28, 12), ("W", 7, 52)] + [("D", 0.9, 7)] * (len(set(dates.time)) > 1)
    for unit, length, in_cycle in units:
        periods = dates.to_period(unit)
        steps = np.diff(periods.asi8)
        if steps.min() > 0 and (dates[1:] - dates[:-1]).median() >= length * _DAY:
            step = int(np.gcd.reduce(steps))
            season = in_cycle // step if in_cycle % step == 0 else 1
            yield from _placed(dates, periods, step, season)


def _placed(
    dates: pd.DatetimeIndex, periods: pd.PeriodIndex, step: int, season: int
) -> Iterator[Calendar]:
    clock = pd.Series(dates - dates.normalize()).mode()[0]
    day = pd.Series(dates.normalize() - periods.start_time).mode()[0]
    rules = (
        _days_of_months(dates) if periods.freqstr == "M" else [lambda each: each.start_time + day]
    )
    some = slice(-60, None)
    matches = [np.mean(rule(periods[some]) == dates[some].normalize()) for rule in rules]
    rule = rules[int(np.argmax(matches))]

    def stamps(first: int, count: int) -> pd.DatetimeIndex:
        wanted = pd.PeriodIndex.from_ordinals(first + step * np.arange(count), freq=periods.freq)
        return rule(wanted).as_unit("us") + clock

    # A holiday may move some dates, but most keep to the rule.
    if max(matches) > 0.5:
        first, last = periods.asi8[[0, -1]]
        every = stamps(first, (last - first) // step + 1)
        slots = dates.union(every[~every.to_period(periods.freq).isin(periods)])
        yield Calendar(slots, lambda count: stamps(last + step, count), season)


_Rule = Callable[[pd.PeriodIndex], pd.DatetimeIndex]


def _days_of_months(dates: pd.DatetimeIndex) -> list[_Rule]:
    """List the ways of choosing a month's day that the dates may follow."""
    day, weekday, week = (
        int(pd.Series(each).mode().max())
        for each in (dates.day, dates.day_of_week, (dates.day - 1) // 7)
    )

    def numbered(months: pd.PeriodIndex) -> pd.DatetimeIndex:
        return months.start_time + (np.minimum(months.days_in_month, day) - 1) * _DAY

    def anchored(offset: pd.DateOffset) -> _Rule:
        return lambda months: pd.DatetimeIndex(months.start_time.map(offset.rollforward))

    offsets = [
        pd.offsets.MonthEnd(),
        pd.offsets.BMonthEnd(),
        pd.offsets.BMonthBegin(),
        pd.offsets.WeekOfMonth(week=min(week, 3), weekday=weekday),
        pd.offsets.LastWeekOfMonth(weekday=weekday),
    ]
    return [anchored(offsets[0]), numbered, *map(anchored, offsets[1:])]


def _by_offsets(dates: pd.DatetimeIndex) -> Iterator[Calendar]:
    """Twice a month."""
    for kind in (pd.offsets.SemiMonthBegin, pd.offsets.SemiMonthEnd):
        for offset in (kind(day_of_month=15), kind(day_of_month=16)):
            if all(map(offset.is_on_offset, dates)) and (dates.time == dates[0].time()).all():
                yield Calendar(
                    pd.date_range(dates[0], dates[-1], freq=offset),
                    lambda count, o=offset: pd.date_range(dates[-1], None, count + 1, o)[1:],  # type: ignore[misc]
                    24,
                )


def _by_ticks(dates: pd.DatetimeIndex) -> Iterator[Calendar]:
    """Equal steps, without the weekdays and times of day at which there never is a value."""
    tick = pd.Timedelta(int(np.gcd.reduce(np.diff(dates.asi8))), "us")
    if (dates[-1] - dates[0]) / tick > _MOST_TICKS:
        return
    every, closed = pd.date_range(dates[0], dates[-1], freq=tick), list[np.ndarray]()
    held = every.isin(dates)
    for places, least in zip(_places(every), (2, 2, 3), strict=True):
        keys, counts = np.unique(places, return_counts=True)
        closed.append(np.setdiff1d(keys[counts >= least], places[held]))

    def opened(ticks: pd.DatetimeIndex) -> pd.DatetimeIndex:
        return ticks[~np.any(list(map(np.isin, _places(ticks), closed)), axis=0)]

    def after(count: int) -> pd.DatetimeIndex:
        length = count + 1
        while len(found := opened(pd.date_range(dates[-1], None, length, tick)[1:])) < count:
            length *= 2
        return found[:count]

    season = 1
    if tick <= _DAY and not _DAY % tick and _DAY / tick <= 24 * 60:
        week = opened(pd.date_range(dates[0], None, _WEEK // tick, tick))
        a_day = np.unique(np.unique(week.day_of_week, return_counts=True)[1])
        season = int(a_day[0]) if len(a_day) == 1 and a_day[0] > 1 else len(week)
    yield Calendar(opened(every), after, season if season <= _LONGEST_SEASON else 1)


def _places(times: pd.DatetimeIndex) -> list[np.ndarray]:
    """Number each time by its weekday, its time of day, and both."""
    local = times.tz_localize(None)
    weekday, clock = (
        local.day_of_week.to_numpy("i8"),
        (local - local.normalize()).as_unit("us").asi8,
    )
    return [weekday, clock, 7 * clock + weekday]
