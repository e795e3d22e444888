"""The ways in which a table's columns could give the time. None is judged here."""

import enum
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from jaxgde.data import dates
from jaxgde.data.reader import Table, simple

_TIME_NAME = re.compile(
    r"t|ds|step|time(stamp)?|epoch|unix(time)?|(fiscal)?year|yr|day|week|month|quarter|period"
    r"|y(ea)?r?mo?n?(th)?|yyyymm(dd)?|date(time)?|.*[^pi]date"
)
_WEEK = r"(epi|mmwr|iso)?(week|wk)", r"w(k|eek)? ?\d\d?", 53
#: For each part of a time: its columns' names, a spelling that only it has, and its largest number.
_PARTS = {
    "%q": ("quarter|qtr|q", r"q\D*[1-4]", 4),
    "%m": ("month|mon|mo", dates.MONTH + r"\.?|m\d\d", 12),
    **dict.fromkeys(["%V", "%E", "%K"], _WEEK),
    "%j": ("day|doy|dayofyear", "", 366),
    "%d": ("day", "", 31),
    "": ("hour(ending)?|hr|he", r"\d\d?(:\d\d|\.\d\d\.\d\d| ?[ap]m).*", 24),  # any time of day
    "%M": ("minute", "", 59),
}
#: The parts that may follow each.
_FINER = {"%Y": ["%q", "%m", "%V", "%E", "%K", "%j"], "%m": ["%d"], "%d": [""], "%j": [""]}
_USUAL = dates.PERIODS + dates.DAYS + dates.PACKED
_SAMPLE, _MOST_HOLDERS = 40, 3


class Evidence(enum.IntEnum):
    """Why columns may give the time, the strongest reason first."""

    STATED = 0  # by their names, or by a spelling that only dates have
    LIKELY = 1
    COUNT = 2
    POSSIBLE = 3  # such a reading is only ever offered


class Reading(NamedTuple):
    """Some columns, and the format of their cells when spaces join them."""

    columns: tuple[str, ...]
    form: str
    evidence: Evidence = Evidence.STATED

    def times(self, table: Table, notes: list[str]) -> pd.Index:
        """Return each row's time."""
        if self.form in dates.NUMBERS:
            keys = pd.DataFrame({n: table.numbers(n, "The date's column") for n in self.columns})
            order = keys.groupby(list(keys)).ngroup() if self.columns[1:] else keys.iloc[:, 0]
            return dates.from_numbers(order.to_numpy(float), self.form, notes)
        first, *rest = (_tidy(table.text[name], len(self.columns) > 1) for name in self.columns)
        if rest and (first == "").mean() > 0.4:  # a year is often written only where it changes
            first = first.where(first != "").ffill().fillna("")
        places, written = pd.factorize(first.str.cat(rest, " ") if rest else first)
        return dates.from_text(pd.Series(written), self.form, notes)[places]


def names_time(name: str) -> bool:
    """Tell whether a column's name says that it holds the time."""
    return bool(_TIME_NAME.fullmatch(re.sub(r"[\W_]", "", name.lower())))


