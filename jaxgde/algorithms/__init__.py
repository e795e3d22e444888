"""The algorithms, each a few operators wired together, and the registry of their names."""

from jaxgde.algorithms.de import DE
from jaxgde.algorithms.gde import GDE
from jaxgde.algorithms.registry import get, names

__all__ = ["DE", "GDE", "get", "names"]
