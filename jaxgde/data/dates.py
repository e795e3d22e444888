"""Times from cells, by a format."""

import functools
import re

import numpy as np
import pandas as pd

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*"
#: The usual formats of periods. In a format, any marks stand for any others, and %m may be a name.
PERIODS = (
    "%Y", "%Y/%n", "%Y:Q%q", "%Y-%q", "Q%q %y", "%qQ %y", "%Y-%m", "%Y M%m", "%Y%m", "%m/%Y", "%b-%y",
    "%Y-W%V", "%Y-W%E", "%Y-W%K",
)  # fmt: skip
#: Those of days, after which a time may follow.
DAYS = ("%Y-%m-%d", "%m/%d/%y", "%d/%m/%y", "%b-%d")
PACKED = ("%Y%m%d", "%Y%m%d%H", "%Y%m%d%H%M", "%Y%m%d%H%M%S")
#: The formats of numbers that count time.
NUMBERS = ("count", "years", "excel", "unix")
CLOCK = r"(?P<H>\d\d?)(?:[:.h]?(?P<M>\d\d)(?:[:.]?(?P<S>\d\d(?:[.,]\d+)?))?)? ?(?P<p>[ap]m)?"
FIELDS = {
    **dict.fromkeys("HMSVEK", r"\d\d?"),
    "Y": r"[12]\d{3}", "y": r"\d{4}|\d\d", "n": r"\d{4}|\d\d", "q": "[1-4]", "m": rf"\d\d?|{MONTH}",
    "b": MONTH, "d": r"\d\d?", "j": r"\d{1,3}", "f": r"\d+", "p": "[ap]m",
}  # fmt: skip
_SAME, _SKIPPED = {"B": "b", "I": "H", "G": "Y"}, "aAzZ"
_WORDS = {"q": "q(?:tr|uarter)? ?", "w": "w(?:k|eek)? ?", "%d": "(?:st|nd|rd|th)?"}
_OFFSET = r"(?:(?<=\d)z| ?utc|(?<=\d\d) ?([+-])(\d\d):(\d\d)|(?<=:\d\d) ?([+-])(\d\d)(\d\d)?)$"
_NAMED = {"am": 0, "pm": 12} | {month: k for k, month in enumerate(MONTHS, 1)}
_YEARS_AHEAD = 5


@functools.cache
def pattern(form: str) -> re.Pattern[str]:
    """Compile a format. It matches cells in lower case, without an offset from UTC."""
    tokens, parts = re.findall(r"%.?|[^\w%]+|\w", form.strip()), []
    codes = [_SAME.get(each[1:], each[1:]) if each[0] == "%" else None for each in tokens]
    used = [code for code in codes if code is not None and code not in [*_SKIPPED]]
    used = [code.replace("b", "m") for code in used]
    if not used or len(set(used)) < len(used) or set(used) - set(FIELDS):
        raise ValueError(
            f"date_format={form!r}: use each of %{', %'.join(FIELDS)} at most once, as in '%d.%m.%Y', "
            f"or one of {', '.join(NUMBERS)}."
        )
    for k, (token, code) in enumerate(zip(tokens, codes, strict=True)):
        if code in FIELDS:
            packed = sum(each in FIELDS for each in codes[max(k - 1, 0) : k + 2]) > 1
            digits = FIELDS[code].replace(r"\d\d?", r"\d\d") if packed else FIELDS[code]
            parts.append(f"(?P<{code.replace('b', 'm')}>{digits}){_WORDS.get(token, '')}")
        elif code or token.isalnum():
            parts.append("[a-z]*" if code else _WORDS.get(token.lower(), token.lower()))
        else:  # a colon is no mark within a date, since a duration would then pass for one
            parts.append(rf"(?:[^\w{':' * (':' not in token)}]+|_|(?<=[a-z])|(?=[a-z])|$)")
    has_day = {"d", "j"} & set(used) and not {"H", "M", "S", "p"} & set(used)
    clock = rf"(?:[\s,t_:-]+{CLOCK}(?: [a-z]{{2,5}})?)?" if has_day else ""
    return re.compile(rf"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+)?{''.join(parts)}{clock}\.?$")


def local(cells: pd.Series) -> pd.Series:
    """Prepare cells for a `pattern`."""
    return cells.str.lower().str.replace(_OFFSET, "", regex=True)


def from_text(cells: pd.Series, form: str, notes: list[str]) -> pd.Index:
    """Return dates, or periods if no day is written, or seconds if no year is. NaT marks a failure.

    A bar in the format separates alternatives.
    """
    plain = local(cells)
    found = (plain.str.extract(pattern(each)) for each in form.split("|"))
    text = functools.reduce(pd.DataFrame.combine_first, found)
    parts = {code: _numbers(code, own) for code, own in text.items()}
    unread, one = text.isna().all(axis=1).to_numpy(), np.ones(len(cells))
    year = parts.get("Y", np.nan * one)
    if "y" in parts:
        year = np.where(np.isnan(year), _in_one_century(parts["y"], notes), year)
    if "n" in parts:
        unread = unread | ((year + 1 - parts["n"]) % 100 != 0)
    month, day = parts.get("m", 3 * parts.get("q", one) - 2), parts.get("d", one)
    if yearless := not {"Y", "y"} & set(parts):
        year = one * (2000 if np.any((month == 2) & (day == 29)) else 2001)
    days = _days(year, month) + day - 1 + parts.get("j", one) - 1
    limit = _days(year + 1, one) if "j" in parts else _days(year, month + 1)
    for code in set("VEK") & set(parts):
        days, limit = _weeks(code, year, parts[code])
    hour, minute, second, fraction = (np.nan_to_num(parts.get(code, 0 * one)) for code in "HMSf")
    hour = np.where(np.isnan(half := parts.get("p", np.nan * one)), hour, hour % 12 + half)
    valid = (month >= 1) & (month <= 12) & (day * parts.get("j", 1) >= 1) & (days < limit)
    valid &= ~unread & (hour <= 24) & (minute < 60) & (second < 61)
    seconds = np.where(valid, 86400 * days + 3600 * hour + 60 * minute + second + fraction, np.nan)
    if yearless:
        return pd.Index(seconds)
    times = _dates(seconds)
    if set("djVEK") & set(parts):
        return _zoned(times, cells.str.lower(), notes)
    return times.to_period("M" if "m" in parts else "Q" if "q" in parts else "Y")


