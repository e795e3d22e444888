"""What a tuning found."""

import dataclasses
import html
from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from jaxgde.core.space.variables import Choice
from jaxgde.output.text import label
from jaxgde.protocol.algorithm import Algorithm
from jaxgde.study.results import Results
from jaxgde.study.tuning.settings import Setting, Settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False)
class Tuned:
    """What `jaxgde.tune` returns. Printed, it shows the winner beside the defaults.

    Attributes:
        algorithm: The algorithm with the best settings, ready for `minimize` or a `Study`.
        settings: Those settings, by name.
        frame: A row for each setting that was tried, the winner first: its values, the `race` in
            which it was drawn, its `runs`, and the runs that the whole tuning had spent when it
            `entered` and `left`. A setting whose values do not go together has no runs.
        comparison: A study of "tuned" and "defaults" on the same problems, with fresh seeds.
        held_out: The same on the held-out problems, or None if there were none.
    """

    algorithm: Algorithm
    settings: Setting
    frame: pd.DataFrame
    comparison: Results
    held_out: Results | None
    _searched: Settings
    _refused: Sequence[tuple[Setting, str]] = ()

    def plot(self) -> "Figure":
        """Plot the races: a line for each setting at its value, for as long as it lasted.

        Returns:
            A Matplotlib figure with a panel for each field. The winner is bold.
        """
        from jaxgde.output.panels import colour, line_style, panels

        variables = self._searched.variables
        figure, axes = panels([""] * len(variables), {0: "tried", 1: "winner", 2: "default"}, 3)
        spans = self.frame.iloc[:, -2].to_numpy(), self.frame.iloc[:, -1].to_numpy()
        for place, (panel, (name, each)) in enumerate(zip(axes, variables.items(), strict=True)):
            values, default = self.frame.iloc[:, place], self._searched.defaults[name]
            if isinstance(each, Choice):
                names = list(dict.fromkeys(map(str, [*each.options, default])))
                values, default = values.map(str).map(names.index), names.index(str(default))
                panel.set_yticks(range(len(names)), list(map(label, names)))
            elif each.log:
                panel.set_yscale("log")
            panel.hlines(values, *spans, color=colour(0), alpha=0.5, linewidth=1)
            style = line_style(1) | {"linewidth": 2.5}
            panel.plot([spans[0][0], spans[1][0]], [values.iloc[0]] * 2, **style)
            if default is not None:
                panel.axhline(default, **line_style(2) | {"marker": ""})
            panel.set_xlabel("runs spent", fontsize=8)
            panel.set_ylabel(label(name), fontsize=8)
        return figure

    def __repr__(self) -> str:
        from jaxgde.study.report.overview import Overview

        parts = [f"{k}\n{Overview.of(v).as_text(100, ranking=False)}" for k, v in self._studies()]
        return "\n\n".join([self._headline(), *parts])

    def _repr_html_(self) -> str:
        parts = [f"<h4>{title}</h4>{each._repr_html_()}" for title, each in self._studies()]
        return "".join([f"<p>{html.escape(self._headline())}</p>", *parts])

    def _headline(self) -> str:
        best, given = map(_written, (self.settings, self._searched.defaults))
        runs = self.frame.iloc[:, -3].sum()
        tried = f"{len(self.frame)} settings in {runs:,} runs"
        lines = [f"The best of {tried} is {best}.", f"The defaults are {given}."]
        for setting, reason in self._refused[:1]:
            count, which = len(self._refused), ", such as" if self._refused[1:] else ":"
            lines.append(f"{count} of those could not run{which} {_written(setting)}. {reason}")
        return "\n".join(lines)

    def _studies(self) -> list[tuple[str, Results]]:
        found = [("On the same problems, with fresh seeds:", self.comparison)]
        return [*found, ("On the held-out problems:", self.held_out)] if self.held_out else found


def _written(setting: Setting) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in setting.items())
