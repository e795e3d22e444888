"""A study as one HTML page, with its tables and figures as files for a paper."""

import base64
import dataclasses
import io
import json
import warnings
from collections.abc import Container, Iterator
from pathlib import Path
from typing import Any, TypeAlias

import matplotlib
import pandas as pd
import scipy
from matplotlib.figure import Figure

import jaxgde
from jaxgde.core import checks
from jaxgde.output import curves, files, text
from jaxgde.study.analysis import statistics
from jaxgde.study.analysis.grids import grids
from jaxgde.study.analysis.outcomes import Outcomes
from jaxgde.study.analysis.verdict import gradient_costs
from jaxgde.study.report import competition, iohprofiler, plots, tables
from jaxgde.study.report.comparison import Comparison, comparisons
from jaxgde.study.report.digits import digits
from jaxgde.study.report.overview import TEMPLATES, Overview, measure
from jaxgde.study.report.settings import settings_table

_PANELS_PER_FIGURE = 15  # fill a page
# These have a row for each cell, so the paper's appendix would be mostly them.
_NOT_IN_PDF = ("Summary", "Rank-sum tests", "Settings", "Parameter paths")

_OF_FRONTS = {
    "hypervolume": " A front's error is the share of the box up to the reference point that it "
    "does not dominate.",
    "igd+": " A front's error is its IGD+.",
}

_CAPTIONS = {
    "Complexity": "T1 is the time of 10,000 evaluations alone, and T2 that of a run of so many, in "
    "seconds and as means over the problems. The complexity is (T2 - T1) / T1. Compilation is in "
    "neither."
}

Item: TypeAlias = pd.DataFrame | Figure | Comparison
Contents = Iterator[tuple[str, str, Item]]


def write_report(results: Outcomes, folder: Path, control: str | None = None) -> Path:
    """Write `report.html`, `report.tex`, `tables/`, `figures/` and the exports."""
    if results.frame.empty:
        raise ValueError("The study has no finished run yet. Run it first.")
    present = list(results.table().columns)
    control = control or present[0]
    checks.one_of("control", control, present)
    for part in ("tables", "figures"):
        (folder / part).mkdir(parents=True, exist_ok=True)
    overview, sections = Overview.of(results), list[dict[str, Any]]()
    order, opening = list(overview.ranking.get("algorithm", present)), []
    if len(overview.ranking):
        caption = " ".join([*overview.sentences, overview.legend])
        opening.append({"title": "Ranking", "name": "ranking"})
        _write(overview.ranking, folder, "ranking", caption, order)
    for title, caption, item in _contents(results, control):
        name = text.slug(title).lower()
        name += f"-{len(sections)}" * any(each["name"] == name for each in sections)
        section = {"title": title, "caption": caption, "name": name}
        sections.append(section | _write(item, folder, name, f"{title}. {caption}", order))
    iohprofiler.export(results, folder / "iohanalyzer.zip")
    competition.export(results, folder / "competition")
    files.write_atomic(folder / "report.tex", _document(opening + sections))
    own = [cell for cell in results.manifest["cells"] if "imported" not in cell]
    unfinished = len(own) * results.manifest["plan"]["runs"] - sum(
        results.frame["status"] != "imported"
    )
    page = TEMPLATES.get_template("report.html").render(
        results=results,
        overview=overview,
        sections=sections,
        unfinished=unfinished,
        versions=_versions(),
    )
    files.write_atomic(folder / "report.html", page)
    return folder / "report.html"


def _write(item: Item, folder: Path, name: str, caption: str, order: list[str]) -> dict[str, Any]:
    """Write a figure's or table's files, and return what the page needs to show it."""
    if isinstance(item, Figure):
        image = io.BytesIO()
        # Publishers refuse Matplotlib's usual Type 3 fonts.
        with warnings.catch_warnings(), matplotlib.rc_context({"pdf.fonttype": 42}):
            warnings.filterwarnings("ignore", "Glyph .* missing")
            item.savefig(folder / "figures" / f"{name}.pdf")
            item.savefig(image, format="png", dpi=110)
        return {"image": base64.b64encode(image.getvalue()).decode()}
    if isinstance(item, Comparison):
        frame, source = item.cells.reset_index(), item.as_latex()
        shown, bold = item.for_screen(order)
    else:
        frame, source, shown, bold = item, tables.as_latex(item, caption), item, None
    files.write_atomic(folder / "tables" / f"{name}.csv", text.to_csv(frame))
    files.write_atomic(folder / "tables" / f"{name}.tex", source)
    return {"frame": tables.as_text(shown), "bold": bold}


