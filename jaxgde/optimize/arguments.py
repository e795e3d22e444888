"""The arguments of `minimize` and `solve`, gathered once. `minimize` explains each of them."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, TypeVar

import numpy as np

from jaxgde.core import checks
from jaxgde.core.space import Bounds
from jaxgde.core.space.sampling import STARTS
from jaxgde.core.types import Limit, PyTree, Seed
from jaxgde.objectives.constraints import EQUALITY_TOLERANCE, ConstraintsLike, as_list
from jaxgde.objectives.host import HostObjective
from jaxgde.problems.problem import Problem
from jaxgde.protocol.algorithm import Algorithm
from jaxgde.ranking.choice import Objectives

T = TypeVar("T", "ProblemArgs", "BudgetArgs", "MethodArgs")
#: What a user may give as the thing to minimise.
ObjectiveLike: TypeAlias = Callable[..., PyTree] | HostObjective | Problem


@dataclasses.dataclass
class ProblemArgs:
    """What is to be solved. A `Problem` as `fun` is taken apart, and fills in what was left out."""

    fun: ObjectiveLike
    bounds: Bounds | None = None
    args: PyTree = ()
    x0: PyTree = None
    known: PyTree = None
    scale: PyTree = None
    constraints: ConstraintsLike = ()
    equality_tol: float = EQUALITY_TOLERANCE
    maximize: bool | Sequence[bool] = False
    objectives: Objectives = None
    front_size: int | None = None
    noisy: bool = False
    has_aux: bool = False
    #: The `Problem` that it came from, if any.
    source: Problem | None = dataclasses.field(default=None, init=False)

    def __post_init__(self) -> None:
        self.args = self.args if isinstance(self.args, tuple) else (self.args,)
        self.constraints = as_list(self.constraints)
        if isinstance(problem := self.fun, Problem):
            self.source, self.fun, self.args = problem, problem.fun, problem.args + self.args
            self.constraints += as_list(problem.constraints)
            for name in ("bounds", "x0", "scale", "objectives", "maximize", "noisy", "has_aux"):
                if getattr(self, name) is None or getattr(self, name) is False:
                    setattr(self, name, getattr(problem, name))
        if not callable(self.fun):
            raise TypeError(
                f"fun={self.fun!r}: give a function, or a Problem from jaxgde.problems.get."
            )
        self.noisy, self.has_aux = (
            checks.flag("noisy", self.noisy),
            checks.flag("has_aux", self.has_aux),
        )
        checks.within("equality_tol", self.equality_tol, 0)

    def signs(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return -1 for each value of a point that is maximised, and 1 for the others."""
        given = self.maximize
        if np.shape(given) not in ((), shape) or not checks.are_flags(given):
            several = f"{shape[0]} in a list" if shape else "objectives= for several"
            raise ValueError(
                f"maximize={given!r}: give one flag, or {several}. A flag is True or False."
            )
        return np.broadcast_to(np.where(given, -1, 1), shape)


@dataclasses.dataclass
class BudgetArgs:
    """When a run stops."""

    generations: Limit = None
    max_evals: Limit = None
    target: float | None = None
    tol: float | None = None

    def __post_init__(self) -> None:
        if self.target is not None:
            checks.within("target", self.target)
        if self.tol is not None:
            checks.within("tol", self.tol, 0)


@dataclasses.dataclass
class MethodArgs:
    """How a run searches, and what it records."""

    algorithm: str | Algorithm | None = None
    seed: Seed = 0
    init: str = "uniform"
    eval_batch: int | None = None
    diversity: bool = False
    #: If a checkpoint is resumed: gives an algorithm the form in which it began, and its workers then.
    continued: Callable[[Algorithm], Algorithm] | None = dataclasses.field(default=None, init=False)
    workers: int | None = dataclasses.field(default=None, init=False)

    def __post_init__(self) -> None:
        checks.one_of("init", self.init, STARTS)
        self.diversity = checks.flag("diversity", self.diversity)
        if self.eval_batch is not None:
            self.eval_batch = checks.whole("eval_batch", self.eval_batch, 1)


def gathered(given: Mapping[str, PyTree]) -> tuple[ProblemArgs, BudgetArgs, MethodArgs]:
    """Sort a call's arguments by their names."""

    def part(kind: type[T]) -> T:
        return kind(
            **{each.name: given[each.name] for each in dataclasses.fields(kind) if each.init}
        )

    return part(ProblemArgs), part(BudgetArgs), part(MethodArgs)
