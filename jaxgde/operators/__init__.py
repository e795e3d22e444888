"""Operators: the parts that algorithms are wired from."""

from jaxgde.operators.bounds import repair
from jaxgde.operators.crossover import cross, pbest_cross
from jaxgde.operators.grouping import grouped_mutation, superior_group
from jaxgde.operators.mamdani import Mamdani, Variable
from jaxgde.operators.mutation import donors, move, mutate
from jaxgde.operators.selection import gains, select
from jaxgde_kernels.fronts import dominator_counts

__all__ = [
    "Mamdani",
    "Variable",
    "cross",
    "dominator_counts",
    "donors",
    "gains",
    "grouped_mutation",
    "move",
    "mutate",
    "pbest_cross",
    "repair",
    "select",
    "superior_group",
]