def _document(sections: list[dict[str, Any]]) -> str:
    """Return a LaTeX document of the tables and figures."""
    lines = [r"\documentclass{article}", r"\usepackage{booktabs,graphicx}", r"\begin{document}"]
    for each in sections:
        if each["title"].startswith(_NOT_IN_PDF):
            continue
        if "image" not in each:
            lines.append(rf"\input{{tables/{each['name']}}}")
            continue
        size = r"width=\linewidth,height=0.88\textheight,keepaspectratio"
        caption = text.latex(f"{each['title']}. {each['caption']}")
        lines += [
            r"\begin{figure*}[tp]\centering",
            rf"\includegraphics[{size}]{{figures/{each['name']}.pdf}}",
            rf"\caption{{{caption}}}\end{{figure*}}\clearpage",
        ]
    return "\n".join([*lines, r"\end{document}", ""])


def _versions() -> dict[str, str]:
    return {each.__name__: each.__version__ for each in (jaxgde, scipy, pd, matplotlib)}


def _contents(results: Outcomes, control: str) -> Contents:
    if len(results.failures):
        yield "Failures", "These cells raised an error. They rank last.", results.failures
    for title, table in results.manifest["tables"].items():
        yield title, _CAPTIONS.get(title, ""), pd.DataFrame(table)
    for name in grids(results):
        caption = "Each setting's rank among the others by mean error, averaged over the problems."
        yield f"Grid of {name}", caption, plots.grid(results, name)
    has_fronts = any(results.objectives(*each) for each in results.problems)
    yield from _errors(results, control, "Errors", _OF_FRONTS[results.indicator] * has_fronts)
    if has_fronts and results.indicator != "igd+":
        yield from _errors(results.by("igd+"), control, "IGD+", _OF_FRONTS["igd+"])
    if results.metrics and results.by("objective").table().size:
        remark = " This is what the runs minimised, and decides nothing else in this report."
        yield from _errors(results.by("objective"), control, "Objective", remark)
    if results.table().shape[1] > 1:
        yield from _comparisons(results, control)
    yield (
        "Summary",
        f"Final {measure(results)}. A success is a value at most 1e-8 above a known optimum, and "
        "ert is the expected number of evaluations to reach it.",
        _summary(results, control),
    )
    every = results.problems
    has_curves = any(cell["id"] for cell in results.manifest["cells"])
    pages = [every[i : i + _PANELS_PER_FIGURE] for i in range(0, len(every), _PANELS_PER_FIGURE)]
    recorded = plots.recorded_paths(results, results.algorithms)
    for number, page in enumerate(pages, 1):
        for title, caption, figure in _figures(results, page, has_curves, recorded):
            yield f"{title} {number}" if len(pages) > 1 else title, caption, figure
    if any('"FADE"' in json.dumps(cell["settings"]) for cell in results.manifest["cells"]):
        yield "Control surfaces", "The outputs of FADE's two controllers.", plots.control_surfaces()
    if has_curves and any(results.optimum(*problem) is not None for problem in every):
        caption = (
            "Over all runs, the problems with a known optimum, and 51 targets from 1e2 to 1e-8."
        )
        yield "Targets reached", caption + _without_curves(results), plots.ecdf(results)
    caption = "Run k of every cell draws its random numbers from the seed and k."
    yield "Settings", caption, settings_table(results)


def _errors(results: Outcomes, control: str, title: str, remark: str) -> Contents:
    present = list(results.table().columns)
    for dim, comparison in comparisons(results, control if control in present else present[0]):
        caption = comparison.caption + remark
        yield (
            f"{title}, D = {dim}" if dim else title,
            caption,
            dataclasses.replace(comparison, caption=caption),
        )


def _summary(results: Outcomes, control: str) -> pd.DataFrame:
    keys, shown = ["problem", "dim", "algorithm"], digits(results, control)
    table = results.errors().merge(results.summary()[[*keys, "success", "ert"]], "left", keys)
    table.attrs["digits"] = {
        name: [shown[each] for each in zip(table["problem"], table["dim"], strict=True)]
        for name in ("mean", "median", "best", "worst")
    }
    return table


