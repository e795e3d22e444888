"""The calendar of a series: its open times, its gaps, and the season that it suggests."""

import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas import offsets

from jaxgde.data.dates import runs_on_instants

_DAY, _WEEK = pd.Timedelta(days=1), pd.Timedelta(days=7)
#: Spacing the rows evenly may make a series this many times as long.
MOST_STRETCH = 3
# A count with more gaps than this allows probably skips closed days, which are not known.
_MOST_COUNTED = 1.1
_MOST_TICKS, _LONGEST_SEASON = 5_000_000, 336
_UNITS = {"year": 365.25, "month": 30.44, "week": 7, "day": 1, "hour": 1 / 24, "minute": 1 / 1440}
_WORDS = {"1 days": "daily", "3 months": "quarterly", "1 minutes": "every minute"}
#: Dates that repeat in more than this share of the rows are no slip.
FEW_REPEATS = 0.02
_After = Callable[[int], pd.DatetimeIndex]


class Calendar(NamedTuple):
    """The times at which a series has values."""

    slots: pd.Index  # from the first value to the last, gaps included
    places: np.ndarray  # of the given times among the slots
    after: _After | None = None  # gives so many more, unless the times are mere numbers
    season: int = 1  # the steps in a year, week or day


def evenly_spaced(
    series: pd.Series, freq: str | None, notes: list[str]
) -> tuple[pd.Series, Calendar | None, str]:
    """Put NaN in the gaps of a series that is in its order, and say in a line what was read."""
    name, rows, said = series.index.name or "the index", len(series), freq not in (None, "none")
    if isinstance(series.index, pd.RangeIndex):
        if said:
            raise ValueError(f"freq={freq!r} needs dates, and the series has none. Leave it out.")
        return series, None, f"none; {rows} rows in their order"
    if 0 < (repeats := series.index.duplicated()).mean() <= FEW_REPEATS and freq != "none":
        first = _shown(series.index[repeats][0])
        notes.append(f"{repeats.sum()} times repeat, the first {first}. Their values are averaged.")
        series = series.groupby(level=0).mean()
    found = of(series.index, freq) if series.index.is_unique else None
    line = f"{name}, {described(series.index, found)}; {rows} rows"
    if found is None:
        if said:
            raise ValueError(f"freq={freq!r} puts two times in a step, or is mostly gaps. Drop it.")
        if not freq:
            notes.append("The times repeat or are irregular. The rows are taken as evenly spaced.")
        return series.reset_index(drop=True), None, line
    spaced = series.set_axis(found.places).reindex(range(len(found.slots)))
    if gaps := len(missing := found.slots.delete(found.places)):
        notes.append(f"{gaps} times are missing, the first {_shown(missing[0])}. They are gaps.")
    line += f", {gaps} gap{'s' * (gaps != 1)}"
    return (spaced.set_axis(found.slots), found, line) if found.after else (spaced, None, line)


def of(times: pd.Index, freq: str | None) -> Calendar | None:
    """Return the calendar of distinct times in their order, which are dates, periods or numbers."""
    if len(times) < 3 or freq == "none":
        return None
    if not isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
        return None if freq else _by_count(times.to_numpy(float))
    dates = (times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times).as_unit("us")
    return _by_frequency(dates, freq) if freq else _calendar_of(dates)


def described(times: pd.Index, found: Calendar | None) -> str:
    """Give the frequency, and the first and last time."""
    word = "evenly spaced" if found is None else "numbered steps"
    if found and found.after:
        days = pd.Series(found.slots).diff().quantile(0.4, "lower") / _DAY
        counts = ((days / length, unit) for unit, length in _UNITS.items())
        whole = ((round(n), unit) for n, unit in counts if n > 0.9 and abs(n - round(n)) < 0.1)
        count, unit = next(whole, (round(86400 * days, 3), "second"))
        step = f"{count:g} {unit}s"
        word = _WORDS.get(step, f"{unit}ly" if count == 1 and unit in _UNITS else f"every {step}")
    return f"{word}, from {_shown(times[0])} to {_shown(times[-1])}"


def _shown(time: pd.Timestamp | pd.Period | float) -> str:
    return f"{time:.12g}" if isinstance(time, float) else str(time).removesuffix(" 00:00:00")


def _by_count(numbers: np.ndarray) -> Calendar | None:
    steps = np.diff(numbers) / np.diff(numbers).min()
    places = np.r_[0, np.cumsum(steps.round())]
    if np.abs(steps - steps.round()).max() >= 0.2 or places[-1] > _MOST_COUNTED * len(numbers):
        return None
    slots = np.interp(np.arange(places[-1] + 1), places, numbers)
    return Calendar(pd.Index(slots), places.astype(int))


def _by_frequency(dates: pd.DatetimeIndex, freq: str) -> Calendar | None:
    """Put each date in the step of pandas' frequency that it falls in."""
    spelt = re.sub(r"^(\d*[MQY])$", r"\1S", freq.replace("H", "h"))
    try:
        offset = pd.tseries.frequencies.to_offset(spelt)
        exact = len(set(dates.time)) == 1 or isinstance(offset, offsets.Tick)
        start = offset.rollback(dates[0] if exact else dates[0].normalize())
        steps = pd.date_range(start, None, max(MOST_STRETCH * len(dates), 60), offset)
    except (ValueError, OverflowError):
        message = f"freq={freq!r}: give a frequency of pandas, such as D, B, 2W or 15min, or none."
        raise ValueError(message) from None
    places = steps.searchsorted(dates, "right") - 1
    if places[0] < 0 or np.diff(places).min() < 1 or places[-1] == len(steps) - 1:
        return None
    slots, usual = steps[: places[-1] + 1], _calendar_of(steps[:3000].as_unit("us"))
    return Calendar(slots, places, _following(slots[-1], offset), usual.season if usual else 1)


