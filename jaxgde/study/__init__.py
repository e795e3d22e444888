"""Studies of many algorithms, problems and runs, with their statistics, figures and report."""

import sys

from jaxgde.study.analysis import rankings, statistics
from jaxgde.study.report import plots
from jaxgde.study.results import Results
from jaxgde.study.running.store import StudyWarning
from jaxgde.study.study import Study
from jaxgde.study.tuning.tuned import Tuned

__all__ = ["Results", "Study", "StudyWarning", "Tuned", "plots", "rankings", "statistics"]

# So that `from jaxgde.study.statistics import ...` works, as the manual shows it.
sys.modules |= {
    f"{__name__}.{name}": globals()[name] for name in ("plots", "rankings", "statistics")
}
