"""What `Result` and `Front` share: a row for each run, a status, a summary and a file."""

import collections
import dataclasses
import json
import math
import operator
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Self, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxgde.core.outcome import MESSAGES, Outcome, Status
from jaxgde.core.space import Space
from jaxgde.core.tree import Node, is_traced, static
from jaxgde.core.types import Numbers, PyTree
from jaxgde.output import files
from jaxgde.results import frames, pytrees
from jaxgde.results.curves import Curve, Drawable, seconds_after
from jaxgde.results.evaluated import Evaluated

if TYPE_CHECKING:
    from pandas import DataFrame

R = TypeVar("R", bound="Runs")

#: Of the files that `save` writes.
FORMAT_VERSION = 2


class Runs(Node, Drawable):
    """The outcome of one run, or of several. `Result` explains the fields."""

    x: PyTree
    fun: Numbers
    nfev: Numbers
    nit: Numbers
    success: Numbers
    status: Numbers
    violation: Numbers
    history: Numbers
    history_nfev: Numbers
    paths: dict[str, Numbers]
    _score: Numbers
    population: PyTree = None
    population_fun: Numbers = None  # type: ignore[assignment]
    aux: PyTree = None
    failures: Numbers = 0  # type: ignore[assignment]
    on_bound: PyTree = None
    metric_history: Numbers | None = None
    metric_nfev: Numbers | None = None
    _feasible_from: Numbers | None = None  # with constraints: the evaluations by then, or 0
    _problems: bool = static(default=False)  # whether even its last axis is one of problems
    _evaluated: Evaluated | None = static(default=None)
    _seconds: ClassVar[np.ndarray | None] = None  # no field, since equal searches differ in it

    @property
    def seconds(self) -> np.ndarray | None:
        """The time that each run took, without compilation: its share of its batch's.

        It is NaN after a checkpoint was resumed, and None from `solve` or after a pass through JAX.
        """
        return self._seconds

    @property
    def evaluated(self) -> "DataFrame":
        """With `remember=True`, a table of every point: the known ones, and then those of all runs.

        It has a column for each variable, `fun` or one for each objective, and `constraint1` and so
        on. A value is NaN where the function failed. `known=` takes the table as it is.
        """
        if self._evaluated is None:
            raise AttributeError(
                "This search kept no points. Give it a HostObjective with remember=True."
            )
        return self._evaluated.to_frame()

    @property
    def axes(self) -> tuple[str, ...]:
        """What the leading axes of its fields count: "problem" or "run"."""
        count = np.ndim(self.status)
        runs = min(count, not self._problems)
        return ("problem",) * (count - runs) + ("run",) * runs

    @property
    def message(self) -> str | list[str]:
        """The status in words: a string, or a list with one per run."""
        return np.vectorize(MESSAGES.get, otypes=[object])(np.asarray(self.status)).tolist()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole result to a file that `jaxgde.load` reads. It holds no pickle.

        Args:
            path: The file, in NumPy's `.npz` format. Missing folders are made.
        """
        columns = self._evaluated and self._evaluated.columns
        write(path, type(self), self.__getstate__() | {"_evaluated": columns})

    def __getitem__(
        self, runs: int | slice | ArrayLike | tuple[int | slice | ArrayLike, ...]
    ) -> Self:
        if isinstance(runs, str):
            raise TypeError(f"result[{runs!r}]: an index picks runs. Write result.{runs}.")
        count, shape = len(self), np.shape(self.status)
        if is_traced(runs):
            return each_array(self, operator.itemgetter(runs))
        try:
            picked = np.arange(math.prod(shape)).reshape(shape)[runs]  # type: ignore[index]
        except IndexError:
            raise IndexError(
                f"result[{runs!r:.60}]: there are {self._counted()}. Give numbers from 0 to "
                f"{count - 1}, a slice, or a flag for each {self.axes[0]}."
            ) from None
        found = each_array(self, operator.itemgetter(np.unravel_index(picked, shape)))
        object.__setattr__(found, "_problems", picked.ndim > 0 and not self._keeps_runs(runs))
        return self._with_picked(timed(found, self._seconds, picked), picked)

    def __getstate__(self) -> dict[str, PyTree]:
        names = [field.name for field in dataclasses.fields(self)]
        return {name: getattr(self, name) for name in [*names, "_seconds"]}

    def __len__(self) -> int:
        if np.ndim(self.status) == 0:
            raise TypeError("This is the result of one run. Search with runs= to get several.")
        return len(self.status)

    def __iter__(self) -> Iterator[Self]:
        return map(self.__getitem__, range(len(self)))

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        name = type(self).__name__
        if not self._is_readable():
            return f"{name}(...)" if np.size(self.status) else f"{name}(0 runs)"
        return f"{name}({self._overview() if self._has_problems else self._summary()})"

    def _repr_html_(self) -> str | None:
        if not self._is_readable():
            return None
        runs = f" of {self._counted()}" if np.ndim(self.status) else ""
        facts = [("successes", self._successes())] if self._has_problems else self._facts()
        rows = [*facts, ("evaluations", _span(self.nfev))]
        if np.any(self.failures):
            rows.append(("failed evaluations", _span(self.failures)))
        for message, count in collections.Counter(np.ravel(self.message).tolist()).items():
            rows.append(
                (f"stopped ({count} of {np.size(self.status)})" if runs else "stopped", message)
            )
        return frames.html_table(type(self).__name__ + runs, rows)

    @property
    def _has_problems(self) -> bool:
        return "problem" in self.axes

    def _of_one_problem(self, method: str) -> None:
        if self._has_problems:
            raise ValueError(
                f"{method} is for one problem, and this result has {self._counted()}. Pick one "
                f"first, as in result[0].{method}."
            )

    def _keeps_runs(self, index: object) -> bool:
        """Tell whether the last axis is still that of runs after some index."""
        if len(self.axes) == 1 or self._problems:
            return not self._problems
        *first, last = parts = index if isinstance(index, tuple) else (index,)
        arrays = [np.ndim(part) for part in parts if part is not ... and type(part) is not slice]
        if sum(arrays) > 1:  # such as a flag for each run, which mixes problems
            return False
        reaches = len(parts) == len(self.axes) or any(part is ... for part in first)
        return not reaches or last is ... or type(last) is slice or np.ndim(last) > 0

    def _with_picked(self, found: Self, picked: np.ndarray) -> Self:
        """Hand on whatever is no field, to the runs that were picked."""
        return found

    def _places(self) -> dict[str, np.ndarray]:
        """Return each run's place along the axes, by the names of a frame's columns."""
        shape = np.shape(self.status)
        runs = shape[-1] if "run" in self.axes else 1
        problem, run = np.divmod(np.arange(math.prod(shape)).reshape(shape), runs)
        places = {"problem": problem, "run": run}
        return {name: places[name] for name in self.axes or ("run",)}

    def _counted(self) -> str:
        runs = np.shape(self.status)[-1] if "run" in self.axes else 1
        counts = {"problem": np.size(self.status) // max(runs, 1), "run": runs}
        return " with ".join(f"{counts[name]} {name}s" for name in dict.fromkeys(self.axes))

    def _successes(self) -> str:
        return f"{np.sum(self.success)} of {np.size(self.success)}"

    def _overview(self) -> str:
        codes, counts = np.unique(self.status, return_counts=True)
        ends = ", ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))
        return f"{self._counted()}: {self._successes()} succeeded; {ends}"

    def _curves(self) -> dict[str, Curve]:
        return {name: self._curve(path, name) for name, path in self.paths.items()}

    def _curve(self, values: Numbers, name: str, nfev: Numbers | None = None) -> Curve:
        """Make a curve of values at `history_nfev`, or at other counts."""
        used, length = np.reshape(self.nfev, (-1, 1)), np.shape(values)[-1]
        nfev = np.reshape(self.history_nfev if nfev is None else nfev, (-1, length))
        seconds = None if self._seconds is None else seconds_after(self._seconds, nfev, used)
        rows = np.asarray(values, float).reshape(-1, length)
        return Curve(np.minimum(nfev, used.max()), rows, seconds, name)

    def _is_readable(self) -> bool:
        """JAX also makes results of tracers, shapes and other placeholders."""
        concrete = isinstance(self.status, np.ndarray | np.generic | jax.Array)
        return concrete and not is_traced(self) and np.size(self.status) > 0

    def _ending(self) -> str:
        """Say why a run stopped, and spell that out if it did not succeed."""
        status = f"status={Status(int(self.status)).name}"
        return status if self.success else f"{status}, message={self.message!r}"

    def _summary(self) -> str:
        raise NotImplementedError

    def _facts(self) -> list[tuple[str, str]]:
        raise NotImplementedError


def write(path: str | os.PathLike[str], kind: type, fields: dict[str, PyTree]) -> None:
    """Write the fields of any kind of result to a file that `load` reads."""
    arrays: dict[str, np.ndarray] = {}
    described = {name: pytrees.encode(value, arrays) for name, value in fields.items()}
    header = {"class": kind.__name__, "fields": json.dumps(described)}
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    files.save_arrays(Path(path), "result", FORMAT_VERSION, arrays | header)


def from_outcome(kind: type[R], outcome: Outcome, space: Space, **own: PyTree) -> R:
    """Give an outcome's points the shape of the bounds, and leave out what only the engine needs."""
    fields = {k: v for k, v in vars(outcome).items() if k in Runs.__annotations__}
    x, members = jax.tree.map(space.layout.concrete, (outcome.x, outcome.population))
    flags = space.layout.flags(space.on_bound(outcome.x))
    fields |= {"x": x, "population": members, "on_bound": flags, "_score": outcome.score}
    return kind(**fields, **own)


def timed(result: R, seconds: np.ndarray | None, picked: ArrayLike | slice = slice(None)) -> R:
    """Give a new result the seconds of its runs, or those that are picked from a flat list."""
    if seconds is not None:
        own = np.ravel(seconds)[picked]  # type: ignore[index]
        object.__setattr__(result, "_seconds", own.reshape(np.shape(result.status)))
    return result


def each_array(tree: PyTree, change: Callable[[Numbers], object]) -> PyTree:
    """Change every array of a pytree. Its other leaves, such as a model's functions, stay."""
    return jax.tree.map(lambda leaf: change(leaf) if hasattr(leaf, "shape") else leaf, tree)


def _span(values: Numbers) -> str:
    ends = dict.fromkeys([int(np.min(values)), int(np.max(values))])
    return " to ".join(f"{end:,}" for end in ends) + " a run" * (np.ndim(values) > 0)
