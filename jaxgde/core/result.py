"""What a search returns."""

import enum

import jax
import jax.numpy as jnp
import numpy as np

from jaxgde.core.tree import Node, is_traced
from jaxgde.core.types import Numbers, PyTree


class Status(enum.IntEnum):
    """Why a run stopped."""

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
        paths: Adapted parameters such as F and CR, by name, at the same counts.
        population: The last members, best first, in a form that `x0` takes. A population that
            has shrunk repeats its worst member. Very many runs keep fewer rows each.
        population_fun: Their values; infinitely bad where they are infeasible.
        aux: With `has_aux=True`, the objective's second result at `x`.
        on_bound: Flags in the shape of `x`, for the variables that lie on one of their bounds.
        failures: The evaluations that failed under `on_error="worst"`.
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

    def best(self) -> "Result":
        """Return the best run. Feasible runs come first."""
        if np.ndim(self._score) == 0:
            return self
        xp = jnp if is_traced(self) else np
        index = xp.unravel_index(xp.argmin(self._score), np.shape(self._score))
        return jax.tree.map(lambda leaf: leaf[index] if hasattr(leaf, "shape") else leaf, self)

    def __repr__(self) -> str:
        if is_traced(self) or not hasattr(self.fun, "shape"):
            return "Result(...)"
        best = self.best()
        value = f"{best.fun:.6g}" if np.ndim(best.fun) == 0 else best.fun
        fields = f"fun={value}, x={best.x}, nfev={best.nfev}, message={best.message!r}"
        fields += f", failures={best.failures}" if best.failures else ""
        if count := sum(map(np.count_nonzero, jax.tree.leaves(best.on_bound))):
            fields += f", {count} on a bound"
        if np.ndim(self._score) == 0:
            return f"Result({fields})"
        median = np.median(self.fun)
        return f"Result({np.size(self.fun)} runs, median fun={median:.6g}; best: {fields})"