class Lister:
    """Lists the readings of some columns. If the user has `named` them, all are meant as the time."""

    def __init__(self, table: Table, columns: Sequence[str], named: bool) -> None:
        self.table, self.named = table, named
        self._before = dict(zip(columns[1:], columns, strict=False))
        rows = table.text.to_numpy()[:: -(-len(table.text) // _SAMPLE) | 1].T
        cells = dict(zip(table.text.columns, rows, strict=True))
        self.samples = {name: [cell for cell in cells[name] if cell] for name in columns}

    def alone(self, name: str) -> list[Reading]:
        """List the readings of one column."""
        forms = self._of_numbers if self.table.kinds[name] == "number" else self._of_text
        return [Reading((name,), *each) for each in forms(name).items()]

    def _of_text(self, name: str) -> dict[str, Evidence]:
        plain = list(dates.local(pd.Series(self.samples[name], dtype=object)))
        mixed = [f"{each}|%Y-%m-%d" for each in dates.DAYS[1:3]]
        usual = [each for each in (*_USUAL, *mixed) if _spells(each, plain)]
        found = dict.fromkeys(usual or _guessed(self.samples[name], plain), Evidence.STATED)
        weaker = {"%y-%m-%d": Evidence.LIKELY, "%H:%M:%S|%H:%M": Evidence.COUNT}
        return found | {form: why for form, why in weaker.items() if _spells(form, plain)}

    def _of_numbers(self, name: str) -> dict[str, Evidence]:
        if not len(values := np.unique(self.table.frame[name].dropna())):
            return {}
        found, word, said = dict[str, Evidence](), simple(name), self.named or names_time(name)
        dated, middle = Evidence.STATED if said else Evidence.LIKELY, values[len(values) // 2]
        if middle >= 1000 and ("year" in word or "1700" <= str(middle)[:4] <= "2200"):
            plain = [cell.removesuffix(".0") for cell in self.samples[name]]
            found |= {each: dated for each in _USUAL if _spells(each, plain)}
            if middle < 3000 and dates.from_numbers(values, "years", []).dtype.kind != "f":
                found["years"] = dated
        if 10_000 < middle < 80_000:
            stepped = np.median(np.diff(values, prepend=0)) in (7, 30, 31, 91, 92)
            of_days = said and re.search("date|day|week|month|quarter|period", word)
            found["excel"] = dated if stepped or of_days else Evidence.POSSIBLE
        if 1e8 < middle < 1e13 and not found:
            found["unix"] = dated if said else Evidence.POSSIBLE
        if word in ("t", "step") and middle < 3000:
            found = {}
        counts = ["count", "%m"] if word == "month" else ["count"] if said else []
        return found | dict.fromkeys(counts, Evidence.COUNT)

    def finer(self, reading: Reading, repeats: bool) -> Iterator[Reading]:
        """Yield it with a further column, such as a month after a year. Only `repeats` call for a guess."""
        form, used = reading.form, reading.columns
        finest = "%d" if "%d" in form and "%H" not in form else form[-2:]
        parts = [] if "|" in form else ["%M"] if form.endswith(" ") else _FINER.get(finest, [])
        for part in parts:
            held = ((self._holds(n, part, used[-1]), n) for n in self.samples if n not in used)
            found = sorted((evidence, name) for evidence, name in held if evidence is not None)
            for evidence, name in found[:_MOST_HOLDERS]:
                stated = evidence is Evidence.STATED and (part or len(set(self.samples[name])) == 1)
                if repeats or stated or self.named:
                    longer = f"{form}%H %M" if part == "%M" else f"{form} {part}"
                    yield Reading((*used, name), longer, max(reading.evidence, evidence))

    def _holds(self, name: str, part: str, before: str) -> Evidence | None:
        (names, spelling, most), sample = _PARTS[part], self.samples[name]
        if sample and spelling and all(re.fullmatch(spelling, cell.lower()) for cell in sample):
            return Evidence.STATED
        if not sample or not all(n.isdecimal() and int(n) <= most for n in map(_number, sample)):
            return None
        if self.named or re.fullmatch(names, simple(name)):
            return Evidence.STATED
        follows = not self.table.named and self._before.get(name) == before
        return Evidence.LIKELY if follows else Evidence.POSSIBLE


def _number(cell: str) -> str:
    """Take a part's number out of cells such as Q3, week 5 and 12.0."""
    return re.sub(r"^[A-Za-z ]+(?=\d\d?$)|(?<=\d)\.0$", "", cell)


def _tidy(cells: pd.Series, is_part: bool) -> pd.Series:
    cells = cells.astype(object)
    return cells.map({c: _number(c) if is_part else c.removesuffix(".0") for c in cells.unique()})


def _spells(form: str, cells: list[str]) -> bool:
    """Tell whether most cells have a format, and some each of its alternatives."""
    counts = [sum(map(bool, map(dates.pattern(each).match, cells))) for each in form.split("|")]
    return 2 * sum(counts) > len(cells) and all(counts[:1] if "%H:" in form else counts)


def _guessed(sample: list[str], plain: list[str]) -> set[str]:
    with warnings.catch_warnings(action="ignore"):
        forms = {guess_datetime_format(c, dayfirst) for c in sample[:2] for dayfirst in (0, 1)}
    usable = (each for each in forms if each and "%Y" in each and "%d" in each)
    return {each for each in usable if _spells(each, plain)}
