"""Where a table's header and data lie among a file's rows."""

import dataclasses
import re
from collections import Counter
from collections.abc import Sequence

from jaxgde.data.records import Records, Row
from jaxgde.data.values import MISSING, looks_like_date, looks_numeric

_TOTALS = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_SAMPLE_ROWS = 200


@dataclasses.dataclass
class Grid:
    """Rows of equal length, and the header above them if there is one."""

    rows: list[Row]
    header: list[str] | None
    wrapped: bool = False  # one series written several values to a line


def arrange(records: Records, header_line: int | None, notes: list[str]) -> Grid:
    """Separate titles, header, data and footer. `header_line` 0 says that there is no header."""
    rows = [(line, cells) for line, cells in records.rows if any(cells)]
    if not rows:
        raise ValueError("it has no data.")
    blank = [
        line for line, cells in records.rows if not any(cells) and rows[0][0] < line < rows[-1][0]
    ]
    if blank and records.names is None:
        notes.append(f"Skipped blank {line_list(blank)}.")
    width = _width(records, rows)
    start, header = (
        (0, records.names) if records.names else _find_start(rows, width, header_line, notes)
    )
    data, skipped = rows[start:], list[int]()
    while data and _is_footer(data[-1][1], width):
        skipped.insert(0, data.pop()[0])
    skipped += [line for line, cells in data if cells == header or _is_comment(cells)]
    if skipped:
        notes.append(
            f"Skipped {line_list(sorted(skipped))}: a footer, a comment or the header again."
        )
    data = [(line, cells) for line, cells in data if cells != header and not _is_comment(cells)]
    if not data:
        raise ValueError("it has no rows of data. If its only line is data, use header=0.")
    if header is not None and records.separator != " ":
        width = max(width, len(header))
    spaced = records.separator == " "
    wrapped = spaced and header is None and len(data) > 1 and len(data[-1][1]) < width
    for line, cells in data:
        if any(cells[width:]) or (
            spaced and len(cells) < width and not (wrapped and line == data[-1][0])
        ):
            raise ValueError(
                f"line {line} has {len(cells)} cells where the others have {width}. Mend that line, "
                "or name the separator with sep=."
            )
    return Grid(
        [(line, (cells + [""] * width)[:width]) for line, cells in data],
        header and (header + [""] * width)[:width],
        wrapped,
    )


def line_list(lines: Sequence[int]) -> str:
    """Name some lines, briefly."""
    more = f" and {len(lines) - 8} more" if len(lines) > 8 else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:8]))}{more}"


def _width(records: Records, rows: list[Row]) -> int:
    if records.names:
        return len(records.names)
    sample = [cells for _, cells in rows[: 10 * _SAMPLE_ROWS]]
    return Counter(
        map(len, [cells for cells in sample if _has_number(cells)] or sample)
    ).most_common(1)[0][0]


def _find_start(
    rows: list[Row], width: int, header_line: int | None, notes: list[str]
) -> tuple[int, list[str] | None]:
    """Return the first row of data, and the header."""
    if header_line:
        place = [k for k, (line, _) in enumerate(rows) if line == header_line]
        if not place:
            raise ValueError(f"header={header_line} is a blank line, or past the end.")
        return place[0] + 1, rows[place[0]][1]
    full = [cells for _, cells in rows[:_SAMPLE_ROWS] if len(cells) >= width and _has_number(cells)]
    numeric = [
        k for k in range(width) if 2 * sum(looks_numeric(cells[k]) for cells in full) > len(full)
    ]
    filled = sum(any(cells[k] for cells in full) for k in range(width))

    def is_data(cells: list[str]) -> bool:
        own = [cells[k] for k in numeric if k < len(cells)]
        fitting = sum(looks_numeric(cell) or cell.lower() in MISSING for cell in own)
        some = _has_number(own) or (
            len(own) == len(numeric) and all(cell and cell.lower() in MISSING for cell in own)
        )
        dated = any(looks_like_date(cell) for cell in cells[:1])
        enough = 2 * fitting + (len(cells) == width and all(cells)) > len(numeric)
        # A full row that begins with a date is no header, even if its numbers need mending.
        enough |= (
            dated
            and len(cells) == width > 1
            and all(cells)
            and not any(map(looks_like_date, cells[1:]))
        )
        return (some or dated) and enough and not _is_comment(cells)

    start = next((k for k, (_, cells) in enumerate(rows) if is_data(cells)), None)
    if start is None:
        if header_line is None and len(rows) > 1 and not full:
            return 1, rows[0][1]  # all text
        raise ValueError("no line looks like data. Name the separator with sep=.")
    if header_line is None and width > 2 and _is_numbered_header(rows[start][1], width):
        start += 1
    above = [(line, _uncommented(cells)) for line, cells in rows[:start]]
    headers = [
        (line, cells)
        for line, cells in above
        if len(cells) <= width + 1
        and sum(map(bool, cells)) >= max(filled - 1, min(filled, 2))
        and not any(cells[width:])
    ]
    if len(headers) > 1 and _are_units(headers[-1][1]):
        headers.pop()
    chosen = headers[-1] if headers and header_line is None else None
    if others := [line for line, _ in above if chosen is None or line != chosen[0]]:
        notes.append(
            f"Skipped {line_list(others)} above the data. To name the header's line, use header=."
        )
    if chosen is None:
        return start, None
    # R writes no name above its row names.
    if row_names := len(chosen[1]) == width - 1 and filled == width:
        notes.append(
            f"Line {chosen[0]} has {width - 1} names for {width} columns. They are given to the last "
            f"{width - 1}, as R means them. If that is wrong, add the missing name."
        )
    return start, [""] * row_names + chosen[1]


def _is_numbered_header(cells: list[str], width: int) -> bool:
    """Recognise pandas' own header for unnamed columns, and one of months or years."""
    first = int(cells[1]) if len(cells) > 1 and cells[1].isdecimal() else -1
    if cells[1:] != [str(k) for k in range(first, first + width - 1)]:
        return False
    if cells[0] in ("", "0") and first in (0, 1):
        return True
    return not looks_numeric(cells[0]) and (
        (first, width) == (1, 13) or (width > 3 and 1600 < first < 2200)
    )


def _has_number(cells: list[str]) -> bool:
    return any(map(looks_numeric, cells))


def _is_comment(cells: list[str]) -> bool:
    return (
        cells[0].startswith(("#", "//"))
        and cells[0].lower() not in MISSING
        and not re.match(r"#\d", cells[0])
    )


def _uncommented(cells: list[str]) -> list[str]:
    if cells[0] == "#":
        return cells[1:] if len(cells) > 1 else cells
    return [cells[0].removeprefix("# "), *cells[1:]]


def _are_units(cells: list[str]) -> bool:
    return any(re.fullmatch(r"[(\[].*[)\]]|[-=: ]+|%", cell) for cell in cells) or len(
        set(cells)
    ) < len(cells)


def _is_footer(cells: list[str], width: int) -> bool:
    words = [cell for cell in cells if cell.lower() not in MISSING]
    prose = bool(words) and not _has_number(words) and not any(map(looks_like_date, words))
    return (prose and (len(cells) != width or sum(map(bool, cells)) == 1 < width)) or bool(
        words and _TOTALS.fullmatch(words[0])
    )
