"""Frames as text for people: in a terminal, in HTML and in LaTeX."""

from typing import Any

import numpy as np
import pandas as pd

from jaxgde.output.text import latex

PACKAGES = "% \\usepackage{booktabs,graphicx}\n"
_MOST_ROWS = 54
_LONG_TEXT = 24


def cell_text(value: Any, digits: int = 3) -> str:
    """Show a number to at least so many digits, and a missing value as nothing."""
    if pd.isna(value):
        return ""
    if not isinstance(value, float | np.floating):
        return str(value)
    plain = value == 0 or 0.01 <= abs(float(value)) < 1e4
    return f"{value:.{digits + 1}g}" if plain else f"{value:.{digits - 1}e}"


def as_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame with every cell formatted.

    By column, `attrs["digits"]` may hold each row's digits, and `attrs["decimals"]` fixed places.
    """
    text = frame.astype(object).map(cell_text)
    for name, digits in frame.attrs.get("digits", {}).items():
        text[name] = list(map(cell_text, frame[name], digits))
    for name, places in frame.attrs.get("decimals", {}).items():
        text[name] = ["" if pd.isna(value) else f"{value:.{places}f}" for value in frame[name]]
    return text


def as_latex(frame: pd.DataFrame, caption: str = "") -> str:
    """Return floats that each fit a page, in one column or two. They need booktabs and graphicx."""
    alignment = "".join("r" if dtype.kind in "iuf" else "l" for dtype in frame.dtypes)
    cells = [[str(cell) for cell in row] for row in [frame.columns, *as_text(frame).to_numpy()]]
    header, *rows = (line([wrapped(cell, "14em", "l") for cell in row]) for row in cells)
    tallest = max(-(-len(cell) // _LONG_TEXT) for row in cells for cell in row)
    count = max(1, _MOST_ROWS // max(1, tallest))
    return PACKAGES + "".join(
        as_float(
            alignment,
            [header, r"\midrule", *rows[first : first + count]],
            latex("Continued." if first else caption),
        )
        for first in range(0, max(1, len(rows)), count)
    )


def line(cells: list[str]) -> str:
    """Join cells that are already LaTeX into a row."""
    return " & ".join(cells) + r" \\"


def wrapped(text: str, width: str, side: str, longest: float = _LONG_TEXT) -> str:
    """Escape text, and break it into lines if it is long."""
    if len(text) <= longest:
        return latex(text)
    ragged = r"\centering" if side == "c" else r"\raggedright"
    return rf"\parbox[t]{{{width}}}{{{ragged} {latex(text)}\strut}}"


def as_float(alignment: str, lines: list[str], caption: str) -> str:
    """Set rows in a float, which is scaled down if it is still wider than the page."""
    return "\n".join(
        [
            r"\begin{table*}[tp]",
            *([rf"\caption{{{caption}}}\smallskip"] if caption else []),
            r"\centering\scriptsize\setlength{\tabcolsep}{4pt}",
            r"\providecommand{\resizebox}[3]{#3}",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{{alignment}}}",
            *(r"\toprule", *lines, r"\bottomrule"),
            r"\end{tabular}}",
            "\\end{table*}\n",
        ]
    )
