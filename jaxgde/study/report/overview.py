"""A study's answer and its mean errors, for a terminal, a notebook and the top of the report."""

import dataclasses
import textwrap

import jinja2
import numpy as np
import pandas as pd

from jaxgde.output import text
from jaxgde.study.analysis import verdict
from jaxgde.study.analysis.outcomes import Outcomes
from jaxgde.study.report import tables
from jaxgde.study.report.digits import digits

ALPHA = 0.05
TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("jaxgde.study.report", "."), autoescape=True
)


@dataclasses.dataclass(frozen=True)
class Overview:
    """The parts, as text.

    Attributes:
        sentences: The verdict.
        ranking: The algorithms in order; empty if there are fewer than two.
        legend: What the ranking's columns mean.
        means: The mean errors, with the longer of problems and algorithms down the side.
        best: Which of them are the least for their problem.
        title: What the means are.
    """

    sentences: list[str]
    ranking: pd.DataFrame
    legend: str
    means: pd.DataFrame
    best: pd.DataFrame
    title: str

    @classmethod
    def of(cls, results: Outcomes) -> "Overview":
        """Work it out."""
        ranking, sentences = verdict.ranking(results, ALPHA), verdict.sentences(results, ALPHA)
        errors = results.table()[list(ranking["algorithm"])]
        shown = digits(results, errors.columns[0]) if len(ranking) else {}
        rows = [
            [tables.cell_text(value, shown[problem]) for value in row]
            for problem, row in zip(errors.index, errors.to_numpy(), strict=True)
        ]
        one_dim = len({dim for _, dim in errors.index}) == 1
        names = [name if one_dim else f"{name}, D = {dim}" for name, dim in errors.index]
        means = pd.DataFrame(rows, pd.Index(names, name="problem"), errors.columns)
        numbers = means.map(lambda cell: float(cell or "inf"))
        best = numbers.eq(numbers.min(axis=1), axis=0) & np.isfinite(numbers.astype(float))
        if len(means) < means.shape[1]:
            means, best = means.T.rename_axis("algorithm"), best.T
        title = f"Mean {measure(results)}"
        title += f" in {results.problems[0][1]} dimensions" * one_dim
        frame, legend = _ranking_text(ranking, len(errors), measure(results))
        legend = f"{legend} {verdict.gradient_costs(results)}".strip()
        return cls(sentences, frame, legend, means, best, title)

    def as_text(self, width: int, ranking: bool = True) -> str:
        """Lay it out for a terminal."""
        parts = [textwrap.fill(" ".join(self.sentences), width, break_on_hyphens=False)]
        if ranking and len(self.ranking):
            parts += [self.ranking.to_string(index=False), textwrap.fill(self.legend, width)]
        if self.means.size:
            marked = self.means + self.best.map({True: "*", False: " "}.get)
            plain = marked.rename_axis(index=None, columns=None)
            parts.append(f"{self.title}; * marks the best\n{plain.to_string(line_width=width)}")
        return "\n\n".join(parts)

    def as_html(self) -> str:
        """Lay it out for a notebook."""
        return TEMPLATES.get_template("overview.html").render(overview=self)


def measure(results: Outcomes, problems: list[tuple[str, int]] | None = None) -> str:
    """Say whether metrics, errors or values are shown."""
    problems = problems or results.problems
    if metrics := [results.metrics[each] for each in problems if each in results.metrics]:
        others = [each for each in problems if each not in results.metrics]
        rest = f", or {measure(results, others)} where there is none" if others else ""
        return f"metric ({text.listed(dict.fromkeys(metrics))}){rest}"
    known = {
        results.optimum(*each) is not None or bool(results.objectives(*each)) for each in problems
    }
    if len(known) > 1:
        return "errors (values where no optimum is known)"
    return "errors" if known.pop() else "values"


def _ranking_text(ranking: pd.DataFrame, problems: int, shown: str) -> tuple[pd.DataFrame, str]:
    if len(ranking) < 2:
        return pd.DataFrame(), ""
    frame, first = tables.as_text(ranking), ranking["algorithm"].iloc[0]
    frame["mean rank"] = ranking["mean rank"].map("{:.2f}".format)
    frame["behind"] = ["", *np.where(ranking["behind"].iloc[1:], "yes", "no")]
    legend = f"Ranks are by the mean {shown}. "
    if problems == 1:
        legend += f"behind: significantly worse than {first}, with a correction for all pairs of algorithms."
        return frame.drop(columns=["better", "level", "worse"]), legend
    legend += (
        f"better, level, worse: the problems on which an algorithm is significantly better than "
        f"{first}, no different, and worse. behind: whether its mean rank is significantly worse, by "
        "Friedman's and Nemenyi's tests, which need many problems. All these tests share the 5%."
    )
    return frame, legend
