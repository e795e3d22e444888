"""Figures of fits: one curve with its data, or a parameter over many data sets."""

from typing import TYPE_CHECKING

import jax
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import stats

from jaxgde.core import checks
from jaxgde.output.figure import Figure
from jaxgde.output.panels import colour, panels
from jaxgde.output.text import label

if TYPE_CHECKING:
    from jaxgde.results.fit import Fit

_CURVE_POINTS, _MOST_ERROR_BARS, _MOST_PANELS = 400, 200, 12


def curve(fit: "Fit") -> Figure:
    """Draw the data, the curve with its 95% band, and the residuals below."""
    y = np.ravel(fit.ydata)
    along = isinstance(fit.xdata, np.ndarray) and fit.xdata.shape == y.shape
    x = fit.xdata if along else np.arange(len(y))
    values, band = _with_band(fit, fit.xdata)
    residuals, order = y - values, np.argsort(x)
    drawn: tuple[np.ndarray, ...] = x[order], values[order], band[order]
    if along and np.isfinite(fit.chi_square):
        drawn = _smooth(fit, x, values) or drawn
    figure = Figure(figsize=(5.8, 4.4), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True, height_ratios=(3, 1))
    sigma = None if fit.sigma is None or len(y) > _MOST_ERROR_BARS else np.ravel(fit.sigma)
    for panel, points in ((top, y), (bottom, residuals)):
        panel.errorbar(x, points, sigma, fmt="o", ms=3, elinewidth=0.7, color="0.3", label="data")
        panel.tick_params(labelsize=8)
        panel.spines[["top", "right"]].set_visible(False)
    top.plot(*drawn[:2], color=colour(0), label="fit", zorder=3)
    if np.isfinite(drawn[2]).any():
        edges = drawn[1] - drawn[2], drawn[1] + drawn[2]
        top.fill_between(drawn[0], *edges, color=colour(0), alpha=0.25, lw=0, label="95% band")
    top.legend(frameon=False, fontsize=8)
    facts = [f"{name} = {text}" for name, text in fit._facts()[: min(len(fit.names), _MOST_PANELS)]]
    lines = [",   ".join(facts[k : k + 3]) for k in range(0, len(facts), 3)]
    top.set_title(label("\n".join(lines + [str(fit.message)] * (not fit.success))), fontsize=8)
    bottom.axhline(0, color=colour(0), lw=1)
    top.set_ylabel("y", fontsize=8)
    bottom.set_ylabel("residual", fontsize=8)
    bottom.set_xlabel("x" if along else "point", fontsize=8)
    return figure


def _smooth(fit: "Fit", x: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """Evaluate between the inputs too, unless the model works only on its own, as a convolution does."""
    dense = np.concatenate(
        [x, np.linspace(np.nanmin(x), np.nanmax(x), _CURVE_POINTS, dtype=x.dtype)]
    )
    try:
        found, band = _with_band(fit, dense)
    except (TypeError, ValueError):
        return None
    if found.shape != dense.shape or not np.allclose(found[: len(x)], values, equal_nan=True):
        return None
    order = np.argsort(dense)
    return dense[order], found[order], band[order]


def _with_band(fit: "Fit", xdata: object) -> tuple[np.ndarray, np.ndarray]:
    """A parameter on a bound counts as fixed. One that is not determined leaves no band."""
    with fit._precision():
        values = np.ravel(fit._curve(jax.numpy.asarray(fit.popt), xdata))
        try:
            slopes = jax.jacfwd(fit._curve)(fit.popt, xdata)
        except TypeError:  # a custom_vjp
            slopes = jax.jacrev(fit._curve)(fit.popt, xdata)
    slopes = np.nan_to_num(np.reshape(slopes, (len(values), -1)), posinf=0, neginf=0)
    covariance = np.where(np.isnan(fit.covariance), 0, fit.covariance)
    with np.errstate(all="ignore"):
        spread = np.sqrt(np.einsum("ni,ij,nj->n", slopes, covariance, slopes).clip(0))
    return values, np.where(np.isfinite(spread), spread, np.nan) * stats.t.ppf(
        0.975, max(fit.dof, 1)
    )


def maps(fit: "Fit", name: str | None) -> Figure:
    """Draw some columns of the frame over the data sets."""
    shape, frame = fit.status.shape, fit.to_frame().select_dtypes(["number", "bool"])
    if len(shape) > 2:
        raise ValueError(f"The data sets have shape {shape}. Pick a plane, as in fit[0].plot().")
    if name is not None:
        checks.one_of("name", name, frame.columns)
    names = list(frame.columns[: 2 * len(fit.names) : 2][:_MOST_PANELS]) if name is None else [name]
    figure, axes = panels(names, columns=2 if len(names) == 4 else 3)
    figure.set_layout_engine("constrained")  # which makes room for colour bars
    for panel, each in zip(axes, names, strict=True):
        values = frame[each].to_numpy(float).reshape(shape)
        if len(shape) == 2:
            _image(panel, values)
            continue
        errors = frame.get(f"{each}_stderr") if len(values) <= _MOST_ERROR_BARS else None
        errors = None if errors is None else np.where(np.isfinite(errors), errors, np.nan)
        size = 3 if len(values) <= _MOST_ERROR_BARS else 1
        panel.errorbar(
            np.arange(len(values)),
            values,
            errors,
            fmt="o",
            ms=size,
            elinewidth=0.7,
            color=colour(0),
        )
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
        panel.set_xlabel("data set", fontsize=8)
    return figure


def _image(panel: Axes, values: np.ndarray) -> None:
    """A few wild values must not use up the colours. Grey marks where there is none."""
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [1, 99], method="nearest") if len(finite) else (0, 1)
    colours = colormaps["viridis"].with_extremes(bad="0.8")
    image = panel.imshow(values, colours, vmin=low, vmax=high, interpolation="nearest")
    cut = len(finite) and (finite.min() < low or finite.max() > high)
    bar = panel.figure.colorbar(image, ax=panel, extend="both" if cut else "neither")
    bar.ax.tick_params(labelsize=8)
