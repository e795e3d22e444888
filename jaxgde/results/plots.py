"""Figures of the results of searches, with no study around them."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
from matplotlib.axes import Axes

from jaxgde.core import checks
from jaxgde.output import curves
from jaxgde.output.figure import Figure
from jaxgde.output.panels import line_style, panels
from jaxgde.output.text import label, listed
from jaxgde.results.curves import Curve, Drawable
from jaxgde.results.runs import Runs

if TYPE_CHECKING:
    from jaxgde.results.front import Front

_MOST_PROBLEMS = 12


def plot(
    results: Mapping[str, Drawable] | Sequence[Drawable] | Drawable,
    kind: str | None = None,
    *,
    optimum: float | None = None,
    against: str = "evaluations",
    ax: Axes | None = None,
) -> Figure:
    """Compare results in one figure. Each is a median over its runs, with a band between the quartiles.

    A run counts as the worst for as long as it is infeasible, so a curve begins when most runs are
    feasible.

    Args:
        results: Results of `minimize`, `solve` or `fuzzy.train`, by the names to show. A list is
            numbered.
        kind: What to draw. "fun" is the best value so far, "metric" is the problem's metric there,
            and "paths" is a panel for each adapted parameter. The name of one, such as "F" or
            "diversity", draws that alone. Results with several objectives take "hypervolume" and
            "front" in place of "fun". None is "fun" and any metric, or both of those.
        optimum: The best possible value. If it is given, the distance from it is drawn.
        against: "evaluations", or "seconds" without compilation.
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
    checks.one_of("against", against, curves.AGAINST)
    recorded = _recorded(named)
    kinds = _kinds(recorded, "fun" if kind is None and optimum is not None else kind, ax is None)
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
            _draw(
                panel,
                {name: own.get(each) for name, own in recorded.items()},
                each,
                optimum,
                against,
            )
    if ax is not None and legend:
        ax.legend(frameon=False)
    return cast(Figure, figure)


def _named(results: Mapping[str, Drawable] | Sequence[Drawable] | Drawable) -> dict[str, Drawable]:
    if isinstance(results, Mapping):
        named = {str(name): each for name, each in results.items()}
    elif isinstance(results, Sequence):
        named = {str(number): each for number, each in enumerate(results)}
    else:
        named = {"": results}
    if not named or not all(isinstance(each, Drawable) for each in named.values()):
        raise TypeError(
            f"results={results!r:.100}: give results of jaxgde.minimize by name, such as "
            '{"adam": a, "auto": b}. The figures of a study are in jaxgde.study.plots.'
        )
    if any(isinstance(each, Runs) and each._has_problems for each in named.values()):
        named = _by_problem(named)
    if len({getattr(each, "names", None) for each in named.values()}) > 1:
        raise ValueError("results have different objectives. Plot each kind by itself.")
    return named


def _by_problem(named: dict[str, Drawable]) -> dict[str, Drawable]:
    """Give each of the first problems a curve, since a median over different problems means nothing."""
    found: dict[str, Drawable] = {}
    for name, result in named.items():
        if not (isinstance(result, Runs) and result._has_problems):
            found[name] = result
            continue
        shape = np.shape(result.status)[: result.axes.count("problem")]
        for number, index in zip(range(_MOST_PROBLEMS), np.ndindex(shape), strict=False):
            found[f"{name} problem {number}".strip()] = result[index]
    return found


def _recorded(named: dict[str, Drawable]) -> dict[str, dict[str, Curve]]:
    """Return each result's curves. Hypervolumes have one reference, so that they can be compared."""
    recorded = {name: each._curves() for name, each in named.items()}
    if hasattr(next(iter(named.values())), "names"):
        fronts = cast("dict[str, Front]", named)
        beyond = np.max([each._reference(None) for each in fronts.values()], axis=0)
        for name, each in fronts.items():
            volumes = each.hypervolume_history(each._signs() * beyond)
            recorded[name]["hypervolume"] = each._curve(volumes, "hypervolume")
    return recorded


def _kinds(recorded: dict[str, dict[str, Curve]], kind: str | None, several: bool) -> list[str]:
    """Return what each panel shows."""
    every = {each for own in recorded.values() for each in own}
    usual = (
        ["hypervolume", "front"] if "hypervolume" in every else sorted(every & {"fun", "metric"})
    )
    paths = sorted(every.difference(usual))
    if kind is None:
        return usual if several or "front" in usual else usual[:1]
    if kind == "paths" and paths:
        return paths
    if kind not in usual + paths:
        remedy = " Search with diversity=True to record it." * (kind in ("diversity", "paths"))
        choices = ", ".join(usual + paths + ["paths"] * bool(paths))
        raise ValueError(f"kind={kind!r} was not recorded. Choose from: {choices}.{remedy}")
    return [kind]


def _draw(
    panel: Axes, named: dict[str, Curve | None], kind: str, optimum: float | None, against: str
) -> None:
    bands, known = {}, [each for each in named.values() if each is not None]
    for index, (name, curve) in enumerate(named.items()):
        if (
            curve is not None
            and (x := curves.across(curve.nfev, curve.seconds, against)) is not None
        ):
            values = curve.values if optimum is None else np.abs(curve.values - optimum)
            kept = slice(np.argmax(x) + 1)  # runs may have stopped early
            bands[index] = x[kept], curves.quartiles(values[:, kept], len(named)), name
    shown = [rows for _, rows, _ in bands.values()]
    if kind in ("fun", "metric"):
        title = " or ".join(dict.fromkeys(each.name for each in known))
        title = title if optimum is None else "distance from the optimum"
        scale = curves.value_axis(panel, shown, title, signed=optimum is None)
    else:
        scale = curves.path_axis(panel, shown, kind)
    for index, (x, rows, name) in bands.items():
        curves.band(panel, x, scale(rows), index, name)
    curves.progress_axis(panel, against, [x for x, _, _ in bands.values()], kind == "metric")
    drawn = {name for _, rows, name in bands.values() if not np.isnan(rows[1]).all()}
    notes = ["infeasible stretches are left out"] * any(each.infeasible for each in known)
    if missing := [name for name in named if name not in drawn]:
        notes.append(f"nothing to draw for {listed(missing)}" if any(named) else "nothing to draw")
    if notes:
        panel.set_title(label("; ".join(notes)), fontsize=8)


def _fronts(panel: Axes, named: "dict[str, Front]") -> None:
    for index, (name, result) in enumerate(named.items()):
        style = line_style(index)
        style.update(linestyle="", markersize=3, label=f" {label(name)}")
        panel.plot(*np.asarray(result.merged().fun)[:, :2].T, **style)
    panel.set_xlabel(label(result.names[0]), fontsize=8)
    panel.set_ylabel(label(result.names[1]), fontsize=8)
