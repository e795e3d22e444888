"""Figures of a study. Each function returns a Matplotlib figure."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxgde.algorithms.fade import CONTROLLERS
from jaxgde.core import checks
from jaxgde.output import curves
from jaxgde.output.figure import Figure
from jaxgde.output.panels import colour, line_style, panels, staggered
from jaxgde.output.text import label
from jaxgde.study.analysis.outcomes import Outcomes
from jaxgde.study.analysis.statistics import Friedman
from jaxgde.study.report.grid_plots import grid

__all__ = [
    "boxes",
    "control_surfaces",
    "convergence",
    "critical_difference",
    "ecdf",
    "fronts",
    "grid",
    "paths",
]

Problems = Sequence[tuple[str, int]] | None


def convergence(
    results: Outcomes, problems: Problems = None, against: str = "evaluations"
) -> Figure:
    """Plot the median error of each algorithm. Up to eight get a band between the quartiles.

    On a problem with a metric that is drawn. `results.by("objective")` gives what was minimised.

    Args:
        results: The study.
        problems: Pairs of a label and a dimension. None is all.
        against: "evaluations" or "seconds".

    Returns:
        A Matplotlib figure.
    """
    checks.one_of("against", against, curves.AGAINST)
    problems = problems or results.problems
    rivals = with_records(results) if against == "evaluations" else {}
    names = _with_curves(results) | {results.algorithms.index(name): name for name in rivals}
    titles = [_title(*problem) for problem in problems]
    figure, axes = panels(titles, dict(sorted(names.items())), _columns(problems))
    for panel, problem in zip(axes, problems, strict=True):
        lines = {}
        for index, name in _with_curves(results).items():
            own = results.curves(name, *problem)
            if (x := curves.across(own.nfev, own.seconds, against)) is not None:
                lines[index] = x, curves.quartiles(own.errors, len(names))
        for name, marks in rivals.items():
            if problem in marks:  # the first population's size is not known, so it is not drawn
                nfev = np.array(marks[problem][1:])
                errors = results.recorded(name, *problem)[:, -len(nfev) :]
                lines[results.algorithms.index(name)] = nfev, curves.quartiles(errors, len(names))
        scale = _error_axis(panel, [rows for _, rows in lines.values()], results, problem)
        for index, (x, rows) in lines.items():
            curves.band(panel, x, scale(rows), index)
        curves.progress_axis(
            panel, against, [x for x, _ in lines.values()], problem in results.metrics
        )
    return figure


def boxes(results: Outcomes, problems: Problems = None) -> Figure:
    """Plot the final errors of the runs as boxes.

    Args:
        results: The study.
        problems: Pairs of a label and a dimension. None is all.

    Returns:
        A Matplotlib figure.
    """
    problems = problems or results.problems
    numbered = {index: f"{index + 1}: {name}" for index, name in _with_runs(results).items()}
    figure, axes = panels([_title(*problem) for problem in problems], numbered, _columns(problems))
    finite = results.frame[np.isfinite(results.frame["error"])]
    cells = dict(list(finite.groupby(["problem", "dim", "algorithm"])["error"]))
    for panel, problem in zip(axes, problems, strict=True):
        errors = [np.asarray(cells.get((*problem, name), [])) for name in results.algorithms]
        scale = _error_axis(panel, errors, results, problem)
        for index, values in enumerate(errors):
            ink = {"color": colour(index)}
            panel.boxplot(
                scale(values),
                positions=[index],
                widths=0.6,
                manage_ticks=False,
                **dict.fromkeys(["boxprops", "whiskerprops", "capprops"], ink),
                medianprops={**ink, "linewidth": 2.5},
                flierprops={"markeredgecolor": colour(index), "markersize": 3},
            )
            if len(values):
                middle = np.median(scale(values))
                panel.plot(index, middle, **line_style(index), zorder=3)
        panel.set(xlim=(-0.6, len(errors) - 0.4))
        marked = range(0, len(errors), -(-len(errors) // 12))
        panel.set_xticks(marked, [index + 1 for index in marked])
    return figure


def fronts(results: Outcomes, problems: Problems = None) -> Figure:
    """Plot each algorithm's median run on the problems with several objectives, in the first two.

    Args:
        results: The study.
        problems: Pairs of a label and a dimension. None is all.

    Returns:
        A Matplotlib figure.
    """
    problems = [each for each in problems or results.problems if results.objectives(*each)]
    if not problems:
        raise ValueError("No problem of this study has several objectives.")
    figure, axes = panels(
        [_title(*each) for each in problems], _with_curves(results), _columns(problems)
    )
    errors = dict(list(results.frame.groupby(["problem", "dim", "algorithm"])["error"]))
    for panel, problem in zip(axes, problems, strict=True):
        for index, cell in _cells(results, [problem]):
            own = errors[*problem, results.algorithms[index]].to_numpy()[: len(cell["run"])]
            run, style = np.argsort(own)[len(own) // 2], {"linestyle": "", "markersize": 3}
            panel.plot(*cell["fun"][run, : cell["count"][run], :2].T, **line_style(index) | style)
        across, up = map(label, results.objectives(*problem)[:2])
        panel.set_xlabel(across, fontsize=8)
        panel.set_ylabel(up, fontsize=8)
    return figure


def ecdf(results: Outcomes, against: str = "evaluations") -> Figure:
    """Plot the share of 51 targets, from 1e2 to 1e-8 above a known optimum, that are reached.

    Args:
        results: The study.
        against: "evaluations" or "seconds".

    Returns:
        A Matplotlib figure.
    """
    checks.one_of("against", against, curves.AGAINST)
    known = [problem for problem in results.problems if results.optimum(*problem) is not None]
    if not known:
        raise ValueError("The ECDF needs a problem with a known optimum. Give one an `optimum`.")
    dims = sorted({dim for _, dim in known})
    figure, axes = panels([f"Targets reached, D = {dim}" for dim in dims], _with_curves(results))
    for panel, dim in zip(axes, dims, strict=True):
        hits: dict[int, list[np.ndarray]] = {}
        last = 0.0
        for problem in (each for each in known if each[1] == dim):
            for index, cell in _cells(results, [problem]):
                ends = cell["nfev"]
                if against == "seconds":
                    ends = results.seconds(results.algorithms[index], *problem)[:, -1]
                if (timed := np.isfinite(ends)).any():
                    times = cell["hits"] * (ends / cell["nfev"])[:, None]
                    hits.setdefault(index, []).append(times[timed].ravel())
                    last = max(last, ends[timed].max())
        every = np.concatenate([[last or 1], *itertools.chain(*hits.values())])
        grid = np.geomspace(min(every[every > 0].min(), every[0] / 10) / 2, every[0], 300)
        for index, parts in hits.items():
            times = np.concatenate(parts)
            share = np.searchsorted(np.sort(times[times > 0]), grid * (1 + 1e-9), "right") / len(
                times
            )
            panel.plot(grid, share, **line_style(index), markevery=staggered(index, len(grid)))
        panel.set_ylabel("share of targets", fontsize=8)
        panel.set_ylim(0, min(1.02, max(0.1, panel.get_ylim()[1])))
        curves.progress_axis(panel, against, [grid], logarithmic=True)
    return figure


def critical_difference(test: Friedman) -> Figure:
    """Plot average ranks. Bars join algorithms that Nemenyi's test cannot tell apart.

    Args:
        test: What `Results.friedman` returns.

    Returns:
        A Matplotlib figure.
    """
    ranks = test.ranks.sort_values()
    count, half = len(ranks), (len(ranks) + 1) // 2
    ends = [int(np.searchsorted(ranks, rank + test.nemenyi)) - 1 for rank in ranks]
    groups = [(i, end) for i, end in enumerate(ends) if end > max([i, *ends[:i]])]
    sides = ranks.index[:half], ranks.index[half:]
    width = max(9, 4.5 + sum(0.7 + 0.08 * max(map(len, map(str, own))) for own in sides))
    first_row = 0.8 + 0.35 * len(groups)
    figure = Figure(figsize=(width, 1.2 + 0.3 * (first_row + half)), layout="constrained")
    panel = figure.add_subplot(xlim=(1, count), ylim=(first_row + half - 0.5, 0), yticks=[])
    panel.xaxis.tick_top()
    panel.set_xticks(range(1, count + 1, -(-count // 12)))
    panel.spines[["left", "right", "bottom"]].set_visible(False)
    panel.set_title(f"Average rank (critical difference {test.nemenyi:.2f})", fontsize=10)
    for place, (name, rank) in enumerate(ranks.items()):
        left = place < half
        row, edge = first_row + (place if left else count - 1 - place), 1 if left else count
        ink = colour(test.ranks.index.get_loc(name))
        panel.plot([rank, rank, edge], [0, row, row], color=ink, clip_on=False)
        side = "right" if left else "left"
        panel.text(edge, row, f"  {label(name)} ({rank:.2f})  ", ha=side, va="center")
    for row, group in enumerate(groups):
        level = [0.4 + 0.35 * row] * 2
        panel.plot(ranks.iloc[list(group)], level, color="black", lw=4, clip_on=False)
    return figure


def paths(
    results: Outcomes,
    algorithm: str | Sequence[str] | None = None,
    problems: Problems = None,
    parameter: str | None = None,
) -> Figure:
    """Plot adapted parameters, such as F and CR, with a panel for each parameter and problem.

    Args:
        results: The study.
        algorithm: A label, or several to compare. None is all that adapt the parameters.
        problems: Pairs of a label and a dimension. None is all.
        parameter: The one to show, such as "F" or "diversity". None is all.

    Returns:
        A Matplotlib figure of medians, with bands between the quartiles.
    """
    problems = problems or results.problems
    chosen = [algorithm] if isinstance(algorithm, str) else list(algorithm or results.algorithms)
    recorded = recorded_paths(results, chosen)
    if not recorded:
        raise ValueError(
            f"{', '.join(chosen)} adapts no parameter. Choose one that does, such as gde."
        )
    if parameter is not None:
        checks.one_of("parameter", parameter, list(recorded))
        recorded = {parameter: recorded[parameter]}
    shown = [each for each in chosen if any(each in own for own in recorded.values())]
    return path_panels(results, shown, problems, list(recorded))


def path_panels(
    results: Outcomes, algorithms: list[str], problems: Sequence[tuple[str, int]], names: list[str]
) -> Figure:
    """Draw `paths` for algorithms that are known to record some of the named parameters."""
    shown = {results.algorithms.index(each): each for each in algorithms}
    titles = [f"{name}: " * (len(names) > 1) + _title(*each) for each in problems for name in names]
    columns = _columns(problems) if len(names) == 1 else min(len(names), 4)
    figure, axes = panels(titles, shown, columns)
    for number, problem in enumerate(problems):
        cells = {index: results.arrays(each, *problem) for index, each in shown.items()}
        for panel, name in zip(axes[number * len(names) :], names, strict=False):
            key = f"path:{name}"
            bands = {
                index: curves.quartiles(a[key], len(shown))
                for index, a in cells.items()
                if key in a
            }
            scale = curves.path_axis(panel, list(bands.values()), name)
            for index, rows in bands.items():
                curves.band(panel, cells[index]["history_nfev"][0], scale(rows), index)
            curves.progress_axis(panel, "evaluations")
    return figure


def control_surfaces() -> Figure:
    """Plot the F and CR that FADE's controllers give for each pair of inputs.

    Returns:
        A Matplotlib figure.
    """
    figure, axes = panels([f"FADE's {name}" for name in CONTROLLERS])
    for panel, controller in zip(axes, CONTROLLERS.values(), strict=True):
        grid = np.linspace(*controller.inputs[0].limits, 41, dtype=np.float32)
        surface = jax.jit(jax.vmap(jax.vmap(controller, (0, None)), (None, 0)))(grid, grid)
        figure.colorbar(panel.contourf(grid, grid, surface, 12), ax=panel)
        panel.set(xlabel="change of the members", ylabel="change of their values")
    return figure


def recorded_paths(results: Outcomes, algorithms: Sequence[str]) -> dict[str, list[str]]:
    """Return the algorithms that recorded each parameter. This reads every one of their cells."""
    recorded: dict[str, list[str]] = {}
    for algorithm in algorithms:
        cells = (results.arrays(algorithm, *problem) for problem in results.problems)
        for name in {key[5:] for cell in cells for key in cell if key.startswith("path:")}:
            recorded.setdefault(name, []).append(algorithm)
    return dict(sorted(recorded.items()))


def _cells(results: Outcomes, problems: Sequence[tuple[str, int]]) -> Iterator[tuple[int, Any]]:
    for problem in problems:
        for index, algorithm in enumerate(results.algorithms):
            if cell := results.arrays(algorithm, *problem):
                yield index, cell


def _with_curves(results: Outcomes) -> dict[int, str]:
    imported = {cell["algorithm"] for cell in results.manifest["cells"] if "imported" in cell}
    return {index: name for index, name in enumerate(results.algorithms) if name not in imported}


def with_records(results: Outcomes) -> dict[str, dict[tuple[str, int], list[int]]]:
    """Return the other programs whose errors are known at recording points, with those by problem."""
    marks: dict[str, dict[tuple[str, int], list[int]]] = {}
    for cell in results.manifest["cells"]:
        if "recorded" in cell.get("imported", {}) and "benchmark" in cell:
            own = marks.setdefault(cell["algorithm"], {})
            own[cell["problem"], cell["dim"]] = cell["benchmark"]["marks"]
    return marks


def _with_runs(results: Outcomes) -> dict[int, str]:
    present = set(results.frame["algorithm"])
    return {index: name for index, name in enumerate(results.algorithms) if name in present}


def _columns(problems: Sequence[tuple[str, int]]) -> int:
    """Three panels across are still legible on a page."""
    return 2 if len(problems) == 4 else 3


def _title(problem: str, dim: int) -> str:
    return f"{problem if len(problem) < 30 else problem[:28] + '...'}, D = {dim}"


def _error_axis(
    panel: Axes, errors: list[np.ndarray], results: Outcomes, problem: tuple[str, int]
) -> Callable[[np.ndarray], np.ndarray]:
    name = results.metrics.get(problem) or (
        "value" if results.optimum(*problem) is None else "error"
    )
    return curves.value_axis(panel, errors, name, signed=name != "error")
