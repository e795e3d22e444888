"""Han 2013, Tables 3.1 to 3.6."""

from typing import Any

import pandas as pd

from jaxgde.papers.verdicts import CLASSIC, compare, published, tally
from jaxgde.study import Results, statistics

_POP_SIZES = {30: 100, 100: 400}


def functions(dim: int) -> list[dict[str, Any]]:
    """Return the thirteen functions with the thesis's generations."""
    rows = published("thesis-functions").query(f"dim == {dim} and algorithm == 'gde'")
    return [
        {
            "name": row.problem,
            "dim": dim,
            "generations": row.generations,
            "pop_size": _POP_SIZES[dim],
        }
        for row in rows.itertuples()
    ]


def plan(name: str, data: Any) -> dict[str, Any]:
    """Return the arguments of the study."""
    dim = int(name.removeprefix("thesis-d"))
    return {"algorithms": ["gde", *CLASSIC], "problems": functions(dim), "runs": 50}


def tables(results: Results, problems: Any) -> dict[str, pd.DataFrame]:
    """Compare the errors and the average ranks."""
    table = compare(results, published("thesis-functions"))
    ranks = published("thesis-ranks").set_index(["problem", "dim"]).loc[results.problems]
    theirs, ours = statistics.friedman(ranks), results.friedman()
    columns = {"published": theirs.ranks, "ours": ours.ranks, "critical difference": ours.nemenyi}
    return {
        "Published figures and ours": table,
        "Average ranks": pd.DataFrame(columns).rename_axis("algorithm").reset_index(),
        "Verdicts": tally(table),
    }
