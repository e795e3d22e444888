"""The one rule for a table's time: take the reading that gives a regular calendar, or stop and ask."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgde.data import calendar
from jaxgde.data.layout import line_list
from jaxgde.data.reader import Table, simple
from jaxgde.data.readings import Evidence, Lister, Reading

# Of many series, so many are judged. A reading must put this share of their rows on a calendar.
_MOST_JUDGED, _NEARLY_ALL = 12, 0.9
_MOST_KEYS, _MOST_EXPLAINED, _MOST_GUESSES, _FEWEST_ROWS = 12, 4, 20, 6
# For each kind of evidence. Numbers may look like years by chance, but hardly like consecutive ones.
_MOST_GAPS = (calendar.MOST_STRETCH, 0.25, calendar.MOST_STRETCH, -1)
#: Some fields of `Wanted`.
Option = dict[str, Any]


class Wanted(NamedTuple):
    """What the user says of a table's series, by the arguments' names."""

    column: str | None = None
    flatten: bool = False
    date: Sequence[str] = ()
    by: Sequence[str] = ()
    newest_first: bool = False
    date_format: str | None = None
    freq: str | None = None
    skip_undated: bool = False


class Axis(NamedTuple):
    """A reading, and how well it does."""

    reading: Reading
    times: pd.Index
    notes: list[str]
    unread: np.ndarray  # the rows that have a value, and no time
    repeats: float  # as a share of the rows; 0 if they are few enough to be slips
    gaps: float  # as a share of the rows; infinite if there is no calendar
    shape: tuple[object, ...]  # what decides a forecast: the rows' places, and the season
    words: str

    @property
    def evidence(self) -> Evidence:
        return self.reading.evidence


class _Doubt(NamedTuple):
    """Why no reading is taken, and arguments that may settle it."""

    reason: str
    options: list[Option]
    certain: bool = True  # that the table has a time


def series_numbers(table: Table, keys: Sequence[str]) -> np.ndarray:
    """Number each row's series. Names count as one if they differ only in case, spaces or encoding."""
    numbers = np.zeros(len(table.text), int)
    for key in keys:
        places, names = pd.factorize(table.text[key])
        numbers = pd.factorize(numbers * len(names) + pd.factorize(names.map(simple))[0][places])[0]
    return numbers


def find(table: Table, wanted: Wanted) -> list[Axis]:
    """Return the readings that fit, the chosen one first; none if the table has no time."""
    if not isinstance(found := _decided(table, wanted, guessing=True), _Doubt):
        return found
    advice = [said for option in found.options if (said := _advice(table, wanted, option))]
    if not found.certain:
        if not advice:
            return []
        advice.append(_advice(table, wanted, {"freq": "none"}))
    advice = advice or ["Mend it, or say how the time is written, with date_format= and freq=."]
    raise ValueError("\n".join([found.reason, *filter(None, advice)]))


def _advice(table: Table, wanted: Wanted, option: Option) -> str:
    """Try an option, if need be without the undated rows, and say what it gives if it works."""
    for more in filter(None, [option, option | {"skip_undated": True}]):
        found = _decided(table, wanted._replace(**more), guessing=False)
        if not isinstance(found, _Doubt) and (found or "freq" in more):
            words = found[0].words if found else "rows in their order"
            new = {k: v[len(wanted.by) :] if k == "by" else v for k, v in more.items()}
            said = ", ".join(f"{name}={value!r}" for name, value in new.items())
            return f"To read it as {'several series, ' * ('by' in more)}{words}, add {said}"
    return ""


