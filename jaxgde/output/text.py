"""Users' text, kept as text in spreadsheets, LaTeX and figures."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{character: "{" + character + "}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\n": " ",
    "\u00b1": r"$\pm$",
    "\u2248": r"$\approx$",
    "\u2212": "$-$",
}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
_GREEK_CAPITALS = "gamma delta theta lambda xi pi sigma upsilon phi psi omega"


def latex(text: str) -> str:
    """Escape text for pdflatex. A character that it cannot set is shown by its code."""
    return "".join(
        _LATEX.get(each) or _typeset(each) for each in unicodedata.normalize("NFKC", text)
    )


def _typeset(character: str) -> str:
    parts = unicodedata.normalize("NFD", character)
    # The default font has these accents, and these letters.
    accented = len(parts) == 2 and parts[1] in "\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327"
    if character.isascii() or character in "ßæÆøØłŁ\u2013\u2014":
        return character if character.isprintable() else " "
    if accented and parts[0].isascii() and ord(character) < 0x180:
        return character
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        name = greek[2].lower().replace("lamda", "lambda")
        if name != "omicron" and (greek[1] == "SMALL" or name in _GREEK_CAPITALS.split()):
            return f"$\\{name if greek[1] == 'SMALL' else name.title()}$"
    return f"{{[}}U+{ord(character):04X}{{]}}"


def label(text: Any) -> str:
    """Keep Matplotlib from reading text as mathematics."""
    return str(text).replace("$", r"\$")


def csv_cell(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value):
        return value if re.fullmatch(r"[+-][\d.,]+([eE][+-]?\d+)?", value) else "'" + value
    return value


def to_csv(frame: Any) -> str:
    """Write a pandas frame as CSV, with every digit of its numbers and no live formula."""
    safe = frame.apply(
        lambda column: column if column.dtype.kind in "biufM" else column.map(csv_cell)
    )
    return safe.rename(columns=csv_cell).to_csv(index=False, lineterminator="\n")


def slug(text: str) -> str:
    """Make text safe as part of a file name."""
    return re.sub(r"[^A-Za-z0-9]+", "-", text).strip("-")[:60] or "unnamed"


def listed(names: Iterable[str], most: int = 4) -> str:
    """Join names as a sentence does, and count those beyond the first few."""
    every = list(names)
    if len(every) > most:
        every[most - 1 :] = [f"{len(every) - most + 1} others"]
    return " and ".join(filter(None, [", ".join(every[:-1]), *every[-1:]]))
