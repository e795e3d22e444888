"""Figures of a fitted rule system."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from jaxgde.fuzzy.models.sets import membership
from jaxgde.fuzzy.models.system import RuleSystem
from jaxgde.output.panels import colour, panels


def memberships(model: RuleSystem, inputs: Sequence[str]) -> Figure:
    """Plot each rule's fuzzy sets over the training range of each input."""
    scaling, grid = model.scaling, np.linspace(0, 1, 201)
    assert scaling is not None
    figure, axes = panels(inputs, [f"rule {k + 1}" for k in range(model.n_rules)], columns=3)
    for rule in range(model.n_rules):
        for j, shape, points in model.conditions(rule):
            degrees = np.asarray(membership(shape, points[None], grid))[0]
            # Rules that share a set would hide each other, so later ones are drawn thinner.
            width = 3 - 2 * rule / max(model.n_rules - 1, 1)
            axes[j].plot(
                scaling.offset[j] + scaling.span[j] * grid, degrees, color=colour(rule), lw=width
            )
    for panel, low, span in zip(axes, scaling.offset, scaling.span, strict=True):
        panel.set(xlim=(low, low + span), ylim=(0, 1.05), ylabel="membership")
        if not panel.lines:
            panel.text(0.5, 0.5, "in no premise", ha="center", transform=panel.transAxes)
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
