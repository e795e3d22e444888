"""Our results beside published ones."""

from importlib import resources

import numpy as np
import pandas as pd

from jaxgde.study import Results
from jaxgde.study.analysis.printing import rounding_of

# The classic schemes that both GDE papers compare with. The registry's defaults are theirs.
CLASSIC = ["de/rand/1/bin", "de/best/1/bin", "de/target-to-best/1/bin"]


def published(name: str) -> pd.DataFrame:
    """Read a table of published figures."""
    with resources.files("jaxgde.papers").joinpath("published", f"{name}.csv").open() as file:
        table = pd.read_csv(file, dtype={"mean": str})
    if "mean" not in table:
        return table
    rounding = [rounding_of(str(figure), float(figure)) for figure in table["mean"]]
    return table.assign(mean=table["mean"].astype(float), rounding=rounding)


def compare(results: Results, figures: pd.DataFrame) -> pd.DataFrame:
    """Give each cell its published mean, our figures, and a verdict by the rule in the manual."""
    keys = [key for key in ("problem", "dim", "algorithm") if key in figures]
    figures = figures.reindex(columns=[*keys, "mean", "std", "worst", "rounding"])
    limit = figures["worst"].fillna(
        figures["mean"] + figures["rounding"].fillna(0) + 2 * figures["std"].fillna(0)
    )
    theirs = figures[keys].assign(published=figures["mean"], limit=limit)
    table = results.summary().merge(theirs, how="left", on=keys)
    met = (table["median"] <= table["limit"]) | (table["median"].abs() < 1e-20)
    verdict = np.where(table["limit"].isna(), "", np.where(met, "reproduced", "missed"))
    columns = ["problem", "dim", "algorithm", "published", "mean", "median", "best", "worst"]
    return table[columns].assign(verdict=verdict)


def tally(table: pd.DataFrame) -> pd.DataFrame:
    """Count the reproduced cells of each algorithm, and name the missed ones."""
    rows = []
    for algorithm, cells in table[table["verdict"] != ""].groupby("algorithm", sort=False):
        missed = cells[cells["verdict"] == "missed"]
        names = missed["problem"]
        if table["dim"].nunique() > 1:
            names = names + " (" + missed["dim"].astype(str) + ")"
        rows.append([algorithm, len(cells) - len(missed), len(cells), ", ".join(names)])
    return pd.DataFrame(rows, columns=["algorithm", "reproduced", "of", "missed"])
