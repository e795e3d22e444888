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
_TESTS = {"rank-sum": "the rank-sum test", "Welch": "Welch's t-test"}
# What fits the 345 points of `article`, and its page, in \scriptsize.
_MOST_COLUMNS, _MOST_ROWS = 3, 36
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
        """Return floats for `article` or two columns, split where one would not fit the page."""
        floats, count = list[str](), len(self.cells)
        for columns in np.array_split(self.cells.columns, -(-self.cells.shape[1] // _MOST_COLUMNS)):
            for rows in np.array_split(range(count), -(-count // _MOST_ROWS)):
                head = ["", *(tables.wrapped(name, "8.5em", "c") for name in columns)]
                lines = [tables.line(head), r"\midrule"]
                for row in rows:
                    name = self.cells.index[row]
                    lines += [r"\midrule"] if name.startswith(_SIGNS["loss"] + " /") else []
                    cells = [self._cell(row, column) for column in columns]
                    lines.append(tables.line([latex(name), *cells]))
                caption = latex(self.caption if not floats else "Continued.")
                floats.append(tables.as_float("l" + "c" * len(columns), lines, caption))
        return tables.PACKAGES + "".join(floats)

    def for_screen(self, order: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return `cells` and `best` with the algorithms in some order, and down the side if they are many."""
        cells, best = self.cells[order], self.best[order]
        if len(order) > max(len(cells), _MOST_ON_SCREEN):
            cells, best = cells.T.rename_axis("algorithm"), best.T
        return cells.reset_index(allow_duplicates=True), best

    def _cell(self, row: int, column: str) -> str:
        text = self.cells[column].iloc[row]
        number, sign = (text[:-2], text[-1]) if text[-1:] in _SIGNS.values() else (text, "")
        if "\u00b1" not in text:
            return text
        number = rf"\textbf{{{latex(number)}}}" if self.best[column].iloc[row] else latex(number)
        return number + (rf"\,\makebox[0.8em]{{{latex(sign)}}}" if sign else "")


def comparisons(results: Outcomes, control: str) -> Iterator[tuple[int | None, Comparison]]:
    """Yield a table for each dimension, or a single one if no problem comes in several."""
    errors = results.errors().set_index(["problem", "dim", "algorithm"])
    compared = results.compare(control)
    tests = compared.set_index(["problem", "dim", "algorithm"])["outcome"]
    used = " or, against a paper's means, ".join(_TESTS[name] for name in compared["test"].unique())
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
        caption = measure(results, problems).capitalize()
        caption += f"{prefix and ' on ' + prefix}{f' in {dim} dimensions' if dim else ''}"
        caption += ": mean \u00b1 deviation, the best mean in bold."
        if len(algorithms) > 1:
            columns = signs.to_numpy().reshape(shape).T[1:]
            totals = [" / ".join(str(sum(c == sign)) for sign in _SIGNS.values()) for c in columns]
            cells.loc[" / ".join(_SIGNS.values())] = ["", *totals]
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
