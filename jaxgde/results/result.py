"""What a search with one objective returns."""

import operator
from typing import TYPE_CHECKING, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxgde.core.outcome import Status
from jaxgde.core.tree import is_traced
from jaxgde.core.types import Numbers
from jaxgde.results import frames
from jaxgde.results.curves import Curve
from jaxgde.results.optima import Landscape, Optima
from jaxgde.results.runs import Runs, each_array, timed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

_MOST_LISTED = 12


class _OrFront(type):
    """Programs of earlier releases tell any search's result by `isinstance(result, Result)`."""

    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, Runs) if cls is Result else super().__instancecheck__(instance)


class Result(Runs, metaclass=_OrFront):
    """The outcome of a search. With `runs=`, every field has one row per run.

    `result[3]` is then the result of run 3, and `result[result.success]` that of the runs that
    succeeded. `len` counts the runs, and a loop goes through them.

    With `Each`, an axis of problems comes before that of runs, as `axes` tells. `result[3]` is
    then the result of problem 3, and `result[3, 0]` that of its first run.

    Attributes:
        x: The best point, in the shape of the bounds.
        fun: The objective at `x`; with `noisy=True`, the mean of fresh evaluations there.
        nfev: The number of evaluations.
        nit: The number of generations after the first population.
        success: Whether `x` is feasible with a finite value and, if a `target` or `tol` was
            given, one of them was met.
        status: A `Status` code.
        violation: The summed violation of the constraints at `x`.
        history: The best value so far, at up to 512 evenly spaced evaluation counts.
        history_nfev: Those counts.
        paths: Adapted parameters such as F and CR, by name, at the same counts. With
            `diversity=True`, "diversity" is among them.
        population: The last members, best first, in a form that `x0` takes. A population that
            has shrunk repeats its worst member. Very many runs keep fewer rows each.
        population_fun: Their values; infinitely bad where they are infeasible.
        metric_history: If the `Problem` has a `metric`, its values at the best point so far, at 24
            points of the run. `metric` is the last of them.
        metric_nfev: The evaluations at those points.
        aux: With `has_aux=True`, the objective's second result at `x`.
        on_bound: Flags in the shape of `x`, for the variables that lie on one of their bounds.
        failures: The evaluations that failed under `on_error="worst"`.

    Examples:
        >>> import jaxgde
        >>> result = jaxgde.minimize(jaxgde.problems.get("sphere", 3), runs=4, generations=50)
        >>> len(result), result[0].x.shape
        (4, (3,))
        >>> list(result.to_frame())
        ['run', 'fun', 'nfev', 'nit', 'success', 'status', 'x[0]', 'x[1]', 'x[2]']
    """

    _landscape: ClassVar[Landscape | None] = None  # set on a result of several runs, but no field

    @property
    def metric(self) -> Numbers | None:
        """The problem's metric at `x`, if it has one."""
        return None if self.metric_history is None else self.metric_history[..., -1]

    def best(self) -> Self:
        """Find the best run, of each problem if there are several. Feasible runs come first.

        Returns:
            Its result, without the axis of runs.
        """
        if "run" not in self.axes:
            return self
        xp = jnp if is_traced(self) else np
        index = *np.indices(np.shape(self._score)[:-1]), xp.argmin(self._score, axis=-1)
        best = each_array(self, operator.itemgetter(index))
        best = best.replace(_problems=self._has_problems)
        return best if self._seconds is None else timed(best, self._seconds[index])

    def optima(self) -> Optima:
        """Group the runs of one problem by the optimum in which they ended.

        Two runs share an optimum if no hill lies on the line between their points. The function is
        evaluated at 16 points of each such line, outside the budget. Runs that found no feasible
        point are left out.

        Returns:
            The distinct optima, best first.
        """
        self._of_one_problem("optima()")
        if self._landscape is None:
            raise ValueError(
                "optima() evaluates the function, which this result does not hold. Call it on what "
                "minimize or solve returned for a search with runs= and without noise, before the "
                "result is saved or passed through JAX."
            )
        return Optima.of(self, self._landscape)

    def _with_picked(self, found: Self, picked: np.ndarray) -> Self:
        if self._landscape is not None and np.ndim(picked):
            object.__setattr__(found, "_landscape", self._landscape.of_runs(picked))
        return found

    def plot(
        self,
        kind: str | None = None,
        *,
        optimum: float | None = None,
        against: str = "evaluations",
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Plot the median over the runs against the evaluations, with a band between the quartiles.

        Of several problems, the first twelve are drawn, each with a curve of its own.

        Args:
            kind: "fun" for the best value so far, "metric", "paths" for a panel for each adapted
                parameter, or the name of one, such as "F" or "diversity". None is the first two.
            optimum: The best possible value. If it is given, the distance from it is drawn.
            against: "evaluations" or "seconds".
            ax: Matplotlib axes to draw in, in place of a new figure.

        Returns:
            A Matplotlib figure, which a notebook shows. In a script, call its `savefig` or `show`.
        """
        from jaxgde.results.plots import plot

        return plot(self, kind, optimum=optimum, against=against, ax=ax)

    def to_frame(self) -> "DataFrame":
        """Make a table of the runs.

        Returns:
            A pandas frame with a row for each run: any `problem`, `run`, `fun`, `nfev`, `nit`,
                `success`, `status`, any `metric` and `violation`, and a column for each variable
                under its own name, such as `rate` or `x[2]`. More than 1,000 variables are left out.
        """
        import pandas as pd

        table = {name: np.ravel(places) for name, places in self._places().items()}
        table |= {name: np.ravel(getattr(self, name)) for name in ("fun", "nfev", "nit", "success")}
        table["status"] = np.array([Status(code).name.lower() for code in np.ravel(self.status)])
        if np.ndim(self.fun) > np.ndim(self.status):  # a point that was picked from a front
            table["fun"] = np.fromiter([np.asarray(self.fun)], object)
        if self.metric is not None:
            table["metric"] = np.ravel(self.metric)
        if np.any(self.violation):
            table["violation"] = np.ravel(self.violation)
        columns = frames.columns_of(self._variables(), table).items()
        if np.ndim(self.status):
            return pd.DataFrame(table | {name: np.ravel(each) for name, each in columns})  # type: ignore[call-overload]
        plain = {k: v.item() if getattr(v, "shape", None) == () else v for k, v in columns}  # type: ignore[attr-defined]
        return pd.DataFrame(table | {name: [each] for name, each in plain.items()})

    __repr__ = Runs.__repr__  # in place of the one that a dataclass would get

    def _curves(self) -> dict[str, Curve]:
        curves = {"fun": self._curve(self.history, "best value")}
        if self.metric_history is not None:
            curves["metric"] = self._curve(self.metric_history, "metric", self.metric_nfev)
        return super()._curves() | {kind: self._feasible(each) for kind, each in curves.items()}

    def _feasible(self, curve: Curve) -> Curve:
        """Make a curve infinitely bad for as long as its run was infeasible."""
        since = 0 if self._feasible_from is None else self._feasible_from
        if self._feasible_from is not None:  # a polish may have found the first feasible point
            since = np.where(since > 0, since, np.minimum(self.nfev, self.history_nfev[..., -1]))
        since = np.where(self.violation > 0, np.inf, since).reshape(-1, 1)
        maximised = curve.name != "metric" and np.any(
            np.sign(self._score) * self.fun < 0, where=self.violation == 0
        )
        values = np.where(
            before := curve.nfev < since, -np.inf if maximised else np.inf, curve.values
        )
        return curve._replace(values=values, infeasible=bool(before.any()))

    def _variables(self) -> list[frames.Variable]:
        return frames.variables_of(self.x, self.on_bound, np.ndim(self.status))

    def _summary(self) -> str:
        best = self.best()
        point = frames.point_text(best.x, best._variables())
        fields = f"fun={frames.shown(best.fun)}, x={point}, nfev={best.nfev}"
        fields += "" if best.metric is None else f", metric={frames.shown(best.metric)}"
        fields += f", failures={best.failures}" if best.failures else ""
        if count := sum(map(np.count_nonzero, jax.tree.leaves(best.on_bound))):
            fields += f", {count} on a bound"
        fields += f", {best._ending()}"
        if np.ndim(self.status) == 0:
            return fields
        return f"{np.size(self.fun)} runs, median fun={np.median(self.fun):.6g}; best: {fields}"

    def _facts(self) -> list[tuple[str, str]]:
        best, several = self.best(), np.ndim(self.status) > 0
        rows = [("best value" if several else "value", frames.shown(best.fun))]
        if several:
            low, high = np.quantile(np.asarray(self.fun), [0.25, 0.75], method="nearest")
            rows.append(
                ("median", f"{np.median(self.fun):.6g} (quartiles {low:.6g} and {high:.6g})")
            )
            rows.append(("successes", self._successes()))
        if best.metric is not None:
            rows.append(("metric of the best" if several else "metric", frames.shown(best.metric)))
        if best.violation:
            rows.append(("violation", frames.shown(best.violation)))
        variables, prefix = best._variables(), "best " * several
        rows += [
            (prefix + each.name, frames.shown(each.value)) for each in variables[:_MOST_LISTED]
        ]
        if rest := frames.count_of(variables[_MOST_LISTED:]):
            rows.append(("...", f"{rest:,} more variables"))
        if count := sum(map(np.count_nonzero, jax.tree.leaves(best.on_bound))):
            rows.append(("variables on a bound", str(count)))
        return rows
