"""The algorithms of a study that differ only in the values of some options."""

import pandas as pd

from jaxgde.study.analysis import statistics
from jaxgde.study.analysis.outcomes import Outcomes


def grids(results: Outcomes) -> dict[str, pd.DataFrame]:
    """Return each grid's settings by their labels, with their mean rank among each other, best first."""
    errors, members = results.table(), dict[str, dict[str, dict[str, object]]]()
    for cell in results.manifest["cells"]:
        if "grid" in cell and cell["algorithm"] in errors:
            grid = cell["grid"]
            members.setdefault(grid["name"], {})[cell["algorithm"]] = grid["values"]
    found = {}
    for name, settings in members.items():
        if len(settings) > 1:
            frame = pd.DataFrame(list(settings.values()), pd.Index(settings, name="algorithm"))
            frame["mean rank"] = statistics.friedman(
                errors[list(settings)], rounding=results._rounding.unstack()
            ).ranks
            found[name] = frame.sort_values("mean rank", kind="stable")
    return found
