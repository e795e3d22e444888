"""What a search returns."""

import collections
import enum
import json
import operator
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxgde.core.tree import Node, is_traced
from jaxgde.core.types import Numbers, PyTree
from jaxgde.output import files, frames, pytrees

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame

#: Of the files that `Result.save` writes.
FORMAT_VERSION = 1
_MOST_LISTED = 12


class Status(enum.IntEnum):
    """Why a run stopped. `Result.message` says the same in words."""

    RUNNING = 0
    GENERATIONS = 1
    MAX_EVALS = 2
    TARGET = 3
    CONVERGED = 4
    CALLBACK = 5
    NO_FINITE_VALUE = 6
    INFEASIBLE = 7
    TIME = 8
    INTERRUPTED = 9
    MISMATCH = 10
    UNBOUNDED = 11
    NO_GRADIENT = 12


_MESSAGES = {
    Status.RUNNING: "The run has not finished.",
    Status.GENERATIONS: "All generations were run.",
    Status.MAX_EVALS: "Another generation would have exceeded max_evals.",
    Status.TARGET: "The target was reached.",
    Status.CONVERGED: "The population's values agree to within the tolerance.",
    Status.CALLBACK: "The callback stopped the run.",
    Status.NO_FINITE_VALUE: "The objective was never finite. Check it, and the bounds.",
    Status.INFEASIBLE: "No point met the constraints. Check them, or raise the budget.",
    Status.TIME: "The time ran out.",
    Status.INTERRUPTED: "The run was interrupted.",
    Status.MISMATCH: "The search saw another value at x than the objective gives when it is called.",
    Status.UNBOUNDED: "The objective falls without limit. Check it, or give bounds.",
    Status.NO_GRADIENT: (
        "The gradient was never finite, so no descent could move. Look for a square root or a norm "
        "at zero, or search without gradients."
    ),
}


