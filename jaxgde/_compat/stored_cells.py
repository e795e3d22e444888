"""What the cells of a study's manifest have said since 0.5, worked out for those stored before."""

from typing import Any

import numpy as np

from jaxgde.study.analysis.printing import Printing

Cell = dict[str, Any]
# The methods of fuzzy training that follow gradients, as their settings name them.
_DESCENTS = ("hybrid", "adam", "lbfgs")


def complete(cells: list[Cell]) -> None:
    """Add each cell's terms, and the rounding of other programs' figures."""
    rivals: dict[str, list[Cell]] = {}
    for cell in cells:
        cell |= _terms(cell["settings"] or {}) | cell
        if "imported" in cell and "rounding" not in cell["imported"]:
            rivals.setdefault(cell["algorithm"], []).append(cell["imported"])
    for own in rivals.values():
        figures = [np.array(each.get("error", each.get("mean", 0)), float) for each in own]
        every = np.hstack(figures)
        # An optimum may have been subtracted from them, which leaves digits that were not printed.
        printing = Printing.of(Printing(12).rounded(every[np.isfinite(every)]))
        for each, errors in zip(own, figures, strict=True):
            each["rounding"] = printing.rounding(errors).tolist()


def _terms(settings: dict[str, Any]) -> Cell:
    if "consequent" not in settings:
        cost = settings.get("algorithm", {}).get("gradient_cost")
        return {"gradient_cost": cost} if cost else {}
    method = settings.get("method")
    descends = method in _DESCENTS or isinstance(method, list) or "gradient_cost" in str(method)
    terms = {"metric": f"held-out {settings.get('metric')}", "paired": True}
    return terms | ({"gradient_cost": 1} if descends else {})
