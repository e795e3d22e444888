"""The one reader of users' tables."""

import dataclasses
import difflib
import os
import unicodedata
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from jaxgde.data import values as meaning
from jaxgde.data.layout import arrange
from jaxgde.data.records import read_records

#: An error lists up to this many texts among a column's numbers.
MOST_STRAY_WORDS = 8


@dataclasses.dataclass
class Table:
    """A table that `read_table` has read. Rows are indexed by their line numbers in the file.

    Attributes:
        frame: The data. Columns of numbers hold floats and the others text, with NaN where a value
            is missing.
        text: Every cell as it was written.
        kinds: "number", "date" or "text" for each column.
        doubts: The reason, for each column whose numbers cannot be read with certainty. `find` and
            `numbers` refuse such a column.
        notes: Sentences that say what the reader skipped or assumed.
        named: Whether the file names its columns. If not, they are column1, column2, ...
        wrapped: Whether the file is one series, written several values to a line.
        inputs: The input columns that a KEEL file declares, or None.
        outputs: The output columns that a KEEL file declares, or None.
    """

    frame: pd.DataFrame
    text: pd.DataFrame
    kinds: dict[str, str]
    doubts: dict[str, str]
    notes: list[str]
    named: bool
    wrapped: bool
    inputs: list[str] | None
    outputs: list[str] | None

    def find(self, name: str | int, flag: str) -> str:
        """Look up a column by its name or number.

        Args:
            name: The column's number, counted from 1, or its name. Letter case, spaces and
                underscores do not matter.
            flag: What an error message should call `name`, such as "--target".

        Returns:
            The column's name in `frame`.

        Raises:
            ValueError: If no single column matches, or the column is among the `doubts`.
        """
        name, columns = str(name), list(self.frame.columns)
        matches = [name] if name in columns else [c for c in columns if simple(c) == simple(name)]
        if not matches and name.isdecimal() and 1 <= int(name) <= len(columns):
            matches = [columns[int(name) - 1]]
        if len(matches) != 1:
            near = matches or difflib.get_close_matches(name, columns, 1)
            hint = f" Did you mean {near[0]!r}?" if near else ""
            given = f"{flag}{' ' * (flag[-1] != '=')}{name!r}"
            listed = ", ".join(columns)
            raise ValueError(f"{given} matches no one column.{hint} There are: {listed}.")
        if matches[0] in self.doubts:
            raise ValueError(self.doubts[matches[0]])
        return matches[0]

    def numeric_columns(self) -> list[str]:
        """List the columns of numbers.

        Returns:
            Their names, without those of columns in which every value is missing.
        """
        filled = self.frame.notna().any()
        return [name for name, kind in self.kinds.items() if kind == "number" and filled[name]]

    def numbers(self, name: str | int, flag: str) -> pd.Series:
        """Get a column that must hold numbers.

        Args:
            name: The column's name or number, as for `find`.
            flag: What an error message should call `name`, such as "--target".

        Returns:
            The column as floats, with NaN where a value is missing.

        Raises:
            ValueError: If `find` refuses the column, or it holds text or dates.
        """
        column = self.frame[self.find(name, flag)]
        if self.kinds[column.name] != "number":
            line = column.first_valid_index()
            raise ValueError(
                f"{flag.rstrip('=')} {column.name!r} must hold numbers, but line {line} has {column[line]!r}."
            )
        return column


