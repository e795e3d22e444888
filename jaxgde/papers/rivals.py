"""Han 2013, Tables 3.7 and 3.8."""

from typing import Any

import pandas as pd

from jaxgde.papers import thesis
from jaxgde.papers.verdicts import compare, published, tally
from jaxgde.study import Results


def plan(name: str, data: Any) -> dict[str, Any]:
    """Return the arguments of the study."""
    rivals = ["jde", "sade", "ode", "degl", "jade"]
    return {"algorithms": rivals, "problems": thesis.functions(30), "runs": 50}


def tables(results: Results, problems: Any) -> dict[str, pd.DataFrame]:
    """Compare what can be run. The thesis quotes its rivals' means from papers with other budgets."""
    figures = published("thesis-rivals")
    figures = figures[figures["algorithm"] != "gde"]  # thesis-d30 has them, with their spread
    run = figures["algorithm"].isin(results.algorithms)
    table = compare(results, figures[run])
    quoted = figures[~run].pivot_table("mean", "problem", "algorithm", sort=False).reset_index()
    return {
        "Published figures and ours": table,
        "Quoted figures, not run": quoted,
        "Verdicts": tally(table),
    }
