"""Experiments that change one of a paper's settings, to show the cause of a missed figure."""

from pathlib import Path
from typing import Any

import pandas as pd

from jaxgde.papers import dynamic_gde, thesis
from jaxgde.papers.verdicts import compare, published, tally
from jaxgde.study import Results

_SMALL_POPULATION = "dynamic-gde with 100 members"
_LOWER_FLOOR = "gde with F_min=0.45"
# Each changed algorithm's table of published figures, and its name there.
_SOURCES = {
    _SMALL_POPULATION: ("dynamic-gde", "dynamic-gde"),
    _LOWER_FLOOR: ("thesis-functions", "gde"),
}


def plan(name: str, data: Path | None) -> dict[str, Any]:
    """Return the arguments of the study."""
    if name == "departure-floor":
        algorithm = {"name": "gde", "F_min": 0.45, "label": _LOWER_FLOOR}
        return {"algorithms": [algorithm], "problems": thesis.functions(100), "runs": 10}
    problems = dynamic_gde.plan(name, data)["problems"]
    return {
        "algorithms": [{"name": "dynamic-gde", "label": _SMALL_POPULATION}],
        "problems": [each | {"pop_size": 100} for each in problems if each["dim"] == 30],
        "runs": 50,
    }


def tables(results: Results, problems: object) -> dict[str, pd.DataFrame]:
    """Compare with the figures of the unchanged algorithm. A cell is reached, and not reproduced."""
    (label,) = results.algorithms
    source, name = _SOURCES[label]
    figures = published(source)
    table = compare(results, figures[figures["algorithm"] == name].assign(algorithm=label))
    counts = tally(table).rename(columns={"reproduced": "reached"})
    table["verdict"] = table["verdict"].replace("reproduced", "reached")
    return {"A departure from the paper, beside its figures": table, "Verdicts": counts}