def simple(name: str) -> str:
    """Reduce a name to what counts when names are matched."""
    plain = "".join(unicodedata.normalize("NFKC", name).casefold().split())
    return plain.replace("_", "") or plain


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    missing: Iterable[str] = (),
) -> Table:
    """Read a table from a CSV, TSV, whitespace-separated, xlsx, KEEL or ARFF file.

    Whatever is not given is detected from the file.

    Args:
        path: The file.
        sep: What separates the columns: one character, "tab" or "space".
        decimal: The decimal mark, "." or ",".
        encoding: The encoding of a file that is not Unicode, such as "cp1250".
        header: The number of the line that names the columns, counted from 1, or 0 if none does.
        sheet: The name of a spreadsheet's sheet. By default the largest is read.
        missing: Words that stand for a missing value, besides the usual ones such as "NA".

    Returns:
        The table, with its data in `frame` and whatever was assumed in `notes`.

    Examples:
        >>> from jaxgde import data
        >>> with open("parts.csv", "w") as file:
        ...     for line in ["part;length", "bolt;2,5", "rod;10,25"]:
        ...         print(line, file=file)
        >>> table = data.read_table("parts.csv")
        >>> table.kinds
        {'part': 'text', 'length': 'number'}
        >>> table.frame["length"].tolist()
        [2.5, 10.25]
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal={decimal!r}: use '.' or ','.")
    path, notes = Path(path), list[str]()
    records = read_records(path, notes, sep, encoding, sheet)
    try:
        grid = arrange(records, header, notes)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    lines, rows = zip(*grid.rows, strict=True)
    text = pd.DataFrame(list(rows), index=lines, dtype=object)
    given = grid.header or [""] * text.shape[1]
    kept = [k for k, name in enumerate(given) if name or (text[k] != "").any()]
    text = text[kept].set_axis(
        _names([given[k] for k in kept], grid.header is not None, notes), axis=1
    )
    absent = text.apply(meaning.is_missing, extra=list(missing))
    readings = {name: meaning.numbers(text[name].mask(absent[name], "")) for name in text}
    # Cells that can be read under only one decimal mark say which one the file uses.
    proof = {name: _proven_marks(reading) for name, reading in readings.items()}
    mostly = (name for name in text if np.isfinite(np.fmin(*readings[name].values())).mean() > 0.5)
    usual = {mark for name in mostly for mark in proof[name]}
    columns, kinds, doubts = {}, {}, dict[str, str]()
    for name, reading in readings.items():
        present, kinds[name] = ~absent[name].to_numpy(), "number"
        numeric = np.isfinite(reading["."]) | np.isfinite(reading[","])
        if name in records.nominal or (present.any() and 2 * numeric.sum() <= present.sum()):
            dated = text[name][present].head(100).map(meaning.looks_like_date).mean() > 0.5
            columns[name], kinds[name] = text[name].where(present), "date" if dated else "text"
            continue
        marks = {decimal} if decimal else proof[name] or usual
        columns[name], doubt = _settle(text[name], present, reading, marks, records.separator)
        doubts |= {name: f"{path}, {doubt}"} if doubt else {}
    facts = grid.header is not None, grid.wrapped, records.inputs, records.outputs
    return Table(pd.DataFrame(columns, text.index), text, kinds, doubts, notes, *facts)


def _names(given: list[str], has_header: bool, notes: list[str]) -> list[str]:
    names: list[str] = []
    for number, name in enumerate(given, 1):
        name = (
            unicodedata.normalize("NFC", name) or f"{'unnamed' if has_header else 'column'}{number}"
        )
        if name in names:
            notes.append(
                f"Column {number} repeats the name {name!r}, and is called {name}.{number}."
            )
            name = f"{name}.{number}"
        names.append(name)
    if not has_header:
        notes.append(f"No header: the columns are called column1 to column{len(names)}.")
    return names


def _proven_marks(reading: dict[str, np.ndarray]) -> set[str]:
    point, comma = np.isfinite(reading["."]), np.isfinite(reading[","])
    return {mark for mark, only in ((".", point > comma), (",", comma > point)) if only.any()}


def _settle(
    cells: pd.Series,
    present: np.ndarray,
    reading: dict[str, np.ndarray],
    marks: set[str],
    separator: str,
) -> tuple[np.ndarray, str]:
    """Return a column's numbers, and the reason if they are in doubt."""
    mark = min(marks, key=lambda each: np.isnan(reading[each]).sum()) if marks else "."
    values = reading[mark]

    def at(rows: np.ndarray) -> tuple[str, str]:
        return f"line {cells.index[rows][0]}, column {cells.name!r}:", cells[rows].iloc[0]

    if (unread := present & ~np.isfinite(values)).any():
        (where, cell), words = at(unread), cells[unread].unique()
        remedy = f"Mend it, or skip such cells with missing={list(words)}."
        if len(words) > MOST_STRAY_WORDS:
            remedy = f"It is one of {len(words)} such texts. Mend them, or do without the column."
        return values, f"{where} {cell!r} is not a number like the others. {remedy}"
    if len(marks) == 1 or _proven_marks(reading):
        return values, ""
    differs = present & (reading["."] != reading[","])
    # A point is a decimal point unless the separator hints at a locale that groups with it.
    unsure = differs & (cells.str.contains(",").to_numpy(bool) | (separator == ";"))
    if unsure.any():
        (where, cell), remedy = at(unsure), "Say which with decimal='.' or decimal=','"
        return values, f"{where} {cell!r} may be a fraction or thousands. {remedy}"
    return values, ""
