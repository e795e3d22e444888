"""Figures of a fitted rule system."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.dates import ConciseDateFormatter

from jaxgde.fuzzy.models.sets import membership
from jaxgde.fuzzy.models.system import RuleSystem
from jaxgde.fuzzy.summary import Effect, strength
from jaxgde.output.figure import Figure
from jaxgde.output.panels import colour, line_style, panels, staggered
from jaxgde.output.text import label

_MOST_EFFECTS = 16


def memberships(model: RuleSystem, inputs: Sequence[str]) -> Figure:
    """Plot each rule's fuzzy sets over the training range of each input that a premise uses."""
    scaling, grid = model.scaling, np.linspace(0, 1, 201)
    assert scaling is not None
    sets = [(rule, *each) for rule in range(model.n_rules) for each in model.conditions(rule)]
    if not (used := sorted({j for _, j, _, _ in sets})):
        figure = Figure(figsize=(4, 0.6))
        figure.text(0.5, 0.5, "No rule has a premise, so there is no set to draw.", ha="center")
        return figure
    legend = {rule: f"rule {rule + 1}" for rule, *_ in sets}
    figure, axes = panels([inputs[j] for j in used], legend, 2 if len(used) == 4 else 3)
    for rule, j, shape, points in sets:
        degrees = np.asarray(membership(shape, points[None], grid))[0]
        # Rules that share a set are told apart by their markers, which lie at different places.
        style = line_style(rule) | {"markevery": staggered(rule, len(grid))}
        axes[used.index(j)].plot(scaling.offset[j] + scaling.span[j] * grid, degrees, **style)
    for panel, low, span in zip(axes, scaling.offset[used], scaling.span[used], strict=True):
        panel.set(xlim=(low, low + span), ylim=(0, 1.05), ylabel="membership")
    return figure


def fit(observed: np.ndarray, predicted: np.ndarray, outputs: Sequence[str]) -> Figure:
    """Plot predictions against observations, and the errors row by row."""
    titles = [f"{name}: {view}" for name in outputs for view in ("fit", "errors")]
    figure, axes = panels(titles, columns=2)
    columns = (np.reshape(values, (len(values), -1)).T for values in (observed, predicted))
    for true, guess, left, right in zip(*columns, axes[::2], axes[1::2], strict=True):
        left.plot(true, guess, ".", color=colour(0), alpha=0.6)
        left.axline((true.mean(), true.mean()), slope=1, color="grey", lw=1)
        left.set(xlabel="observed", ylabel="predicted")
        right.plot(guess - true, ".", color=colour(0), alpha=0.6)
        right.axhline(0, color="grey", lw=1)
        right.set(xlabel="row", ylabel="predicted - observed")
    return figure


def effects(found: Sequence[Effect], outputs: Sequence[str]) -> Figure:
    """Plot the mean prediction against each input, the strongest first and all on one scale."""
    found = sorted(found, key=strength, reverse=True)[:_MOST_EFFECTS]
    legend, across = outputs if len(outputs) > 1 else (), 3 if len(found) in (5, 6, 9) else 4
    figure, axes = panels([each["name"] for each in found], legend, across)
    for panel, effect in zip(axes, found, strict=True):
        values, named = effect["values"], isinstance(effect["values"][0], str)
        for index, means in enumerate(np.transpose(effect["means"])):
            style = line_style(index) | ({"linestyle": "", "markersize": 7} if named else {})
            panel.plot(range(len(values)) if named else values, means, **style)
        if named:
            names = [label(str(each)) for each in values]
            panel.set_xticks(range(len(values)), names, rotation=30 * (len(values) > 3))
            panel.margins(x=0.2)
        panel.sharey(axes[0])
    axes[0].autoscale(axis="y")
    axes[0].set_ylabel(f"mean {label(outputs[0]) if len(outputs) == 1 else 'prediction'}")
    return figure


def forecast(series: pd.Series, future: pd.DataFrame) -> Figure:
    """Plot the end of a series, and its forecast in the band of its interval."""
    figure, (panel,) = panels([str(series.name or "value")], ["observed", "forecast"])
    times = future["date"] if "date" in future else len(series) - 1 + future["step"]
    for index, line in enumerate(
        [series.iloc[-max(100, 5 * len(future)) :], future["forecast"].set_axis(times)]
    ):
        panel.plot(line, **line_style(index) | {"marker": "" if len(line) > 1 else "o"})
    panel.fill_between(times, future["lower"], future["upper"], color=colour(1), alpha=0.2, lw=0)
    if "date" in future:
        ticks = panel.xaxis.get_major_locator()
        panel.xaxis.set_major_formatter(ConciseDateFormatter(ticks, times.dt.tz))
    return figure
