"""From the bytes of a table file to rows of cells, each with its line number."""

import codecs
import csv
import dataclasses
import io
import re
import zipfile
from collections import Counter
from pathlib import Path

from jaxgde.data.values import looks_like_date, looks_numeric

MAX_BYTES = 500_000_000
_SEPARATORS = {"tab": "\t", ";": ";", "|": "|", ",": ",", "space": " "}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_SAMPLE_LINES = 300
# Digits, point and signs, as East Asian keyboards type them.
_FULL_WIDTH = {ord(plain) + 0xFEE0: plain for plain in "0123456789.+-"}

Row = tuple[int, list[str]]


@dataclasses.dataclass
class Records:
    """A file's rows, and what the file itself declares about them."""

    rows: list[Row]
    separator: str = ""
    names: list[str] | None = None
    nominal: tuple[str, ...] = ()
    inputs: list[str] | None = None
    outputs: list[str] | None = None


def read_records(
    path: Path, notes: list[str], sep: str | None, encoding: str | None, sheet: str | None
) -> Records:
    """Split a spreadsheet, a KEEL or ARFF file, or delimited text."""
    _check_size(path, path.stat().st_size)
    content = path.read_bytes()
    if content.startswith(b"PK\x03\x04"):
        return _spreadsheet(path, sheet, notes)
    if sheet is not None:
        raise ValueError(f"sheet={sheet!r}: {path} is not an xlsx file. Leave it out.")
    text = decode(path, content, encoding, notes).replace("\ufeff", "").rstrip("\x1a")
    text = text.translate(_FULL_WIDTH)
    lines = re.split(r"\r*\n|\r", text)
    starts = [k for k, line in enumerate(lines[:10_000]) if line.strip().lower() == "@data"]
    if starts:
        return _declared(path, lines, starts[0])
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE):
        sep, lines[0] = sep or declared[1], ""
    separator = _detect(lines) if sep is None else _SEPARATORS.get(sep.replace("\\t", "tab"), sep)
    if len(separator) > 1:
        raise ValueError(f"sep={sep!r}: give one character, or the word tab or space.")
    try:
        return Records(_split(lines, separator), separator)
    except csv.Error as error:
        raise ValueError(
            f"{path} cannot be split into cells ({error}). Look for a stray quote."
        ) from None


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{path} holds {size / 1e6:,.0f} MB and would need about {size * 20 / 1e9:,.0f} GB of "
            f"memory; the limit is {MAX_BYTES // 10**6} MB. Use a sample of its rows."
        )


def decode(path: Path, content: bytes, encoding: str | None, notes: list[str]) -> str:
    """Return a file's text, by its byte-order mark or else as UTF-8 or, with a note, cp1252."""
    chosen = encoding or next(
        (name for mark, name in _MARKS.items() if content.startswith(mark)), None
    )
    head = content[:2000]
    if chosen is None and 0 in head:
        even, odd = head[::2].count(0), head[1::2].count(0)
        if abs(even - odd) < len(head) / 4:
            raise ValueError(f"{path} is not text. Unpack it, or save it as CSV or xlsx.")
        chosen = "utf-16-le" if odd > even else "utf-16-be"
    try:
        return content.decode(chosen or "utf-8")
    except LookupError:
        raise ValueError(
            f"encoding={encoding!r} is unknown. Try utf-8, cp1252 or cp1250."
        ) from None
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        if chosen is not None:
            raise ValueError(
                f"{path}, line {line}, is not {chosen}. Name its code page with encoding=."
            ) from None
    # Numbers are the same in every legacy code page, so only names could come out wrong.
    notes.append(
        f"Line {line} is not UTF-8, so the file is read as cp1252. If names look wrong, use encoding=."
    )
    return content.decode("cp1252", "replace")


