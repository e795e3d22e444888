"""The table of a paper: problems down, algorithms across, and how each fares against a control."""

import dataclasses
from collections.abc import Iterator

import numpy as np
import pandas as pd

from jaxgde.output.text import latex
from jaxgde.problems.registry import SUITES
from jaxgde.study.analysis.outcomes import Outcomes
from jaxgde.study.report import tables
from jaxgde.study.report.digits import digits
from jaxgde.study.report.overview import measure

# A sign is the other algorithm's, and an outcome the control's.
_SIGNS = {"loss": "+", "tie": "\u2248", "win": "\u2212"}
_TOTALS = " / ".join(_SIGNS.values())
_TESTS = {
    "rank-sum": "the rank-sum test",
    "paired": "the signed-rank test of runs that start alike",
    "Welch": "Welch's t-test against a paper's means",
}
# The points of a line of `article`, of a character in \scriptsize, and between two columns.
_PAGE, _CHARACTER, _GAP = 345, 3.95, 8
_MOST_LINES, _LONGEST_NAME = 56, 24
_MOST_ON_SCREEN = 6


@dataclasses.dataclass(frozen=True)
class Comparison:
    """One dimension's errors as text, with a row for each problem and then the totals.

    Attributes:
        cells: Mean ± deviation and the sign, by problem and algorithm.
        best: Which cells have the lowest mean of their row, to the digits shown.
        caption: What the table shows.
    """

    cells: pd.DataFrame
    best: pd.DataFrame
    caption: str

    def as_latex(self) -> str:
        """Return as few floats as will hold it, for `article` or two columns.

        If that saves a float, a deviation goes under its mean, or the algorithms go down the side.
        """
        best = self.best.set_axis(self.cells.index)
        layouts = [
            list(_blocks(*grids, stacked))
            for stacked in (False, True)
            for grids in ((self.cells, best), (self.cells.T, best.T))
        ]
        fewest = min(layouts, key=len)
        floats = (
            tables.as_float(alignment, lines, latex("Continued." if place else self.caption))
            for place, (alignment, lines) in enumerate(fewest)
        )
        return tables.PACKAGES + "".join(floats)

    def for_screen(self, order: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return `cells` and `best` with the algorithms in some order, and down the side if they are many."""
        cells, best = self.cells[order], self.best[order]
        if len(order) > max(len(cells), _MOST_ON_SCREEN):
            cells, best = cells.T.rename_axis("algorithm"), best.T
        return cells.reset_index(allow_duplicates=True), best


def _blocks(
    cells: pd.DataFrame, best: pd.DataFrame, stacked: bool
) -> Iterator[tuple[str, list[str]]]:
    """Yield the alignment and the lines of each part of a table that fits a page."""
    parts = cells.map(lambda text: _parts(text, stacked))
    width = max(len(part) for cell in parts.to_numpy().ravel() for part in cell) * _CHARACTER
    side = min(max(map(len, cells.index)), _LONGEST_NAME) * _CHARACTER
    across = max(1, int((_PAGE - side - _GAP) // (width + _GAP)))
    down = _MOST_LINES // (1 + (stacked or max(map(len, cells.index)) > _LONGEST_NAME))
    for columns in np.array_split(range(cells.shape[1]), -(-cells.shape[1] // across)):
        names = (
            tables.wrapped(cells.columns[k], f"{width:.0f}pt", "c", width // _CHARACTER)
            for k in columns
        )
        head = [tables.line(["", *names]), r"\midrule"]
        for rows in np.array_split(range(len(cells)), -(-len(cells) // down)):
            lines = list(head)
            for row in rows:
                lines += [r"\midrule"] * (cells.index[row] == _TOTALS)
                name = tables.wrapped(cells.index[row], f"{side:.0f}pt", "l")
                own = (_cell(parts.iat[row, k], best.iat[row, k]) for k in columns)
                lines.append(tables.line([name, *own]))
            yield "l" + "c" * len(columns), lines


def _parts(text: str, stacked: bool) -> list[str]:
    """Split a cell into its lines. A sign stays beside the mean."""
    mean, between, rest = text.partition("\u00b1")
    spread, _, sign = rest.partition(" ")
    return [f"{mean} {sign}".strip(), between + spread] if stacked and between else [text]


def _cell(parts: list[str], is_best: bool) -> str:
    number, _, sign = parts[0].partition(" ") if "\u00b1" in "".join(parts) else (parts[0], "", "")
    first = rf"\textbf{{{latex(number)}}}" if is_best else latex(number)
    first += rf"\,\makebox[0.8em]{{{latex(sign)}}}" if sign else ""
    if len(parts) == 1:
        return first
    return rf"\begin{{tabular}}[t]{{@{{}}l@{{}}}}{first}\\{latex(parts[1])}\end{{tabular}}"


def comparisons(results: Outcomes, control: str) -> Iterator[tuple[int | None, Comparison]]:
    """Yield a table for each dimension, or a single one if no problem comes in several."""
    errors = results.errors().set_index(["problem", "dim", "algorithm"])
    compared = results.compare(control)
    tests = compared.set_index(["problem", "dim", "algorithm"])["outcome"]
    used = " or ".join(_TESTS[name] for name in compared["test"].unique())
    present = [name for name in results.algorithms if name in errors.index.unique("algorithm")]
    algorithms = sorted(present, key=lambda name: name != control)
    dims = dict.fromkeys(dim for _, dim in results.problems)
    needed = digits(results, control)
    for dim in (
        dims if len(dict(results.problems)) < len(results.problems) or len(dims) == 1 else [None]
    ):
        problems = [each for each in results.problems if dim in (None, each[1])]
        keys = pd.MultiIndex.from_tuples([(*p, name) for p in problems for name in algorithms])
        shown, signs = errors.reindex(keys), tests.reindex(keys).map(_SIGNS).fillna("")
        rounded = [
            f"{mean:.{needed[key[:2]] - 1}e}" for key, mean in shown["mean"].fillna(np.inf).items()
        ]
        text = [
            f"{mean}\u00b1{std:.2e} {sign}".replace("nan", "n/a").strip() if runs > 0 else ""
            for mean, std, runs, sign in zip(
                rounded, shown["std"], shown["runs"], signs, strict=True
            )
        ]
        shape, (prefix, names) = (len(problems), -1), _shortened([name for name, _ in problems])
        cells = pd.DataFrame(np.reshape(text, shape), names, algorithms)
        means = np.reshape(list(map(float, rounded)), shape)
        best = (means == means.min(axis=1, keepdims=True)) & np.isfinite(means)
        caption = (shown_as := measure(results, problems))[0].upper() + shown_as[1:]
        caption += f"{prefix and ' on ' + prefix}{f' in {dim} dimensions' if dim else ''}"
        caption += ": mean \u00b1 deviation, the best mean in bold."
        if len(algorithms) > 1:
            columns = signs.to_numpy().reshape(shape).T[1:]
            totals = [" / ".join(str(sum(c == sign)) for sign in _SIGNS.values()) for c in columns]
            cells.loc[_TOTALS] = ["", *totals]
            caption += (
                f" +, \u2248 and \u2212: better than, no different from and worse than {control}, by "
                f"{used} at 5% with Holm's correction over the problems."
            )
        marked = pd.DataFrame(best, columns=algorithms).reindex(range(len(cells)), fill_value=False)
        yield dim, Comparison(cells.rename_axis("problem"), marked, caption)


def _shortened(names: list[str]) -> tuple[str, list[str]]:
    """Split off a suite's name that all share, as in cec2017-f1."""
    suites, _, rests = zip(*(name.partition("-") for name in names), strict=True)
    shared = len(set(suites)) == 1 and suites[0] in SUITES and all(rests)
    return (suites[0], list(rests)) if shared else ("", names)
