"""Curves of many runs, drawn as a median with a band between the quartiles."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, FuncFormatter, MaxNLocator

from jaxgde.output.panels import colour, line_style, staggered
from jaxgde.output.text import label


def quartiles(curves: np.ndarray) -> np.ndarray:
    """Return the lower quartile, median and upper quartile of some rows; NaN where not finite."""
    found = np.quantile(curves, [0.25, 0.5, 0.75], axis=0, method="nearest")
    return np.where(np.isfinite(found), found, np.nan)


def band(panel: Axes, x: np.ndarray, rows: np.ndarray, index: int, name: str | None = None) -> None:
    """Draw `quartiles` in the style of one series."""
    panel.fill_between(x, rows[0], rows[2], color=colour(index), alpha=0.15, linewidth=0)
    # The space keeps Matplotlib from hiding a name that starts with an underscore.
    named = None if name is None else f" {label(name)}"
    panel.plot(x, rows[1], **line_style(index), markevery=staggered(index, len(x)), label=named)


def evaluations_axis(panel: Axes) -> None:
    """Label the horizontal axis with short counts, such as 20k."""
    panel.xaxis.set(major_locator=MaxNLocator(4), major_formatter=EngFormatter(sep=""))
    panel.set_xlabel("evaluations", fontsize=8)


def value_axis(
    panel: Axes, values: Sequence[np.ndarray], name: str, signed: bool
) -> Callable[[np.ndarray], np.ndarray]:
    """Set up the vertical axis and return the function that maps values onto it.

    It is logarithmic where the values span decades, with a line below them for zero. If they are
    `signed`, a negative one is no rounding of zero, and keeps the axis linear.
    """
    panel.set_ylabel(label(name), fontsize=8)
    every = np.concatenate([np.ravel(each) for each in values] + [[]])
    every = every[np.isfinite(every)]
    logs = np.log10(every[every > 0])
    if len(every) and 0 < (span := np.ptp(every)) < 1e-3 * abs(every.min()):
        # Matplotlib would write this offset over the title.
        base = round(float(every.min()), int(-np.ceil(np.log10(span))))
        panel.set_ylabel(f"{label(name)} {'+' if base < 0 else '-'} {abs(base):.15g}", fontsize=8)
        panel.yaxis.set_major_formatter("{x:.3g}")
        return lambda values: values - base
    if not len(logs) or (signed and every.min() < 0) or np.ptp(logs) < 1:
        panel.yaxis.set_major_formatter("{x:.5g}")
        return lambda values: values
    floor = logs.min() - 0.08 * np.ptp(logs)
    panel.yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    panel.yaxis.set_major_formatter(
        FuncFormatter(lambda power, _: f"1e{power:.0f}" if power > floor else "")
    )
    if every.min() <= 0:
        panel.axhline(floor, color="grey", linewidth=0.6, linestyle=":")
        panel.text(1.01, floor, "0", transform=panel.get_yaxis_transform(), va="center", size=8)
    return lambda values: np.where(values <= 0, floor, np.log10(np.where(values <= 0, 1, values)))


def path_axis(
    panel: Axes, values: Sequence[np.ndarray], name: str
) -> Callable[[np.ndarray], np.ndarray]:
    """Like `value_axis`, for an adapted parameter. Only lengths get a logarithmic axis."""
    if name in ("diversity", "step"):
        return value_axis(panel, values, name, signed=False)
    panel.set_ylabel(label(name), fontsize=8)
    return lambda values: values