def _split(lines: list[str], separator: str, quote: str = '"') -> list[Row]:
    if separator == "":
        return [(number, [line.strip().strip('"')]) for number, line in enumerate(lines, 1)]
    if separator == " ":
        found = (re.findall(r'"[^"]*"|\S+', line) for line in lines)
        return [
            (number, [cell.strip('"') for cell in cells]) for number, cells in enumerate(found, 1)
        ]
    reader = csv.reader(
        (line + "\n" for line in lines), delimiter=separator, quotechar=quote, skipinitialspace=True
    )
    rows, first = [], 1
    for cells in reader:
        if reader.line_num - first > 50 or (reader.line_num == len(lines) > first):
            raise csv.Error(f"a quote that opens in line {first} is not closed")
        rows.append((first, [" ".join(cell.split()) for cell in cells]))
        first = reader.line_num + 1
    return rows


def _detect(lines: list[str]) -> str:
    """Choose the separator that yields the most numbers in rows of equal length."""
    sample = [line for line in lines[: 10 * _SAMPLE_LINES] if line.strip()][:_SAMPLE_LINES]

    def merit(separator: str) -> tuple[int, bool, int]:
        rows = [row for line in sample for _, row in _split([line], separator)]
        width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
        cells = [cell for row in rows if len(row) == width for cell in row]
        # A date counts for its words, so that nothing is gained by splitting it at its spaces.
        dates = sum(len(cell.split()) for cell in cells if looks_like_date(cell))
        numbers = sum(map(looks_numeric, cells)) + dates
        return (
            (numbers if width > 1 or separator == "" else -1),
            width > 1,
            sum(len(row) - (row[:1] == ["#"]) == width for row in rows),
        )

    best = max([*_SEPARATORS.values(), ""], key=merit)
    # One name above lines such as "1,5" is one column with decimal commas.
    one_column = (
        best == ","
        and "," not in sample[0]
        and all(re.fullmatch(r"\s*-?\d+(,\d+)?\s*", line) for line in sample[1:])
    )
    return "" if one_column else best


def _declared(path: Path, lines: list[str], start: int) -> Records:
    """Read KEEL or ARFF, whose header names the columns."""
    names, nominal, roles = [], [], {}
    for line in lines[:start]:
        if found := re.match(
            r"""\s*@attribute\s+('[^']*'|"[^"]*"|[^\s{]+)\s*(\S?)""", line, re.IGNORECASE
        ):
            names.append(found[1].strip("'\""))
            nominal += names[-1:] if found[2] == "{" else []
        elif found := re.match(r"\s*@(input|output)s?\s+(.*)", line, re.IGNORECASE):
            roles[found[1].lower()] = [name.strip(" '\"") for name in found[2].split(",")]
    body = [
        "" if k <= start or line.lstrip().startswith("%") else line for k, line in enumerate(lines)
    ]
    for number in [k for k, line in enumerate(body, 1) if line.lstrip().startswith("{")][:1]:
        raise ValueError(f"{path}, line {number}, is sparse ARFF. Save the file in the dense form.")
    rows = _split(
        body,
        "," if any("," in line for line in body) else " ",
        "'" if "'" in "".join(body) else '"',
    )
    return Records(rows, ",", names, tuple(nominal), roles.get("input"), roles.get("output"))


def _spreadsheet(path: Path, sheet: str | None, notes: list[str]) -> Records:
    import pandas as pd

    try:
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
        if unpacked <= MAX_BYTES:
            content = io.BytesIO(path.read_bytes())
            sheets = pd.read_excel(
                content, None, header=None, dtype=str, na_filter=False, engine="openpyxl"
            )
    except Exception as error:  # openpyxl has no one type for a file that it cannot read
        raise ValueError(
            f"{path} is not a readable xlsx file ({error}). Save it again, or as CSV."
        ) from None
    _check_size(path, unpacked)
    filled = {name: frame for name, frame in sheets.items() if not frame.empty}
    if sheet is not None and sheet not in filled:
        raise ValueError(f"sheet={sheet!r}: {path} has data in {', '.join(filled)}.")
    if not filled:
        return Records([])
    chosen = sheet or max(filled, key=lambda name: filled[name].size)
    if sheet is None and len(filled) > 1:
        notes.append(f"Read the largest sheet, {chosen!r}. Choose another with sheet=.")
    cells = filled[chosen].fillna("").to_numpy()
    return Records(
        [(k, [" ".join(cell.split()) for cell in row]) for k, row in enumerate(cells, 1)]
    )
