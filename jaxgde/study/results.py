"""The results of a study, with their report."""

import os
from pathlib import Path

from jaxgde.study.analysis.outcomes import COLUMNS, Outcomes

__all__ = ["COLUMNS", "Results"]


class Results(Outcomes):
    """What `Study.run` returns, and `Results.load` reads back.

    Attributes:
        frame: One row per run: the columns of `results.csv`, and `error`, by which runs are
            compared. That is `fun` less the known optimum, and infinite for a run that failed or
            found no feasible point. It is zero at or under a suite's floor, and no less than the
            study's target, so that such runs tie.
        manifest: The plan, the environment, and each cell's settings.
        computed: How many runs this process computed, beside those that it found stored.
    """

    computed = 0

    def report(self, out: str | os.PathLike[str] | None = None, control: str | None = None) -> Path:
        """Write `report.html` with its tables, figures and IOHanalyzer data, and return its path.

        `control`, by default the first algorithm, is the one that the others are compared with.
        """
        from jaxgde.study.report.document import write_report

        return write_report(self, self._store.folder if out is None else Path(out), control)