def from_numbers(values: np.ndarray, form: str, notes: list[str]) -> pd.Index:
    """Read numbers in one of the formats of `NUMBERS`."""
    known = np.unique(values[np.isfinite(values)])
    if form == "count" or len(known) < 2:
        return pd.Index(values)
    if form == "years":  # a fraction may be that of a period's start, or of its middle
        if (count := round(1 / np.median(np.diff(known)))) not in (4, 11, 12, 13):
            return pd.Index(values)
        months = np.floor(values * (4 if count == 4 else 12) + 0.1) * (3 if count == 4 else 1)
        return _dates(86400 * _days(0 * months, months + 1)).to_period("Q" if count == 4 else "M")
    if form == "excel":
        notes.append(f"{known[0]:g} is read as Excel's number for a day.")
        return _dates(np.round(86400 * (values - 25569)))
    notes.append(f"{known[0]:.0f} is read as Unix time, in UTC.")
    return _dates(values / (1e3 if known[-1] > 1e11 else 1))


def runs_on_instants(instants: pd.DatetimeIndex, shown: pd.DatetimeIndex) -> bool:
    """Tell whether steps are even in elapsed time, and not on the local clock, when that is changed."""
    steps = (pd.Series(each[instants.argsort()]).diff() for each in (instants, shown))
    elapsed, on_clock = (each[each > pd.Timedelta(0)].value_counts().max() for each in steps)
    return bool(elapsed > on_clock)


def _numbers(code: object, cells: pd.Series) -> np.ndarray:
    written, start = cells.dropna().unique(), "0." if code == "f" else ""
    read = {
        c: _NAMED[c[:3]] if c.isalpha() else float(start + c.replace(",", ".")) for c in written
    }
    return cells.map(read).to_numpy(float)


def _days(year: np.ndarray, month: np.ndarray) -> np.ndarray:
    """Count the days from 1970 to the first of a month."""
    months = 12 * (year - 1970) + month - 1
    days = np.nan_to_num(months).astype(int).astype("M8[M]").astype("M8[D]").astype(float)
    return np.where(np.isnan(months), np.nan, days)


def _dates(seconds: np.ndarray) -> pd.DatetimeIndex:
    usable = np.abs(seconds) < 2.5e11
    times = np.round(1e6 * np.where(usable, seconds, 0)).astype("i8").astype("M8[us]")
    return pd.DatetimeIndex(times).where(usable)


def _weeks(code: str, year: np.ndarray, week: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weeks' first days, and those of the next years. Week 1 holds the 4th of January."""
    fourths = _days(np.stack([year, year + 1]), np.ones(1)) + 3
    first, following = fourths - (fourths + 3 + (code == "E")) % 7
    days = np.where(week >= 1, first + 7 * (week - 1), np.nan)
    if code != "K" or np.isnan(days).all():
        return days, following
    last = np.nanargmax(count := np.where(week <= 52, 52 * year + week, -np.inf))
    return days[last] + 7 * (count - count[last]), np.where(week <= 52, np.inf, -np.inf) + 0 * days


def _in_one_century(years: np.ndarray, notes: list[str]) -> np.ndarray:
    """Give two-digit years the centuries that keep them together, and out of the far future."""
    if not len(short := np.unique(years[years < 100])):
        return years
    last = short[np.argmax(np.diff(short, append=short[0] + 100))]
    limit = pd.Timestamp.now().year + _YEARS_AHEAD
    last = limit - (limit - last) % 100
    first = np.min(last - (last - short) % 100)
    notes.append(f"Two-digit years are read as {first:.0f} to {last:.0f}.")
    return np.where(years < 100, last - (last - years) % 100, years)


def _zoned(times: pd.DatetimeIndex, cells: pd.Series, notes: list[str]) -> pd.DatetimeIndex:
    """Keep the local clock, with its offset from UTC if that never changes."""
    found = cells.str.extract(_OFFSET)
    sign, hours, minutes = (found[k].where(found[k].notna(), found[k + 3]) for k in range(3))
    if sign.isna().all() or times.isna().all():
        return times
    sizes = 60 * hours.astype(float) + minutes.astype(float).fillna(0)
    offsets = sizes.where(sign != "-", -sizes).ffill().bfill().to_numpy()
    instants = (times - pd.to_timedelta(offsets, unit="min")).tz_localize("UTC")
    if np.ptp(offsets) and not runs_on_instants(instants, times):
        return times
    latest = int(offsets[instants.argmax()])
    zone = f"{'-' if latest < 0 else '+'}{abs(latest) // 60:02}:{abs(latest) % 60:02}"
    if np.ptp(offsets):
        notes.append(f"The offset from UTC changes. All times are given at the latest one, {zone}.")
    return instants.tz_convert(zone)
