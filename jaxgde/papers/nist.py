"""The reliability of controlled random search on NIST's problems (Křivý 2007, section 5.2)."""

from typing import Any

import numpy as np
import pandas as pd

from jaxgde import problems as library
from jaxgde.study import Results

_EVALUATIONS_PER_VARIABLE = 40_000
# Lanczos1's certified 1.4e-25 is below what float64 can resolve, so errors under this count as none.
_NOISE_FLOOR = 1e-20


def plan(name: str, data: Any) -> dict[str, Any]:
    """Return the arguments of the study. No run knows the certified value."""
    family = [
        {"name": each, "label": each, "stop": "adaptive"}
        for each in ("competing-crs", "crs", "mcrs", "evolutionary-search")
    ]
    restarted = {**family[0], "label": "competing-crs, 4 restarts", "restarts": 4}
    problems = []
    for problem in map(library.get, library.names("nist")):
        y, budget = problem.args[1], _EVALUATIONS_PER_VARIABLE * problem.dim
        problems.append(
            {"name": problem, "max_evals": budget, "total_ss": float(len(y) * np.var(y))}
        )
    return {"algorithms": [family[0], restarted, *family[1:]], "problems": problems, "runs": 50}


def digits(error: Any, certified: Any) -> Any:
    """Return how many digits of the certified sum of squares are right, from 0 to 11."""
    relative = np.where(np.abs(error) < _NOISE_FLOOR, 0, np.abs(error) / certified)
    return -np.log10(np.clip(relative, 1e-11, 1)) + 0.0


def tables(results: Results, problems: Any) -> dict[str, pd.DataFrame]:
    """Give the share of runs with four right digits, the median digits and the mean evaluations."""
    runs = results.frame
    right = digits(runs["error"], runs["problem"].map(results.optimum))
    cells = runs.assign(digits=right, success=right >= 4).groupby(
        ["problem", "algorithm"], sort=False
    )
    table = cells.agg(
        reliability=("success", "mean"), digits=("digits", "median"), evaluations=("nfev", "mean")
    ).reset_index()
    table = table.assign(
        evaluations=table["evaluations"].round().astype(int), reliable=table["reliability"] >= 0.9
    )
    overall = table.groupby("algorithm", sort=False).agg(
        reliable=("reliable", "sum"),
        reliability=("reliability", "mean"),
        evaluations=("evaluations", "mean"),
    )
    return {
        "Reliability, digits and evaluations": table.drop(columns="reliable"),
        "Problems solved in 90% of runs, and means over all": overall.reset_index(),
    }
