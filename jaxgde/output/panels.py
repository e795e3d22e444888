"""The layout and colours that all figures share."""

from collections.abc import Mapping, Sequence
from typing import Any

from matplotlib import colormaps
from matplotlib.lines import Line2D

from jaxgde.output.figure import Figure
from jaxgde.output.text import label

_WIDTH, _HEIGHT = 3.4, 2.6


def colour(index: int) -> tuple[float, ...]:
    """Return the colour of a series: ten bright ones, then ten dark ones."""
    shade = 0.6 if index // 10 % 2 else 1
    return tuple(shade * part for part in colormaps["tab10"](index % 10)[:3])


def line_style(index: int) -> dict[str, Any]:
    """Return a series' colour, dashes and marker, which also tell it apart in black and white."""
    dashes = ["-", "--", "-.", ":", (0, (6, 1, 1, 1, 1, 1))][index % 5]
    marks = {"marker": "osD^vPX*<"[index % 9], "markersize": 4, "markerfacecolor": "white"}
    return {"color": colour(index), "linestyle": dashes, "linewidth": 1.3, **marks}


def staggered(index: int, points: int) -> slice:
    """Return the points of a curve that get a marker: about six, and other ones for each series."""
    apart = max(1, points // 6)
    return slice(index * 3 % 10 * apart // 10, None, apart)


def panels(
    titles: Sequence[str], legend: Sequence[str] | Mapping[int, str] = (), columns: int = 4
) -> tuple[Figure, list[Any]]:
    """Return a figure with one titled panel per title, and a legend of numbered series on top.

    Margins are fixed in inches, which draws several times faster than an automatic layout.
    """
    series = legend if isinstance(legend, Mapping) else dict(enumerate(legend))
    columns = min(columns, len(titles))
    rows = -(-len(titles) // columns)
    scale = 1.7 if len(titles) == 1 else 1.3 if len(titles) == 2 else 1
    entry = 1 + 0.08 * max(map(len, series.values()), default=0)
    width = max(_WIDTH * scale * columns, entry * (1 + (len(series) > 8)))
    per_row = max(1, int(width / entry))
    top = 0.46 + 0.2 * -(-len(legend) // per_row)
    height = _HEIGHT * min(scale, 1.3) * rows + top - 0.3
    figure = Figure(figsize=(width, height))
    figure.subplots_adjust(
        0.8 / width, 0.55 / height, 1 - 0.2 / width, 1 - top / height, wspace=0.36, hspace=0.52
    )
    axes = [figure.add_subplot(rows, columns, number + 1) for number in range(len(titles))]
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(label(title), fontsize=10, y=1)
        panel.tick_params(labelsize=8)
        panel.spines[["top", "right"]].set_visible(False)
    if legend:
        lines = [Line2D([], [], **line_style(index)) for index in series]
        # The space keeps Matplotlib from hiding a name that starts with an underscore.
        names = [f" {label(name)}" for name in series.values()]
        figure.legend(
            lines,
            names,
            loc="upper center",
            ncols=per_row,
            frameon=False,
            fontsize=9,
            handlelength=3.5,
        )
    return figure, axes
