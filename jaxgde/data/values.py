"""What the text of a cell means: a number, a date, or nothing."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxgde.data.dates import DAYS, PERIODS, pattern

MISSING = frozenset(
    ["", "?", "-", "--", ".", "\u2013", "\u2014", "na", "n/a", "n.a.", "nan", "null", "<null>", "<na>",
     "none", "#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "inf", "-inf", "+inf",
     "infinity", "-infinity"]
)  # fmt: skip
_ORNAMENTS = r"^'|[$€£¥]|\s*%$"
_GROUPING = r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))"
_FORMS = {
    mark: rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:\{other}\d{{3}})+)(?:\{mark}\d*)?|\{mark}\d+)(?:[eE][+-]?\d+)?"
    for mark, other in (".,", ",.")
}
_DATES = [pattern(each) for each in (*PERIODS[2:], *DAYS[:3])]
_REWRITES = [
    ("\u2212", "-"),
    (_ORNAMENTS, ""),
    (_GROUPING, ""),
    (r"^\s*\((.*)\)\s*$", r"-\1"),
    (r"^\s+|\s+$", ""),
    (r"^([\d.,]+)-$", r"-\1"),
]


def looks_numeric(cell: str) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    for found, replacement in _REWRITES:
        cell = re.sub(found, replacement, cell)
    return any(re.fullmatch(form, cell, re.ASCII) for form in _FORMS.values())


def looks_like_date(cell: str) -> bool:
    """Tell whether a cell is a date in a common spelling."""
    plain = re.sub(r"(?<=\d)(z|[ +]\d\d?:\d\d.*|(?<=:\d\d)-.*)$", "", cell.lower())
    found = next(filter(None, (each.match(plain) for each in _DATES)), None)
    # A number after a date may be a value, although 1517.01 could be a time of day.
    last = plain[found.start("H") :] if found and found.groupdict().get("H") else cell
    return found is not None and not looks_numeric(last)


def is_missing(cells: pd.Series, extra: Iterable[str] = ()) -> pd.Series:
    """Mark the cells that stand for no value."""
    return cells.str.lower().isin(MISSING | {word.lower() for word in extra})


def numbers(cells: pd.Series) -> dict[str, np.ndarray]:
    """Read cells under each decimal mark, with NaN where that fails."""
    plain = cells.str.fullmatch(r"-?[0-9]+(?:\.[0-9]+)?")
    bare = cells[~plain]
    for found, replacement in _REWRITES:
        bare = bare.map(lambda cell, p=found, r=replacement: re.sub(p, r, cell))
    bare = cells.astype(object).mask(~plain, bare)
    read = {}
    for mark, other in (".,", ",."):
        valid = bare.str.fullmatch(_FORMS[mark], flags=re.ASCII).to_numpy(bool)
        read[mark] = np.full(len(cells), np.nan)
        read[mark][valid] = [
            float(cell.replace(other, "").replace(mark, ".")) for cell in bare[valid]
        ]
    return read
