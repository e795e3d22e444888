"""Han et al. 2012, Tables 2 to 4."""

from typing import Any

import pandas as pd

from jaxgde.papers.verdicts import CLASSIC, compare, published, tally
from jaxgde.study import Results

# Table 4's smaller rank sums, against each classic scheme.
_RANK_SUMS = [48, 43, 52]


def plan(name: str, data: Any) -> dict[str, Any]:
    """Return the arguments of the study."""
    rows = published("dynamic-gde").query("algorithm == 'dynamic-gde'")
    problems = [
        {"name": row.problem, "dim": row.dim, "max_evals": row.max_evals, "pop_size": 10 * row.dim}
        for row in rows.itertuples()
    ]
    return {"algorithms": ["dynamic-gde", *CLASSIC], "problems": problems, "runs": 50}


def tables(results: Results, problems: Any) -> dict[str, pd.DataFrame]:
    """Compare the errors and the signed-rank test."""
    table = compare(results, published("dynamic-gde"))
    test = results.signed_rank().assign(**{"published min(r_plus, r_minus)": _RANK_SUMS})
    return {"Published figures and ours": table, "Table 4": test, "Verdicts": tally(table)}
