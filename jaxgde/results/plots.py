"""Figures of the results of searches, with no study around them."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
from matplotlib.axes import Axes

from jaxgde.output import curves
from jaxgde.output.figure import Figure
from jaxgde.output.panels import line_style, panels
from jaxgde.output.text import label
from jaxgde.results.runs import Runs

if TYPE_CHECKING:
    from jaxgde.results.front import Front

_MOST_PROBLEMS = 12


def plot(
    results: Mapping[str, Runs] | Sequence[Runs] | Runs,
    kind: str | None = None,
    *,
    optimum: float | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Compare results in one figure. Each is a median over its runs, with a band between the quartiles.

    Args:
        results: Results of `minimize` or `solve`, by the names to show. A list is numbered.
        kind: What to draw against the evaluations. "fun" is the best value so far, and "paths" is a
            panel for each adapted parameter. The name of one, such as "F" or "diversity", draws
            that alone. Results with several objectives take "hypervolume" and "front" in place of
            "fun". None is "fun", or both of those.
        optimum: The best possible value. If it is given, the distance from it is drawn.
        ax: Matplotlib axes to draw one panel in, in place of a new figure.

    Returns:
        A Matplotlib figure, which a notebook shows. In a script, call its `savefig` or `show`.

    Examples:
        >>> import jaxgde
        >>> sphere = jaxgde.problems.get("sphere", 3)
        >>> results = {
        ...     name: jaxgde.minimize(sphere, algorithm=name, runs=4, generations=50)
        ...     for name in ("gde", "de")
        ... }
        >>> jaxgde.plot(results).savefig("curves.png")
    """
    named = _named(results)
    kinds = _kinds(named, kind)
    if optimum is not None and (kinds != ["fun"] or not math.isfinite(optimum)):
        raise ValueError(f'optimum={optimum}: give a finite number, and only with kind="fun".')
    if ax is not None and len(kinds) > 1:
        raise ValueError(f"ax holds one panel: give one kind of {', '.join(kinds)}.")
    legend = list(named) if len(named) > 1 or "" not in named else []
    figure, axes = (ax.figure, [ax]) if ax else panels([""] * len(kinds), legend, 3)
    for panel, each in zip(axes, kinds, strict=True):
        if each == "front":
            _fronts(panel, cast("dict[str, Front]", named))
        else:
            _curves(panel, named, each, optimum)
    if ax is not None and legend:
        ax.legend(frameon=False)
    return cast(Figure, figure)


def _named(results: Mapping[str, Runs] | Sequence[Runs] | Runs) -> dict[str, Runs]:
    if isinstance(results, Mapping):
        named = {str(name): each for name, each in results.items()}
    elif isinstance(results, Sequence):
        named = {str(number): each for number, each in enumerate(results)}
    else:
        named = {"": results}
    if not named or not all(isinstance(each, Runs) for each in named.values()):
        raise TypeError(
            f"results={results!r:.100}: give results of jaxgde.minimize by name, such as "
            '{"adam": a, "auto": b}. The figures of a study are in jaxgde.study.plots.'
        )
    if any(each._has_problems for each in named.values()):
        named = _by_problem(named)
    if len({getattr(each, "names", None) for each in named.values()}) > 1:
        raise ValueError("results have different objectives. Plot each kind by itself.")
    return named


def _by_problem(named: dict[str, Runs]) -> dict[str, Runs]:
    """Give each of the first problems a curve, since a median over different problems means nothing."""
    found: dict[str, Runs] = {}
    for name, result in named.items():
        shape = np.shape(result.status)[: result.axes.count("problem")]
        for number, index in zip(range(_MOST_PROBLEMS), np.ndindex(shape), strict=False):
            title = f"{name} problem {number}".strip() if shape else name
            found[title] = result[index] if shape else result
    return found


def _kinds(named: dict[str, Runs], kind: str | None) -> list[str]:
    """Return what each panel shows."""
    usual = ["hypervolume", "front"] if hasattr(next(iter(named.values())), "names") else ["fun"]
    paths = sorted({name for each in named.values() for name in each.paths})
    if kind is None or (kind == "paths" and paths):
        return usual if kind is None else paths
    if kind not in usual + paths:
        remedy = " Search with diversity=True to record it." * (kind in ("diversity", "paths"))
        choices = ", ".join(usual + paths + ["paths"] * bool(paths))
        raise ValueError(f"kind={kind!r} was not recorded. Choose from: {choices}.{remedy}")
    return [kind]


def _curves(panel: Axes, named: dict[str, Runs], kind: str, optimum: float | None) -> None:
    bands, missing = {}, []
    for index, (name, result) in enumerate(named.items()):
        if (values := _values(result, named, kind, optimum)) is None:
            missing.append(name)
            continue
        length, end = np.shape(values)[-1], np.max(result.nfev)
        nfev = np.median(np.reshape(result.history_nfev, (-1, length)), axis=0)
        kept = slice(np.searchsorted(nfev, min(end, nfev[-1])) + 1)  # runs may have stopped early
        rows = np.asarray(values, float).reshape(-1, length)[:, kept]
        bands[index] = np.minimum(nfev[kept], end), curves.quartiles(rows), name
    shown = [rows for _, rows, _ in bands.values()]
    if kind == "fun":
        title = "best value" if optimum is None else "distance from the optimum"
        scale = curves.value_axis(panel, shown, title, signed=optimum is None)
    else:
        scale = curves.path_axis(panel, shown, kind)
    for index, (nfev, rows, name) in bands.items():
        curves.band(panel, nfev, scale(rows), index, name)
    curves.evaluations_axis(panel)
    missing += [name for _, rows, name in bands.values() if np.isnan(rows[1]).all()]
    if missing:
        panel.set_title(label(f"nothing to draw for {', '.join(missing) or 'it'}"), fontsize=8)


def _values(
    result: Runs, every: dict[str, Runs], kind: str, optimum: float | None
) -> np.ndarray | None:
    if kind == "hypervolume":
        return cast("Front", result).hypervolume_history(_common_reference(every))
    if kind != "fun":
        return np.asarray(result.paths[kind]) if kind in result.paths else None
    values = np.asarray(result.history, float)
    return values if optimum is None else np.abs(values - optimum)


def _common_reference(every: dict[str, Runs]) -> np.ndarray:
    """Return a point beyond all the fronts, so that their hypervolumes can be compared."""
    fronts = cast("list[Front]", list(every.values()))
    sign = fronts[0]._signs()
    return sign * np.max([each._reference(None) for each in fronts], axis=0)


def _fronts(panel: Axes, named: "dict[str, Front]") -> None:
    for index, (name, result) in enumerate(named.items()):
        style = line_style(index)
        style.update(linestyle="", markersize=3, label=f" {label(name)}")
        panel.plot(*np.asarray(result.merged().fun)[:, :2].T, **style)
    panel.set_xlabel(label(result.names[0]), fontsize=8)
    panel.set_ylabel(label(result.names[1]), fontsize=8)