def _decided(table: Table, wanted: Wanted, guessing: bool) -> list[Axis] | _Doubt:
    """`guessing` is whether to look for readings that could only be offered."""
    if wanted.freq == "none" and not (wanted.date or wanted.date_format):
        return []
    every = list(_tried(table, wanted, guessing or bool(wanted.date)))
    whole = [each for each in every if wanted.skip_undated or not len(each.unread)]
    fitting = [each for each in whole if each.gaps <= _MOST_GAPS[each.evidence]]
    stated = [each for each in every if each.evidence == Evidence.STATED or wanted.date]
    if wanted.date:  # what the user names is trusted, and need not be regular
        fitting = [each for each in whole if each.gaps < np.inf]
        if not fitting and wanted.freq in (None, "none"):
            fitting = [each for each in whole if not each.repeats or wanted.freq]
    if any(wanted.date or not stated or each.evidence < Evidence.COUNT for each in fitting):
        return _agreeing(fitting)
    hints = (each for each in every if each.repeats or each.evidence == Evidence.COUNT)
    if not (failed := stated or [each for each in hints if each.evidence < Evidence.POSSIBLE]):
        reason = f"No time can be read in {_named(wanted.date or table.text.columns)}."
        return _Doubt(reason, []) if wanted.date or wanted.date_format else []
    failed.sort(key=lambda each: (len(each.unread), -len(each.reading.columns), each.repeats))
    explained = ((each, _keys(table, wanted, each)) for each in failed[:_MOST_EXPLAINED])
    best, options = next((pair for pair in explained if pair[1]), (failed[0], []))
    weaker = (each for each in every if each.evidence > best.evidence and each.gaps < 0.25)
    offered = (each for each in weaker if not each.times.equals(best.times))
    options += [_spelt_out(each) for each in sorted(offered, key=lambda each: each.gaps)[:2]]
    if best.gaps == np.inf and not options and (stated or not best.repeats):
        options.append(_spelt_out(best) | {"freq": "none"})
    return _Doubt(_fault(table, best), [{}, *options], bool(stated))


def _tried(table: Table, wanted: Wanted, guessing: bool) -> Iterator[Axis]:
    """Yield each reading under which most rows have a time."""
    series = series_numbers(table, wanted.by)
    numeric = [name for name in table.numeric_columns() if name not in wanted.by]
    # The only column of numbers is the series, whatever its name.
    values = numeric[0] if len(numeric) == 1 and wanted.column is None else wanted.column
    free = wanted.date or [name for name in table.frame if name not in (values, *wanted.by)]
    lister = Lister(table, free, bool(wanted.date))
    if wanted.date_format:
        sets = [tuple(free)] if wanted.date else [(name,) for name in free]
        waiting = [Reading(each, wanted.date_format) for each in sets]
    else:
        waiting = [each for name in free for each in lister.alone(name)]
        if wanted.date[1:] and set(free) <= set(numeric):
            waiting.append(Reading(tuple(free), "count", Evidence.POSSIBLE))
    guesses = _MOST_GUESSES if guessing else 0
    for reading in waiting:
        others = (name for name in numeric[::-1] if name not in reading.columns)
        column = next(others, None) if wanted.column is None else wanted.column
        is_guess = reading.evidence == Evidence.POSSIBLE
        if column is None or (is_guess and (guesses := guesses - 1) < 0):
            continue
        axis = _judged(table, reading, table.frame[column].notna(), series, wanted.freq)
        if len(reading.columns) >= len(wanted.date) and axis.times.notna().sum() > len(axis.unread):
            yield axis
        if not wanted.date_format:
            waiting += lister.finer(reading, bool(axis.repeats or len(axis.unread)))


