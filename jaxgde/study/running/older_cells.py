"""What the cells of a study's manifest have said since 0.5, worked out for those stored before."""

from typing import Any

import numpy as np

from jaxgde.algorithms.gradient import Gradient

Cell = dict[str, Any]
# The methods of fuzzy training that follow gradients, as their settings name them.
_DESCENTS = ("hybrid", "adam", "lbfgs")


def terms(settings: dict[str, Any]) -> Cell:
    """Return any `metric`, `gradient_cost` and `paired` that follow from a cell's settings."""
    if "consequent" not in settings:
        cost = settings.get("algorithm", {}).get("gradient_cost")
        return {"gradient_cost": cost} if cost else {}
    method = settings.get("method")
    descends = method in _DESCENTS or isinstance(method, list) or "gradient_cost" in str(method)
    known = {"metric": f"held-out {settings.get('metric')}", "paired": True}
    # Runs that only their steps limited can be counted as they are today. The others stay as they were.
    cost = 1 if method == "hybrid" or settings.get("max_evals") else Gradient.gradient_cost
    return known | ({"gradient_cost": cost} if descends else {})


def recounted(block: dict[str, np.ndarray], gradient_cost: int) -> dict[str, np.ndarray]:
    """Fuzzy trainings counted a gradient as one evaluation. Count them at their cell's cost."""
    if "training_history" in block and "gradient_cost" not in block:
        return block | {name: gradient_cost * block[name] for name in ("nfev", "history_nfev")}
    return block
