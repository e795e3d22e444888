"""The distinct optima in which runs ended, told apart by the hills between them (Ursem 1999)."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxgde.core import checks
from jaxgde.core.types import PyTree

if TYPE_CHECKING:
    from pandas import DataFrame

    from jaxgde.results.result import Result

MOST_RUNS = 10_000
# The shares of a line at which it is probed. Equal steps could miss every hill of a periodic function.
_PROBES = (0.5 + np.arange(16) * 0.618033988749895) % 1
# A run is compared with so many of the optima that are nearest to it.
_NEIGHBOURS = 4


class Landscape(NamedTuple):
    """A search's function, and where its runs ended."""

    points: np.ndarray  # flat
    problems: np.ndarray  # each run's
    #: Given a problem and some points, returns their minimised values and their violations.
    measure: Callable[[int, np.ndarray], tuple[np.ndarray, np.ndarray]]
    #: Given a problem and a point, returns a length for each variable.
    units: Callable[[int, np.ndarray], np.ndarray]

    def of_runs(self, picked: np.ndarray) -> "Landscape":
        """Keep some runs, by their places among all."""
        points = np.asarray(self.points).reshape(self.problems.size, -1)
        return self._replace(points=points[picked], problems=self.problems.ravel()[picked])


@dataclasses.dataclass(frozen=True, repr=False)
class Optima:
    """The distinct optima of one problem, best first, as `Result.optima` finds them.

    `len` counts them, and `optima[0]` is the `Result` of the best run that ended in the first.

    Attributes:
        best: A `Result` with the best run of each optimum.
        count: How many runs ended in each.
        labels: For each run, the number of its optimum; -1 if it found no feasible point.

    Examples:
        >>> import jaxgde
        >>> def wells(x):
        ...     return (x[0] ** 2 - 1) ** 2
        >>> optima = jaxgde.minimize(wells, [(-2, 2)], "de", runs=20, generations=200).optima()
        >>> sorted(optima.x.round(1).ravel().tolist()), int(optima.count.sum())
        ([-1.0, 1.0], 20)
    """

    best: "Result"
    count: np.ndarray
    labels: np.ndarray

    @classmethod
    def of(cls, result: "Result", landscape: Landscape) -> "Optima":
        """Group the runs of a result, by probing its function.

        Args:
            result: The runs of one problem.
            landscape: Its function.

        Returns:
            The optima.
        """
        checks.whole("For optima(), the number of runs", len(result), 1, MOST_RUNS)
        fun, labels = np.asarray(result.fun), np.full(len(result), -1)
        runs = np.argsort(np.asarray(result._score), kind="stable")
        runs = runs[(np.isfinite(fun) & (np.asarray(result.violation) == 0))[runs]]
        if len(runs):
            first = np.abs(np.asarray(result.history)[runs, 0])
            typical = np.median(np.nan_to_num(first, posinf=0))
            labels[runs] = _grouped(landscape.of_runs(runs), fun[runs], float(typical))
        _, firsts, counts = np.unique(labels[runs], return_index=True, return_counts=True)
        return cls(result[runs[firsts]], counts, labels)

    @property
    def x(self) -> PyTree:
        """Each optimum's best point."""
        return self.best.x

    @property
    def fun(self) -> np.ndarray:
        """The function's value there."""
        return np.asarray(self.best.fun)

    def to_frame(self) -> "DataFrame":
        """Make a table of the optima.

        Returns:
            A pandas frame with a row for each: how many `runs` found it, its `fun`, and its variables.
        """
        frame = self.best.to_frame().drop(columns=["run", "nfev", "nit", "success", "status"])
        frame.insert(0, "runs", self.count, allow_duplicates=True)
        return frame

    def __len__(self) -> int:
        return len(self.count)

    def __getitem__(self, number: int) -> "Result":
        return self.best[number]

    def __iter__(self) -> Iterator["Result"]:
        return iter(self.best)

    def __repr__(self) -> str:
        pairs = zip(self.fun[:5], self.count, strict=False)
        listed = ", ".join(f"fun={fun:.6g} in {count} runs" for fun, count in pairs)
        return f"Optima({len(self)}: {listed}{', ...' * (len(self) > 5)})"


def _grouped(landscape: Landscape, reported: np.ndarray, typical: float) -> np.ndarray:
    """Label points, which come best first. `typical` is a size of the function away from its optima."""
    points, problem = landscape.points, int(landscape.problems[0])
    eps, values = np.finfo(points.dtype).eps, landscape.measure(problem, points)[0]
    if not np.allclose(np.abs(values), np.abs(reported), 1e-3, eps**0.5 * typical):
        raise ValueError(
            "The function no longer gives the values that the runs found. Call optima() before "
            "its data are changed."
        )
    units, labels = landscape.units(problem, points[0]), np.zeros(len(points), int)
    scaled = points / np.where(units > 0, units, 1)
    for run in range(1, len(points)):
        distances = np.linalg.norm(scaled[:run] - scaled[run], axis=1)
        order = np.argsort(distances, kind="stable")
        # In a bent valley, only an optimum's nearest run may be in sight.
        nearest = order[np.sort(np.unique(labels[order], return_index=True)[1])[:_NEIGHBOURS]]
        labels[run] = labels[:run].max() + 1
        for other in nearest:
            line = points[run] + _PROBES[:, None] * (points[other] - points[run])
            found, violations = landscape.measure(problem, line.astype(points.dtype))
            # Between close points, a hill may be rounding, or the bend of a constraint.
            close, higher = distances[other] < eps ** (1 / 3), max(values[run], values[other])
            rim = higher + 64 * eps * max(abs(higher), close * typical)
            if np.all(found <= rim) and (close or not violations.any()):
                labels[run] = labels[other]
                break
    return labels
