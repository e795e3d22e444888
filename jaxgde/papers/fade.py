"""Liu and Lampinen 2004, Table 6 and Figure 6."""

from typing import Any

import numpy as np
import pandas as pd

from jaxgde.papers.verdicts import compare, published, tally
from jaxgde.study import Results


def plan(name: str, data: Any) -> dict[str, Any]:
    """Return the arguments of the study."""
    rows = published("fade").query("algorithm == 'fixed'")
    problems = [
        {
            "name": row.problem.removesuffix("-short"),
            "label": row.problem,
            "dim": row.dim,
            "generations": row.generations,
            "pop_size": 10 * row.dim,
        }
        for row in rows.itertuples()
    ]
    adaptive = [
        {"name": "fade", "label": f"adapt {what}", "adapt": what} for what in ("F", "CR", "both")
    ]
    return {
        "algorithms": [{"name": "de", "label": "fixed", "F": 0.9}, *adaptive],
        "problems": problems,
        "runs": 100,
    }


def tables(results: Results, problems: Any) -> dict[str, pd.DataFrame]:
    """Compare the final values."""
    figures = published("fade")
    table = compare(results, figures.assign(std=np.sqrt(figures["variance"])))
    return {"Published figures and ours": table, "Verdicts": tally(table)}