def _judged(
    table: Table, reading: Reading, valued: pd.Series, series: np.ndarray, freq: str | None
) -> Axis:
    times = reading.times(table, notes := list[str]()).rename(_named(reading.columns))
    known, unread = np.flatnonzero(times.notna()), np.flatnonzero(times.isna() & valued)
    repeats = _repeats(times[known], series[known])
    placed, gaps, judged, shape, words = 0, 0, 0, [], ""
    for number in np.unique(series[known])[:: series.max() // _MOST_JUDGED + 1]:
        own = times[known[series[known] == number]]
        distinct = own.unique().sort_values()
        found = None if repeats else calendar.of(distinct, freq)
        judged += len(own) * (len(own) > 2)
        words = words or calendar.described(distinct, found)
        shape.append(distinct.get_indexer(own).tobytes())
        if own.dtype.kind == "f":  # weeks 27 to 52 and then 1 to 26 turn once, and are not shuffled
            turns = min(np.sum(np.diff(own) > 0), np.sum(np.diff(own) < 0))
            placed += len(own) * (not freq and (not turns or (turns > 1 and found is not None)))
        elif found is not None:
            placed, gaps = placed + len(own), gaps + len(found.slots) - len(distinct)
            shape += [found.places.tobytes(), found.season]
    share = gaps / max(placed, 1) if placed >= _NEARLY_ALL * judged and not repeats else np.inf
    return Axis(reading, times, notes, unread, repeats, share, tuple(shape), words)


def _repeats(*keys: pd.Index | np.ndarray) -> float:
    share = pd.MultiIndex.from_arrays(keys).duplicated().sum() / max(len(keys[0]), 1)
    return float(share) * (share > calendar.FEW_REPEATS)


def _agreeing(fitting: list[Axis]) -> list[Axis] | _Doubt:
    """Take the reading with the fewest gaps, unless one that does as well would give another forecast."""
    strongest = min(each.evidence for each in fitting)
    rivals = [each for each in fitting if each.evidence == strongest]
    rivals.sort(key=lambda each: (len(each.unread), each.gaps, -len(each.reading.columns)))
    best = rivals[0]
    if differing := [each for each in rivals[1:] if _contests(each, best)]:
        options = [_spelt_out(each) for each in (best, *differing)]
        return _Doubt("The time can be read in more than one way.", options[:_MOST_EXPLAINED])
    return [best, *(each for each in fitting if each is not best)]


def _contests(one: Axis, best: Axis) -> bool:
    if one.reading.columns != best.reading.columns:
        return one.gaps <= best.gaps + 0.1 and one.shape != best.shape
    # The calendars of weeks differ by less than a week.
    dated = all(isinstance(each.times, pd.DatetimeIndex) for each in (one, best))
    differs = one.shape != best.shape or (dated and abs(one.times - best.times).max().days > 7)
    return differs and (len(one.unread), one.gaps) == (len(best.unread), best.gaps)


def _keys(table: Table, wanted: Wanted, axis: Axis) -> list[Option]:
    """Find the fewest further columns that explain why times repeat."""
    counts = table.text.drop(columns=[*wanted.by, *axis.reading.columns]).nunique()
    likely = counts[counts.between(2, len(table.text) / 3)].sort_values(kind="stable").index

    def explains(keys: list[str]) -> bool:
        own = series_numbers(table, keys)
        return _FEWEST_ROWS * own.max() < len(own) and not _repeats(axis.times, own)

    for size in (1, 2, 3) if axis.repeats else ():
        sets = ([*wanted.by, *more] for more in itertools.combinations(likely[:_MOST_KEYS], size))
        if found := list(itertools.islice(filter(explains, sets), 2)):
            return [{"by": keys} for keys in found]
    return []


def _spelt_out(axis: Axis) -> Option:
    return {"date": list(axis.reading.columns), "date_format": axis.reading.form.strip()}


def _named(columns: Sequence[str] | pd.Index) -> str:
    return " and ".join(map(repr, columns))


def _fault(table: Table, axis: Axis) -> str:
    columns = axis.times.name
    if len(axis.unread):
        cells = " ".join(table.text[list(axis.reading.columns)].iloc[axis.unread[0]])
        where = line_list(list(table.text.index[axis.unread]))
        return f"There is a value on {where}, but no time can be read in {columns}: {cells!r}."
    return f"The times in {columns} {'repeat' if axis.repeats else 'follow no regular calendar'}."