def _following(last: pd.Timestamp, offset: pd.DateOffset) -> _After:
    return lambda count: pd.date_range(last, None, count + 1, offset, unit="us")[1:]


def _calendar_of(dates: pd.DatetimeIndex) -> Calendar | None:
    """Return the calendar that holds all the dates with the fewest gaps."""
    local = dates.tz_localize(None)
    if dates.tz is not None and runs_on_instants(dates, local):
        found = list(_by_ticks(dates))
    else:
        by_offset = sorted(_by_offsets(local), key=lambda pair: -pair[0])
        found = [*(each for _, each in by_offset), *_by_ticks(local)]
        found = [each if dates.tz is None else _in_zone(each, dates) for each in found]
    fitting = [each for each in found if len(each.slots) <= MOST_STRETCH * len(dates)]
    return min(fitting, key=lambda each: len(each.slots), default=None)


def _in_zone(calendar: Calendar, dates: pd.DatetimeIndex) -> Calendar:
    def zoned(local: pd.DatetimeIndex) -> pd.DatetimeIndex:
        return local.tz_localize(dates.tz, np.ones(len(local), bool), "shift_forward")

    slots, after = dates.union(zoned(calendar.slots.delete(calendar.places))), calendar.after
    in_zone = after and (lambda count: zoned(after(count)))
    return Calendar(slots, slots.get_indexer(dates), in_zone, calendar.season)


def _offsets(dates: pd.DatetimeIndex) -> Iterator[tuple[str, pd.DateOffset, int]]:
    """List the steps that dates may keep to, each with the period that holds one date, and its season."""
    parts = dates.day, dates.day_of_week, np.minimum((dates.day - 1) // 7, 3)
    day, weekday, week = (int(pd.Series(each).mode().max()) for each in parts)
    months, weeks, days = (int(np.gcd.reduce(np.diff(dates.to_period(u).asi8))) for u in "MWD")
    usual = (dates[1:] - dates[:-1]).median() / _DAY
    if usual >= 28 and months:
        for offset in (
            offsets.MonthEnd(months),
            pd.DateOffset(months=months, day=day) if day > 1 else offsets.MonthBegin(months),
            offsets.BMonthEnd(months),
            offsets.BMonthBegin(months),
            offsets.WeekOfMonth(months, week=week, weekday=weekday),
            offsets.LastWeekOfMonth(months, weekday=weekday),
        ):
            yield "M", offset, _season(12, months)
    if usual >= 7:
        yield "W", offsets.Week(weeks, weekday=weekday), _season(52, weeks)
    if usual >= 0.9 and len(set(dates.time)) > 1:
        yield "D", offsets.Day(days), _season(7, days)
    for kind in (offsets.SemiMonthBegin, offsets.SemiMonthEnd) if usual >= 13 else ():
        yield from (("D", kind(day_of_month=middle), 24) for middle in (15, 16))


def _season(cycle: int, step: int) -> int:
    return 1 if cycle % step else cycle // step


def _by_offsets(dates: pd.DatetimeIndex) -> Iterator[tuple[float, Calendar]]:
    """Yield calendars, with the share of the last dates that keep to each. A holiday may move some."""
    clock = pd.Series(dates - dates.normalize()).mode()[0]
    for unit, offset, season in _offsets(dates):
        periods = dates.to_period(unit)
        start = periods[0].start_time.as_unit("us") - offset
        end = periods[-1].end_time.as_unit("us")
        steps = (end - start) / (start + offset - start)  # roughly, since months differ
        if not periods.is_unique or steps > 2 * MOST_STRETCH * len(dates):
            continue
        days = pd.date_range(start, end, freq=offset)[1:]
        places = days.to_period(unit).get_indexer(periods)
        if places.min() >= 0 and (kept := np.mean((days[places] == dates.normalize())[-60:])) > 0.5:
            slots = dates.union(days.delete(places) + clock)
            yield kept, Calendar(slots, places, _following(days[-1] + clock, offset), season)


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

    season, slots = 1, opened(every)
    if tick <= _DAY and not _DAY % tick and _DAY / tick <= 24 * 60:
        week = opened(pd.date_range(dates[0], None, _WEEK // tick, tick))
        a_day = np.unique(np.unique(week.day_of_week, return_counts=True)[1])
        season = int(a_day[0]) if len(a_day) == 1 and a_day[0] > 1 else len(week)
    yield Calendar(
        slots, slots.get_indexer(dates), after, season if season <= _LONGEST_SEASON else 1
    )


def _places(times: pd.DatetimeIndex) -> list[np.ndarray]:
    """Number each time by its weekday, its time of day, and both."""
    local = times.tz_localize(None)
    weekday, clock = (
        local.day_of_week.to_numpy("i8"),
        (local - local.normalize()).as_unit("us").asi8,
    )
    return [weekday, clock, 7 * clock + weekday]
