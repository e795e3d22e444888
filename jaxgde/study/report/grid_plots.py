"""The figure of a grid of settings."""

import numpy as np
import pandas as pd
from matplotlib.patches import Rectangle

from jaxgde.core import checks
from jaxgde.output.figure import Figure
from jaxgde.output.panels import line_style, panels
from jaxgde.output.text import label
from jaxgde.study.analysis.grids import grids
from jaxgde.study.analysis.outcomes import Outcomes


def grid(results: Outcomes, name: str | None = None) -> Figure:
    """Plot the mean ranks of a grid: a heat map for two parameters, or else a line for each.

    Args:
        results: A study in which some option of an algorithm was a list.
        name: One of the names in `results.grids()`. None is the first.

    Returns:
        A Matplotlib figure.
    """
    if not (found := grids(results)):
        raise ValueError(
            'The study has no grid. Give a list, as in {"name": "de", "F": [0.5, 0.8]}.'
        )
    checks.one_of("grid", name := name or next(iter(found)), found)
    ranks = found[name].loc[[each for each in results.algorithms if each in found[name].index]]
    return (_heat_map if ranks.shape[1] == 3 else _lines)(ranks)


def _places(values: pd.Series) -> tuple[np.ndarray, list[str]]:
    """Number a parameter's values: numbers by size, and others in the order of the plan."""
    numeric = values.dtype.kind in "iuf"
    places, names = pd.factorize(values if numeric else values.map(str), sort=numeric)
    return places, [label(f"{each:g}" if numeric else each) for each in names]


def _heat_map(ranks: pd.DataFrame) -> Figure:
    (rows, down), (columns, across) = (_places(ranks.iloc[:, k]) for k in (0, 1))
    cells = np.full((len(down), len(across)), np.nan)
    cells[rows, columns] = ranks["mean rank"]
    size = max(5, 2.6 + 0.6 * len(across)), max(3, 1.2 + 0.42 * len(down))
    figure = Figure(figsize=size, layout="constrained")
    panel = figure.add_subplot(ylabel=label(ranks.columns[0]), xlabel=label(ranks.columns[1]))
    image = panel.imshow(cells, cmap="viridis_r", origin="lower", aspect="auto")
    figure.colorbar(image, label="mean rank (less is better)")
    panel.set_xticks(range(len(across)), across, rotation=45 * (max(map(len, across)) > 6))
    panel.set_yticks(range(len(down)), down)
    for row, column, rank in zip(rows, columns, ranks["mean rank"], strict=True):
        ink = (
            "white"
            if rank > np.nanmin(cells) + 0.45 * np.ptp(ranks["mean rank"].to_numpy())
            else "black"
        )
        panel.text(column, row, f"{rank:.1f}", ha="center", va="center", color=ink, size=9)
        if rank == ranks["mean rank"].min():
            frame = Rectangle((column - 0.5, row - 0.5), 1, 1, fill=False, color="red", lw=2)
            panel.add_patch(frame).set_clip_on(False)
    return figure


def _lines(ranks: pd.DataFrame) -> Figure:
    names = ranks.columns.drop("mean rank")
    series = ["mean over the other parameters", "best over them"] if len(names) > 1 else []
    figure, axes = panels([""] * len(names), series, 3)
    for panel, name in zip(axes, names, strict=True):
        places, values = _places(ranks[name])
        by_value = ranks["mean rank"].groupby(places)
        for index, line in enumerate([by_value.mean(), by_value.min()][: len(series) or 1]):
            panel.plot(line.index, line.to_numpy(), **line_style(index))
        panel.set_xticks(range(len(values)), values, rotation=20 * (sum(map(len, values)) > 30))
        panel.set_xlabel(label(name), fontsize=8)
        panel.set_ylabel("mean rank (less is better)", fontsize=8)
    return figure