def _figures(
    results: Outcomes, page: list[tuple[str, int]], has_curves: bool, recorded: dict[str, list[str]]
) -> Contents:
    medians = f"Medians. Up to {curves.MOST_BANDS} curves get a band between the quartiles."
    absent, counting = _without_curves(results), f" {gradient_costs(results)}".rstrip()
    if has_curves:
        caption = medians + counting + _without_curves(results, plots.with_records(results))
        yield "Convergence", caption, plots.convergence(results, page)
        caption = (
            f"{medians} A run's time is its share of its batch's, without compilation.{absent}"
        )
        if (timed := plots.convergence(results, page, "seconds")) and any(
            p.lines for p in timed.axes
        ):
            yield "Convergence in time", caption, timed
    if has_curves and (judged := [each for each in page if each in results.metrics]):
        figure = plots.convergence(results.by("objective"), judged)
        yield "Convergence of the objective", medians + counting + absent, figure
    if any(results.objectives(*each) for each in page):
        caption = f"The median run's first two objectives.{absent}"
        yield "Fronts", caption, plots.fronts(results, page)
    yield (
        "Final errors",
        "Finite results only." + _without_runs(results),
        plots.boxes(results, page),
    )
    for name, algorithms in recorded.items():
        caption = f"{medians} Every algorithm that records it is shown."
        caption += " Sizes are shares of the first population." * name.endswith("size")
        yield (
            f"Parameter paths: {name}",
            caption,
            plots.path_panels(results, algorithms, page, [name]),
        )


def _without_curves(results: Outcomes, rivals: Container[str] = ()) -> str:
    own = set(results.frame.loc[~results.frame["status"].isin(["imported", "failed"]), "algorithm"])
    absent = [name for name in results.algorithms if name not in own and name not in rivals]
    return f" No curve is known for {', '.join(absent)}." if absent else ""


def _without_runs(results: Outcomes) -> str:
    absent = [name for name in results.algorithms if name not in set(results.frame["algorithm"])]
    return f" No single runs are known for {', '.join(absent)}." if absent else ""


def _comparisons(results: Outcomes, control: str) -> Contents:
    if len(results.problems) > 1:
        low, high = (test := results.friedman()).concordance_interval
        shared = (test.design_effect > 1) * (
            " Runs that are lucky on one problem are lucky on others, so the tests across problems "
            f"count the {len(results.problems)} problems as {len(results.problems) / test.design_effect:.1f}."
        )
        yield (
            "Friedman ranks",
            f"By the mean {measure(results)}. Chi-squared {test.statistic:.2f}, p = {test.pvalue:.2g}; "
            f"Iman and Davenport's F {test.iman_davenport:.2f}, p = {test.iman_davenport_pvalue:.2g}. "
            "Kendall's W "
            f"{test.concordance:.2f}, with a 95% interval from {low:.2f} to {high:.2f}. Critical "
            f"differences at 5%: Nemenyi {test.nemenyi:.2f}, Bonferroni-Dunn "
            f"{test.bonferroni_dunn:.2f}.{shared}",
            test.ranks.sort_values(kind="stable").reset_index(),
        )
        yield (
            "Holm's test",
            "Of the Friedman ranks, against the control's. gap is their difference, with a 95% interval.",
            test.holm(control).sort_values("rank"),
        )
        caption = "Bars join algorithms that Nemenyi's test cannot tell apart."
        yield "Critical difference", caption, plots.critical_difference(test)
        caption = (
            "Wilcoxon's test on mean errors, with tied problems dropped. r_plus sums the ranks of "
            "the control's wins, and won is its share of the problems, with a 95% interval."
        )
        yield "Signed-rank test", caption, results.signed_rank(control)
    suites = {cell.get("benchmark", {}).get("suite") for cell in results.manifest["cells"]}
    if suites == {"cec2017"}:
        yield (
            "CEC 2017 score",
            "Out of 100, from sums of mean errors and of their ranks.",
            results.cec2017_score().sort_values("score", ascending=False),
        )
    if "cec2026" in suites:
        yield from competition.score_tables(results)
    if suites <= {"cec2017", "cec2022"} and results.frame["algorithm"].nunique() > 1:
        caption = "The pairs of runs won against the other algorithms." + _without_runs(results)
        yield "U-score", caption, results.u_score().sort_values("score", ascending=False)
    tests = results.compare(control)
    caption = "The control's outcomes, at 5% after Holm's correction."
    yield "Wins, ties and losses", caption, statistics.win_tie_loss(tests)
    caption = (
        "a12 is the chance that a run of the control beats a run of the other algorithm, with a 95% "
        "interval. In a paired test, the two runs have the same start or fold."
    )
    yield "Rank-sum tests", caption, tests
