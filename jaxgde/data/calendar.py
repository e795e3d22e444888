"""The calendar of a series: its open times, its gaps, and the season that it suggests."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgde.data.dates import runs_on_instants

_DAY, _WEEK = pd.Timedelta(days=1), pd.Timedelta(days=7)
#: Spacing the rows evenly may make a series this many times as long.
MOST_STRETCH = 3
# A count with more gaps than this allows probably skips closed days, which are not known.
_MOST_COUNTED = 1.1
_MOST_TICKS, _LONGEST_SEASON = 5_000_000, 336
_UNITS = {"year": 365.25, "month": 30.44, "week": 7, "day": 1, "hour": 1 / 24, "minute": 1 / 1440}
_WORDS = {(1.0, unit): f"{unit}ly" for unit in _UNITS} | {
    (1, "day"): "daily",
    (3, "month"): "quarterly",
    (1, "minute"): "every minute",
}
#: Dates that repeat in more than this share of the rows are no slip.
FEW_REPEATS = 0.02


class Calendar(NamedTuple):
    """The times at which a series has values.

    Attributes:
        slots: Those from its first value to its last, gaps included.
        after: Gives so many more, unless the times are mere numbers.
        season: The steps in a year, week or day; 1 for none.
        unit: If the series was given in periods, their frequency.
        places: Each given time's place among the slots.
    """

    slots: pd.Index
    after: Callable[[int], pd.DatetimeIndex] | None
    season: int
    unit: str | None = None
    places: np.ndarray = np.zeros(0, int)


def evenly_spaced(
    series: pd.Series, wanted: str | None, skip: bool, notes: list[str]
) -> tuple[pd.Series, Calendar | None, str]:
    """Sort a series by the times in its index, put NaN in the gaps, and say in a line what was read."""
    name, rows = series.index.name or "the index", len(series)
    if isinstance(series.index, pd.RangeIndex):
        if wanted not in (None, "none"):
            raise ValueError(f"freq={wanted!r} needs dates, and the series has none. Leave it out.")
        return series, None, f"none; {rows} rows in their order"
    if (lost := (series.index.isna() & series.notna()).sum()) and not skip:
        raise ValueError(f"{lost} values have no date. To leave them out, add skip_undated=True.")
    notes += [f"{lost} values have no date, and are left out."] * bool(lost)
    series = series[series.index.notna()]
    # Among equal dates too, rows that run backwards have the newest first.
    series = (series[::-1] if series.index.is_monotonic_decreasing else series).sort_index(
        kind="stable"
    )
    if (repeats := series.index.duplicated()).any() and wanted != "none":
        said = f"{repeats.sum()} times repeat, the first {_shown(series.index[repeats][0])}."
        if repeats.mean() > FEW_REPEATS:
            raise ValueError(
                f"{said} Give each series by itself, or take the rows as evenly spaced with freq='none'."
            )
        notes.append(f"{said} Their values are averaged.")
        series = series.groupby(level=0).mean()
    found = of(series.index, wanted)
    line = f"{name}, {described(series.index, found)}; {rows - lost} rows"
    if found is None:
        if wanted not in (None, "none"):
            raise ValueError(
                f"freq={wanted!r} has two of the times in one step, or is mostly gaps. Leave it out."
            )
        return series.reset_index(drop=True), None, line
    spaced = series.set_axis(found.places).reindex(range(len(found.slots)))
    if len(missing := np.setdiff1d(spaced.index, found.places)):
        notes.append(
            f"{len(missing)} times are missing, the first {_shown(found.slots[missing[0]])}. They are gaps."
        )
    line += f", {len(missing)} gap{'s' * (len(missing) != 1)}"
    return (spaced.set_axis(found.slots), found, line) if found.after else (spaced, None, line)


def of(times: pd.Index, freq: str | None) -> Calendar | None:
    """Return the calendar of distinct times in their order, which are dates, periods or numbers."""
    if len(times) < 3 or freq == "none":
        return None
    if not isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        steps = np.diff(times) / np.diff(times).min()
        places, regular = (
            np.r_[0, np.cumsum(steps.round())],
            np.abs(steps - steps.round()).max() < 0.2,
        )
        if freq or not regular or places[-1] > _MOST_COUNTED * len(times):
            return None
        return Calendar(
            pd.Index(np.interp(np.arange(places[-1] + 1), places, times)),
            None,
            1,
            None,
            places.astype(int),
        )
    unit = times.freqstr if isinstance(times, pd.PeriodIndex) else None
    dates = times.to_timestamp() if unit else times
    if freq:
        return _by_frequency(dates, freq)
    found = _calendar_of(dates)
    return found and found._replace(unit=unit, places=found.slots.get_indexer(dates.as_unit("us")))


def described(times: pd.Index, found: Calendar | None) -> str:
    """Give the frequency, and the first and last time."""
    word = "evenly spaced" if found is None else "numbered steps"
    if found and found.after:
        days = pd.Series(found.slots).diff().quantile(0.4, "lower") / _DAY
        unit, length = next(
            (
                each
                for each in _UNITS.items()
                if days > 0.9 * each[1] and abs((days / each[1] + 0.5) % 1 - 0.5) < 0.1
            ),
            ("second", 1 / 86400),
        )
        count = round(days / length, 3 * (unit == "second"))
        word = _WORDS.get((count, unit), f"every {count:g} {unit}s")
    return f"{word}, from {_shown(times[0])} to {_shown(times[-1])}"


def _shown(time: pd.Timestamp | pd.Period | float) -> str:
    return f"{time:.12g}" if isinstance(time, float) else str(time).removesuffix(" 00:00:00")


def _by_frequency(dates: pd.DatetimeIndex, freq: str) -> Calendar | None:
    """Put each date in the step of pandas' frequency that it falls in."""
    try:
        offset = pd.tseries.frequencies.to_offset(
            re.sub(r"^(\d*[MQY])$", r"\1S", freq.replace("H", "h"))
        )
        start = (
            dates[0]
            if len(set(dates.time)) == 1 or isinstance(offset, pd.offsets.Tick)
            else dates[0].normalize()
        )
        steps = pd.date_range(
            offset.rollback(start), None, max(MOST_STRETCH * len(dates), 60), offset
        )
    except (ValueError, OverflowError):
        raise ValueError(
            f"freq={freq!r}: give a frequency of pandas, such as D, B, 2W, M or 15min, or none."
        ) from None
    places = steps.searchsorted(dates, "right") - 1
    if places[0] < 0 or np.diff(places).min() < 1 or places[-1] == len(steps) - 1:
        return None
    last, usual = steps[places[-1]], _calendar_of(steps[:3000])
    return Calendar(
        steps[: places[-1] + 1],
        lambda count: pd.date_range(last, None, count + 1, offset)[1:],
        usual.season if usual else 1,
        None,
        places,
    )


def _calendar_of(dates: pd.DatetimeIndex) -> Calendar | None:
    """Return the calendar that holds all the dates with the fewest gaps."""
    zone, local = dates.tz, dates.tz_localize(None).as_unit("us")
    if zone is not None and runs_on_instants(dates, local):
        found = _by_ticks(dates.as_unit("us"))
    else:
        offered = [*_by_periods(local), *_by_offsets(local), *_by_ticks(local)]
        found = (each if zone is None else _in_zone(each, dates) for each in offered)
    fitting = [each for each in found if len(each.slots) <= MOST_STRETCH * len(dates)]
    return min(fitting, key=lambda each: len(each.slots), default=None)


def _in_zone(calendar: Calendar, dates: pd.DatetimeIndex) -> Calendar:
    def zoned(local: pd.DatetimeIndex) -> pd.DatetimeIndex:
        return local.tz_localize(dates.tz, np.ones(len(local), bool), "shift_forward")

    gaps = calendar.slots.difference(dates.tz_localize(None))
    slots = dates.as_unit("us").union(zoned(gaps))
    return Calendar(slots, lambda count: zoned(calendar.after(count)), calendar.season)  # type: ignore[misc]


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
