"""The results of a study, with their report."""

import os
from pathlib import Path

import pandas as pd

from jaxgde.study.analysis import grids, verdict
from jaxgde.study.analysis.outcomes import Outcomes
from jaxgde.study.analysis.stored_runs import COLUMNS

__all__ = ["COLUMNS", "Results"]


class Results(Outcomes):
    """What `Study.run` returns, and `Results.load` reads back.

    Attributes:
        frame: One row per run: the columns of `results.csv`, and `error`, by which runs are
            compared. That is `fun` less the known optimum, and infinite for a run that failed or
            found no feasible point. It is zero at or under a suite's floor, and no less than the
            study's target, so that such runs tie. On a problem with a metric, it is the column
            `metric` instead.
        manifest: The plan, the environment, and each cell's settings.
        indicator: That by which fronts are compared. See `by`.
        quantity: "metric" or "objective": that by which problems with a metric are compared.
        computed: How many runs this process computed, beside those that it found stored.
    """

    computed = 0

    def ranking(self, alpha: float = 0.05) -> pd.DataFrame:
        """Put the algorithms in order, other programs' results among them.

        Args:
            alpha: The chance that any of the tests finds a difference where there is none. All
                pairs of algorithms and all problems share it.

        Returns:
            A row for each algorithm, best first. `mean rank` is its rank by mean error, averaged
                over the problems. `better`, `level` and `worse` count the problems on which `compare`
                finds it so against the first. `behind` tells whether it is significantly worse overall:
                by Friedman's and Nemenyi's tests, or on a single problem by `compare`.
        """
        return verdict.ranking(self, alpha)

    def verdict(self, alpha: float = 0.05) -> str:
        """Say which algorithm leads, what differs significantly, and each grid's best setting.

        On the suite "cec2026", it also says which leads by that competition's rule.

        Args:
            alpha: The significance level of the tests.

        Returns:
            A few sentences.
        """
        return " ".join(verdict.sentences(self, alpha))

    def grids(self) -> dict[str, pd.DataFrame]:
        """Rank the settings of each algorithm that was given a list of values for some option.

        Returns:
            For each such algorithm, a row for each setting with its values and its `mean rank`
                among the other settings, best first.
        """
        return grids.grids(self)

    def _repr_html_(self) -> str:
        from jaxgde.study.report.overview import Overview

        return Overview.of(self).as_html()

    def report(self, out: str | os.PathLike[str] | None = None, control: str | None = None) -> Path:
        """Write `report.html` with its tables, figures and IOHanalyzer data.

        Args:
            out: The folder to write in. None is the study's own.
            control: The algorithm that the tables compare the others with. None is the plan's first.

        Returns:
            The path of `report.html`.
        """
        from jaxgde.study.report.document import write_report

        return write_report(self, self._store.folder if out is None else Path(out), control)
