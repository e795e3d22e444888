"""Curves of many runs, drawn as a median with a band between the quartiles."""

import re
from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter, FixedFormatter, FixedLocator, MaxNLocator

from jaxgde.output.panels import colour, line_style, staggered
from jaxgde.output.text import label

AGAINST = ("evaluations", "seconds")
#: More bands than this would hide each other.
MOST_BANDS = 8
_LEAST_TICKS, _MOST_TICKS = 3, 6


def quartiles(curves: np.ndarray, series: int) -> np.ndarray:
    """Return the lower quartile, median and upper quartile of some rows; NaN where not finite.

    If there are too many `series` for bands, all three are the median.
    """
    levels = [0.25, 0.5, 0.75] if series <= MOST_BANDS else [0.5] * 3
    found = np.quantile(curves, levels, axis=0, method="nearest")
    return np.where(np.isfinite(found), found, np.nan)


def band(panel: Axes, x: np.ndarray, rows: np.ndarray, index: int, name: str | None = None) -> None:
    """Draw `quartiles` in the style of one series."""
    panel.fill_between(x, rows[0], rows[2], color=colour(index), alpha=0.15, linewidth=0)
    # The space keeps Matplotlib from hiding a name that starts with an underscore.
    named = None if name is None else f" {label(name)}"
    known = np.flatnonzero(~np.isnan(rows[1]))
    marked = known[staggered(index, len(known))].tolist()
    panel.plot(x, rows[1], **line_style(index), markevery=marked, label=named)


def across(nfev: np.ndarray, seconds: np.ndarray | None, against: str) -> np.ndarray | None:
    """Return where some runs' curve has its points, as medians; None if that is not known."""
    rows = nfev if against == "evaluations" else seconds
    if rows is None or not rows.size or not np.isfinite(rows[:, -1]).any():
        return None
    return np.median(rows[np.isfinite(rows[:, -1])], axis=0)


def progress_axis(
    panel: Axes, against: str, places: Sequence[np.ndarray] = (), logarithmic: bool = False
) -> None:
    """Label the horizontal axis with seconds, or with counts such as 20k. It will hold `places`."""
    panel.set_xlabel("time of a run" if against == "seconds" else against, fontsize=8)
    every = np.concatenate([[], *places])
    if len(every := every[every > 0]):
        panel.update_datalim(np.column_stack([every, every]), updatey=False)
    if len(every) and (logarithmic or against == "seconds"):
        panel.set_xscale("log")
        panel.minorticks_off()
        panel.xaxis.set_major_locator(
            FixedLocator(_round_numbers(every.min(), every.max()).tolist())
        )
    else:
        panel.xaxis.set_major_locator(MaxNLocator(4))
    panel.xaxis.set_major_formatter(
        EngFormatter("s") if against == "seconds" else EngFormatter(sep="")
    )
    panel.autoscale_view(scaley=False)


def _round_numbers(low: float, high: float) -> np.ndarray:
    """Return three to six ticks for a logarithmic axis."""
    first, last = int(np.ceil(np.log10(low))), int(np.floor(np.log10(high)))
    if last - first >= 2:
        stride = -(-(last - first + 1) // _MOST_TICKS)
        return 10.0 ** np.arange(last, first - 1, -stride)[::-1]
    for steps in ([1, 3], [1, 2, 5]):
        ticks = np.outer(10.0 ** np.arange(first - 1, last + 1), steps).ravel()
        if len(ticks := ticks[(low <= ticks) & (ticks <= high)]) >= _LEAST_TICKS:
            return ticks
    return np.asarray(MaxNLocator(4, min_n_ticks=_LEAST_TICKS).tick_values(low, high))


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
    if not len(every):
        panel.set_yticks([])
    elif 0 < (span := np.ptp(every)) < 1e-3 * abs(every.min()):
        # Matplotlib would write this offset over the title.
        base = round(float(every.min()), int(-np.ceil(np.log10(span))))
        panel.set_ylabel(f"{label(name)} {'+' if base < 0 else '-'} {abs(base):.15g}", fontsize=8)
        panel.yaxis.set_major_formatter("{x:.3g}")
        return lambda values: values - base
    if not len(logs) or (signed and every.min() < 0) or np.ptp(logs) < 1:
        panel.yaxis.set_major_formatter("{x:.5g}")
        return lambda values: values
    floor = logs.min() - 0.08 * np.ptp(logs)
    ticks = _round_numbers(every[every > 0].min(), every.max())
    plain = ticks.min() >= 1e-3 and ticks.max() < 1e5
    names = [
        f"{each:g}" if plain else re.sub(r"e\+?(-?)0?", r"e\1", f"{each:.0e}") for each in ticks
    ]
    panel.yaxis.set(
        major_locator=FixedLocator(np.log10(ticks).tolist()), major_formatter=FixedFormatter(names)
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