class Result(Node):
    """The outcome of a search. With `runs=`, every field has one row per run.

    `result[3]` is then the result of run 3, and `result[result.success]` that of the runs that
    succeeded. `len` counts the runs, and a loop goes through them.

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
    _candidates: PyTree = None  # under noise, the points that will race, and a key for it

    @property
    def message(self) -> str | list[str]:
        """The status in words: a string, or a list with one per run."""
        return np.vectorize(_MESSAGES.get, otypes=[object])(np.asarray(self.status)).tolist()

    def best(self) -> Self:
        """Find the best run. Feasible runs come first.

        Returns:
            Its result, without the leading axis of runs.
        """
        if np.ndim(self._score) == 0:
            return self
        xp = jnp if is_traced(self) else np
        index = xp.unravel_index(xp.argmin(self._score), np.shape(self._score))
        return each_array(self, operator.itemgetter(index))

    def plot(
        self, kind: str | None = None, *, optimum: float | None = None, ax: "Axes | None" = None
    ) -> "Figure":
        """Plot the median over the runs against the evaluations, with a band between the quartiles.

        Args:
            kind: "fun" or None for the best value so far, "paths" for a panel for each adapted
                parameter, or the name of one, such as "F" or "diversity".
            optimum: The best possible value. If it is given, the distance from it is drawn.
            ax: Matplotlib axes to draw in, in place of a new figure.

        Returns:
            A Matplotlib figure, which a notebook shows. In a script, call its `savefig` or `show`.
        """
        from jaxgde.output.result_plots import plot

        return plot(self, kind, optimum=optimum, ax=ax)

    def to_frame(self) -> "DataFrame":
        """Make a table of the runs.

        Returns:
            A pandas frame with a row for each run: `run`, `fun`, `nfev`, `nit`, `success`, `status`,
                any `violation`, and a column for each variable under its own name, such as `rate` or
                `x[2]`. More than 1,000 variables are left out.
        """
        import pandas as pd

        table = {"run": np.arange(np.size(self.status))}
        table |= {name: np.ravel(getattr(self, name)) for name in ("fun", "nfev", "nit", "success")}
        table["status"] = np.array([Status(code).name.lower() for code in np.ravel(self.status)])
        if np.ndim(self.fun) > np.ndim(self.status):  # a point that was picked from a front
            table["fun"] = np.fromiter([np.asarray(self.fun)], object)
        if np.any(self.violation):
            table["violation"] = np.ravel(self.violation)
        columns = frames.columns_of(self._variables(), table).items()
        if np.ndim(self.status):
            return pd.DataFrame(table | {name: np.ravel(each) for name, each in columns})  # type: ignore[call-overload]
        plain = {k: v.item() if getattr(v, "shape", None) == () else v for k, v in columns}  # type: ignore[attr-defined]
        return pd.DataFrame(table | {name: [each] for name, each in plain.items()})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole result to a file that `jaxgde.load` reads. It holds no pickle.

        Args:
            path: The file, in NumPy's `.npz` format. Missing folders are made.
        """
        arrays: dict[str, np.ndarray] = {}
        fields = {name: pytrees.encode(value, arrays) for name, value in vars(self).items()}
        header = {"class": type(self).__name__, "fields": json.dumps(fields)}
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        files.save_arrays(Path(path), "result", FORMAT_VERSION, arrays | header)

    def __getitem__(self, runs: int | slice | ArrayLike) -> Self:
        if isinstance(runs, str):
            raise TypeError(f"result[{runs!r}]: an index picks runs. Write result.{runs}.")
        count = len(self)
        if not is_traced(runs):
            try:
                runs = np.arange(count)[runs]  # type: ignore[index]
            except IndexError:
                raise IndexError(
                    f"result[{runs!r:.60}]: there are {count} runs. Give numbers from 0 to "
                    f"{count - 1}, a slice, or a flag for each run."
                ) from None
        return each_array(self, operator.itemgetter(runs))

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
        return f"{name}({self._summary()})"

    def _repr_html_(self) -> str | None:
        if not self._is_readable():
            return None
        runs = f" of {np.size(self.status)} runs" if np.ndim(self.status) else ""
        rows = [*self._facts(), ("evaluations", _span(self.nfev))]
        if np.any(self.failures):
            rows.append(("failed evaluations", _span(self.failures)))
        for message, count in collections.Counter(np.ravel(self.message).tolist()).items():
            rows.append(
                (f"stopped ({count} of {np.size(self.status)})" if runs else "stopped", message)
            )
        return frames.html_table(type(self).__name__ + runs, rows)

    def _is_readable(self) -> bool:
        """JAX also makes results of tracers, shapes and other placeholders."""
        concrete = isinstance(self.status, np.ndarray | np.generic | jax.Array)
        return concrete and not is_traced(self) and np.size(self.status) > 0

    def _variables(self) -> list[frames.Variable]:
        return frames.variables_of(self.x, self.on_bound, np.ndim(self.status))

    def _summary(self) -> str:
        best = self.best()
        point = frames.point_text(best.x, best._variables())
        fields = f"fun={frames.shown(best.fun)}, x={point}, nfev={best.nfev}"
        fields += f", failures={best.failures}" if best.failures else ""
        if count := sum(map(np.count_nonzero, jax.tree.leaves(best.on_bound))):
            fields += f", {count} on a bound"
        fields += f", {best._ending()}"
        if np.ndim(self.status) == 0:
            return fields
        return f"{np.size(self.fun)} runs, median fun={np.median(self.fun):.6g}; best: {fields}"

    def _ending(self) -> str:
        """Say why a run stopped, and spell that out if it did not succeed."""
        status = f"status={Status(int(self.status)).name}"
        return status if self.success else f"{status}, message={self.message!r}"

    def _facts(self) -> list[tuple[str, str]]:
        best, several = self.best(), np.ndim(self.status) > 0
        rows = [("best value" if several else "value", frames.shown(best.fun))]
        if several:
            low, high = np.quantile(np.asarray(self.fun), [0.25, 0.75], method="nearest")
            rows.append(
                ("median", f"{np.median(self.fun):.6g} (quartiles {low:.6g} and {high:.6g})")
            )
            rows.append(("successes", f"{np.sum(self.success)} of {np.size(self.success)}"))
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


def each_array(tree: PyTree, change: Callable[[Numbers], object]) -> PyTree:
    """Change every array of a pytree. Its other leaves, such as a model's functions, stay."""
    return jax.tree.map(lambda leaf: change(leaf) if hasattr(leaf, "shape") else leaf, tree)


def _span(values: Numbers) -> str:
    ends = dict.fromkeys([int(np.min(values)), int(np.max(values))])
    return " to ".join(f"{end:,}" for end in ends) + " a run" * (np.ndim(values) > 0)
