"""One algorithm on one problem: the unit that a study computes, stores and compares."""

import contextlib
import functools
import inspect
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from jaxgde.core.loop import Search
from jaxgde.optimize.driver import Driver
from jaxgde.optimize.host import HostObjective
from jaxgde.optimize.identity import describe, digest, settings
from jaxgde.problems import Problem
from jaxgde.study.plan import PLAN_MODULE_PREFIX

#: The errors whose first hitting times are recorded: BBOB's 51 targets from 1e2 to 1e-8.
LEVELS = 10.0 ** np.linspace(2, -8, 51)
#: Runs are saved in blocks of this many, or as many as fill the devices.
BLOCK_RUNS = 50

Report = Callable[[float], Any] | None


class Job(Protocol):
    """How to compute a cell's runs."""

    optimum: float | None

    def block_size(self, runs: int) -> int:
        """Return how many runs to compute and save together."""

    def settings(self) -> dict[str, Any]:
        """Describe everything that decides the results."""

    def warm_up(self, runs: range) -> None:
        """Compile what `compute` will need."""

    def compute(self, runs: range, report: Report) -> dict[str, np.ndarray]:
        """Return `fun`, `nfev`, `status`, `history` and `history_nfev`, and any other arrays."""


class SearchJob:
    """Runs of an algorithm on a `Problem`."""

    def __init__(self, search: Search, problem: Problem, memory: int) -> None:
        self.optimum, self.memory = problem.optimum, memory
        self.search = search
        if problem.optimum is not None:
            levels = (problem.optimum + LEVELS).astype(search.space.lower.dtype)
            self.search = search.replace(levels=levels)

    def block_size(self, runs: int) -> int:
        if self.search.objective.on_host:
            return 1
        driver = Driver(self.search, range(runs), self.memory)
        return max(BLOCK_RUNS, driver.lanes * len(driver.places))

    def settings(self) -> dict[str, Any]:
        source = _source(self.search.objective.function.callable)
        return {**settings(self.search), "optimum": describe(self.optimum), "source": source}

    def warm_up(self, runs: range) -> None:
        Driver(self.search, runs, self.memory).warm_up()

    def compute(self, runs: range, report: Report) -> dict[str, np.ndarray]:
        result, hits = Driver(self.search, runs, self.memory, report).complete()
        length = self.search.history_length()
        arrays = {name: getattr(result, name) for name in ("x", "fun", "nfev", "status")}
        arrays |= {name: getattr(result, name)[:, :length] for name in ("history", "history_nfev")}
        for name, path in result.paths.items():
            arrays[f"path:{name}"] = path[:, :length].astype(np.float32)
        return arrays if hits is None else {**arrays, "hits": hits}


def _source(fun: Any) -> Any:
    """Describe a user's code, since probing cannot see into a host objective or find every edit."""
    if isinstance(fun, HostObjective):
        return _source(fun.fn)
    if isinstance(fun, functools.partial):
        return [_source(fun.func), describe([fun.args, fun.keywords])]
    module = getattr(fun, "__module__", None) or ""
    if module.startswith("jaxgde."):
        return None
    code, held = describe(fun), []
    with contextlib.suppress(OSError, TypeError):
        from_plan = module.startswith(PLAN_MODULE_PREFIX)
        lines = inspect.findsource(fun)[0] if from_plan else inspect.getsourcelines(fun)[0]
        code = digest("".join(lines).encode())
    with contextlib.suppress(TypeError, ValueError):
        # Lists and dicts are left out: they are as likely to be logs as settings.
        variables = inspect.getclosurevars(fun)
        values = [*variables.nonlocals.values(), *variables.globals.values(), fun.__defaults__]
        held = [
            value for value in values if isinstance(value, int | float | str | tuple | np.ndarray)
        ]
    return [code, describe(held)]
