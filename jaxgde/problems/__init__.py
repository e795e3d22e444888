"""Test problems by name."""

from jaxgde.problems.problem import Problem
from jaxgde.problems.registry import get, names

__all__ = ["Problem", "get", "names"]
