"""What a search with several objectives returns."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxgde.core import checks
from jaxgde.core.tree import static
from jaxgde.core.types import Numbers
from jaxgde.results import frames, indicators
from jaxgde.results.result import Result
from jaxgde.results.runs import Runs, each_array

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_PER_POINT = ("x", "fun", "aux", "on_bound")


class Front(Runs):
    """The points that no other beats in every objective. With `runs=`, there is a front for each run.

    It is indexed by run and saved as a `Result` is. If no point was feasible, it holds the least
    violating ones.

    Attributes:
        x: A row for each of `front_size` points, in the order of the first objective.
        fun: A row of values for each of them.
        count: How many of the rows count. The others repeat the last that does.
        names: The names of the objectives.
        nfev: The number of evaluations.
        nit: The number of generations after the first population.
        success: Whether the run used its budget, and its points are feasible and finite.
        status: A `Status` code.
        violation: The summed violation of the constraints, which all the points share.
        history: Each objective's best value, at 20 moments of the run.
        history_nfev: The evaluations by then.
        paths: Adapted parameters, by name, at the same moments.
        population: The last members.
        population_fun: Their values; infinitely bad where they are infeasible.
        metric_history: None, since a front has no metric.
        metric_nfev: Likewise.
        aux: With `has_aux=True`, the objective's second result at each point.
        on_bound: Flags in the shape of `x`, for the variables that lie on one of their bounds.
        failures: The evaluations that failed under `on_error="worst"`.
    """

    count: Numbers
    names: tuple[str, ...] = static()
    _snapshots: Numbers
    _sign: Numbers

    def merged(self) -> "Front":
        """Join the fronts of all runs.

        Returns:
            One front of the points that no run has beaten, with only the rows that count.
        """
        self._of_one_problem("merged()")
        runs = self if np.ndim(self.count) else each_array(self, lambda leaf: leaf[None])
        scores, values = np.asarray(runs._score), runs._signed()
        run, row = np.nonzero(runs._counts() & (scores == scores.min())[:, None])
        kept = np.flatnonzero(indicators.nondominated(values[run, row]))
        kept = kept[np.argsort(values[run, row][kept, 0], kind="stable")]
        points = {
            name: each_array(getattr(runs, name), lambda a: a[run[kept], row[kept]])
            for name in _PER_POINT
        }
        snapshots = np.concatenate(np.asarray(runs._snapshots), axis=1)
        return each_array(runs, lambda leaf: leaf[run[0]]).replace(
            **points,
            count=np.int32(len(kept)),
            nfev=np.sum(runs.nfev),
            failures=np.sum(runs.failures),
            history=runs._sign[0] * snapshots.min(axis=1),
            history_nfev=np.sum(runs.history_nfev, axis=0),
            paths={},
            _snapshots=snapshots,
        )

    def pick(self, weights: ArrayLike | dict[str, float] | None = None) -> Result:
        """Return one point of the merged front.

        Args:
            weights: How much each objective matters, in order or by name. The point's largest
                weighted shortfall from the best values is the least, with every objective scaled to
                its range on the front. None picks the knee, whose shortfalls have the least sum.

        Returns:
            A `Result` whose `x` is that point, and whose `fun` has its value of each objective.
        """
        front = self.merged()
        shortfalls = indicators.scaled(np.nan_to_num(front._signed()))
        if weights is None:
            # On a straight or concave front no point stands out, so the most balanced one is taken.
            sums, worst = shortfalls.sum(axis=1), shortfalls.max(axis=1)
            costs = sums + 1e-3 * worst if worst[np.argmin(sums)] < 0.9 else worst
        else:
            shares = front._weights(weights)[None]
            costs = (shares * shortfalls).max(axis=1) + 1e-6 * shortfalls.sum(axis=1)
        row, own = int(np.argmin(costs)), ("count", "names", "_snapshots", "_sign", "_seconds")
        point = {name: each_array(getattr(front, name), lambda a: a[row]) for name in _PER_POINT}
        return Result(**{k: v for k, v in front.__getstate__().items() if k not in own} | point)

    def hypervolume(self, reference: ArrayLike | None = None) -> np.ndarray:
        """Return the volume that each run's front dominates; 0 for one that is not feasible.

        Args:
            reference: A value for each objective that is worse than all of interest. None lies a
                tenth of the merged front's range beyond its worst values.

        Returns:
            A number for each run. More is better.
        """
        feasible = (np.asarray(self._score) == 0)[..., None, None]
        return indicators.hypervolume(
            np.where(feasible, self._signed(), np.inf), self._reference(reference)
        )

    def hypervolume_history(self, reference: ArrayLike | None = None) -> np.ndarray:
        """Measure how the hypervolume of each run's population grew.

        Args:
            reference: As in `hypervolume`.

        Returns:
            For each run, the hypervolume after each number of evaluations in `history_nfev`.
        """
        return indicators.hypervolume(np.asarray(self._snapshots), self._reference(reference))

    def best(self) -> "Front":
        """Find the run with the largest hypervolume. Feasible runs come first.

        Returns:
            Its front, without the leading axis of runs.
        """
        if "run" not in self.axes:
            return self
        self._of_one_problem("best()")
        run = np.lexsort((-self.hypervolume(), np.asarray(self._score)))[0]
        return self[run]

    def to_frame(self) -> "DataFrame":
        """Make a table of the fronts.

        Returns:
            A pandas frame with a row for each point that counts: its run, values and variables.
                An objective named like another column, such as `run`, becomes `fun.run`.
        """
        import pandas as pd

        marked, lead = self._counts(), np.ndim(self.count) + 1
        places = self._places().items() if lead > 1 else ()
        table = {name: np.repeat(place, np.ravel(self.count)) for name, place in places}
        violation = np.broadcast_to(np.asarray(self.violation)[..., None], marked.shape)[marked]
        last = {"violation": violation} if violation.any() else {}
        for name, values in zip(self.names, np.asarray(self.fun)[marked].T, strict=True):
            table[frames.unused(name, "fun", table | last)] = values
        table |= last
        columns = frames.columns_of(frames.variables_of(self.x, self.on_bound, lead), table)
        return pd.DataFrame(table | {k: np.asarray(v)[marked] for k, v in columns.items()})

    def plot(self, kind: str | None = None, *, against: str = "evaluations") -> "Figure":
        """Plot the fronts, or how the runs came to them.

        Args:
            kind: "scatter", which for more than two objectives is one of each pair; "parallel"
                coordinates; or, for two, the "attainment" curves of the best, median and worst
                run. None is "scatter" up to four objectives, and "parallel" above. "hypervolume"
                or a recorded path, such as "diversity", is drawn as a curve.
            against: For a curve, "evaluations" or "seconds".

        Returns:
            A Matplotlib figure, which a notebook shows. In a script, call its `savefig` or `show`.
        """
        from jaxgde.results import front_plots, plots

        self._of_one_problem("plot()")
        kind = kind or ("scatter" if len(self.names) <= 4 else "parallel")
        checks.one_of("kind", kind, [*front_plots.KINDS, "hypervolume", "diversity", *self.paths])
        if kind not in front_plots.KINDS:
            return plots.plot(self, kind, against=against)
        values, marked = np.asarray(self.fun, float), self._counts()
        runs = (
            [a[b] for a, b in zip(values, marked, strict=True)]
            if values.ndim > 2
            else [values[marked]]
        )
        return front_plots.KINDS[kind](
            runs, np.asarray(self.merged().fun, float), self.names, self._signs()
        )

    __repr__ = Runs.__repr__  # in place of the one that a dataclass would get

    def _summary(self) -> str:
        (_, count), *limits = self._facts()
        ranges = ", ".join(f"{name} {span}" for name, span in limits)
        runs = f"{np.size(self.count)} runs, merged: " if np.ndim(self.count) else ""
        return f"{runs}{count} points; {ranges}; {self.merged()._ending()}"

    def _facts(self) -> list[tuple[str, str]]:
        front = self.merged()
        limits = zip(self.names, np.min(front.fun, axis=0), np.max(front.fun, axis=0), strict=True)
        rows = [(name, f"{low:.4g} to {high:.4g}") for name, low, high in limits]
        return [("points, merged" if np.ndim(self.count) else "points", str(front.count)), *rows]

    def _signs(self) -> np.ndarray:
        return np.reshape(self._sign, (-1, len(self.names)))[0]

    def _signed(self) -> np.ndarray:
        return np.asarray(self.fun, float) * np.asarray(self._sign)[..., None, :]

    def _counts(self) -> np.ndarray:
        return np.arange(np.shape(self.fun)[-2]) < np.asarray(self.count)[..., None]

    def _reference(self, given: ArrayLike | None) -> np.ndarray:
        if given is None:
            return indicators.beyond(self.merged()._signed())
        if np.shape(given) != (len(self.names),):
            raise ValueError(
                f"reference={given!r}: give one number for each of {', '.join(self.names)}."
            )
        checks.within("reference", given)
        return np.asarray(given, float) * self._signs()

    def _weights(self, given: ArrayLike | dict[str, float]) -> np.ndarray:
        for name in given if isinstance(given, dict) else ():
            checks.one_of("objective", name, self.names)
        listed = [given.get(name, 0) for name in self.names] if isinstance(given, dict) else given
        checks.within("weights", listed, 0)
        if np.shape(listed) != (len(self.names),) or not np.any(listed):
            raise ValueError(
                f"weights={given!r}: give one for each of {', '.join(self.names)}, not all 0."
            )
        return np.asarray(listed, float) / np.sum(listed)
