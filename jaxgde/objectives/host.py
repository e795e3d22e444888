"""Objectives that JAX cannot trace."""

import contextlib
import dataclasses
import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, ClassVar, cast

import jax
import numpy as np

from jaxgde.core import checks
from jaxgde.core.space.layout import Layout, is_numeric
from jaxgde.core.tree import static
from jaxgde.core.types import PyTree
from jaxgde.objectives import workers
from jaxgde.objectives.errors import AUX_ADVICE, ShapeError, pair
from jaxgde.objectives.function import Function
from jaxgde.objectives.workers import Call, Failure
from jaxgde.runtime import devices


@dataclasses.dataclass(frozen=True, eq=False)
class HostObjective:
    """Wraps a NumPy, SciPy or external function, to be called from Python between steps.

    It can stand for the objective or for a constraint function. All runs step together, so one
    call of a vectorised function, or one round of the workers, gets the points of them all.

    Attributes:
        fn: `fn(x, *args)`, called with NumPy arrays.
        vectorized: Whether `fn` takes one point per row and returns one result per row.
        workers: How many processes share a generation; -1 for every core. Or a
            `concurrent.futures.Executor`, a Dask client, or a function like `map`.
        on_error: "raise", or "worst" to rank a point last if `fn` fails on it.
        timeout: The seconds after which a call is killed, and fails. It then runs in a worker
            process, even with one worker.
    """

    fn: Callable[..., Any]
    vectorized: bool = False
    workers: int | Executor | Callable[..., Any] = 1
    on_error: str = dataclasses.field(default="raise", kw_only=True)
    timeout: float | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"fn={self.fn!r}: give a function of one point.")
        foreign = callable(self.workers) or workers.is_executor(self.workers)
        if not foreign and self.workers != -1:
            checks.whole("workers", self.workers, 1)
        checks.one_of("on_error", self.on_error, ["raise", "worst"])
        if self.timeout is not None:
            checks.within("timeout", self.timeout, 1e-3)
            if foreign:
                raise ValueError(
                    f"timeout={self.timeout} cannot stop a call in workers={self.workers!r}. Give "
                    "a number of workers, or put the time limit in the function."
                )

    def __call__(self, x: PyTree, *args: object) -> Any:
        """Return the result at one point."""
        layout = Layout.of(x)
        if layout.others or isinstance(x, dict):  # values, which flattening would make floats
            if not self.vectorized:
                return self.fn(x, *args)
            return self.fn(jax.tree.map(lambda leaf: np.asarray([leaf]), x), *args)[0]
        return self.evaluate(np.asarray(layout.ravel("x", x))[None], layout, args)[0]

    def evaluate(
        self,
        points: np.ndarray,
        layout: Layout,
        args: Sequence[object],
        keys: np.ndarray | None = None,
        has_aux: bool = False,
    ) -> np.ndarray:
        """Return one result for each row of flat points; NaN for a failure under `on_error="worst"`."""
        parts, results = self._results(points, layout, args, keys)
        failed = [isinstance(result, Failure) for result in results]
        if has_aux:
            results = [r if bad else pair(r)[0] for r, bad in zip(results, failed, strict=True)]
        if any(result is None for result in results):
            raise TypeError("The function returned None. Make it return a number.")
        good = [result for result, bad in zip(results, failed, strict=True) if not bad]
        if self.vectorized:
            sizes = [len(part) for part, bad in zip(parts, failed, strict=True) if not bad]
            values = _joined(good, sizes)
        else:
            values = _stacked(good)
        if not any(failed):
            return values
        filled = np.full((len(points), *values.shape[1:]), np.nan)
        filled[~np.repeat(failed, list(map(len, parts)))] = values
        return filled

    def aux(
        self, points: np.ndarray, layout: Layout, args: Sequence[object], keys: np.ndarray | None
    ) -> PyTree:
        """Return the second results at some points, stacked."""
        parts, results = self._results(points, layout, args, keys)
        found: list[PyTree] = []
        for part, result in zip(parts, results, strict=True):
            aux = None if isinstance(result, Failure) else pair(result)[1]
            if self.vectorized:
                found += [jax.tree.map(lambda a, k=k: a[k], aux) for k in range(len(part))]
            else:
                found.append(aux)
        if len(set(map(jax.tree.structure, found))) > 1:
            return np.fromiter(found, object)
        return jax.tree.map(_column, *found)

    def _results(
        self, points: np.ndarray, layout: Layout, args: Sequence[object], keys: np.ndarray | None
    ) -> tuple[list[np.ndarray], list[Any]]:
        """Return the rows of each call, and what it returned."""

        def calls(parts: list[np.ndarray]) -> list[Any]:
            # Indexing by an array copies, and the function may write to its argument.
            rows = [p if self.vectorized else p.reshape(()) for p in parts]
            rest = [() if keys is None else (keys[each],) for each in rows]
            inputs = [(layout.unravel(points[r]), *k) for r, k in zip(rows, rest, strict=True)]
            return self._map(workers.WithArgs(self.fn, args), inputs)

        numbers = np.arange(len(points))
        shares = min(self._width, len(points)) if self.vectorized else len(points)
        parts = list(numbers[:, None]) if shares == len(points) else np.array_split(numbers, shares)
        results = calls(parts)
        for place in reversed(range(len(parts))):
            if isinstance(failure := results[place], Failure):
                if len(parts[place]) > 1:  # find out which rows it was
                    singles = list(parts[place][:, None])
                    parts[place : place + 1], results[place : place + 1] = singles, calls(singles)
                if not vars(self).get("_told"):
                    vars(self)["_told"] = True
                    message = "A point counts as the worst, since the function failed: %s"
                    logging.getLogger("jaxgde").warning(message, failure.reason)
        return parts, results

    @property
    def _width(self) -> int:
        if workers.is_executor(self.workers):
            return workers.width(self.workers) or devices.cores()
        if callable(self.workers):
            return 1
        return devices.cores() if self.workers == -1 else cast(int, self.workers)

    def _map(self, call: Call, inputs: Sequence[object]) -> list[Any]:
        carry_on = self.on_error == "worst"
        call = workers.Catching(call) if carry_on else call
        if workers.is_executor(self.workers):
            return workers.through(self.workers, call, inputs)
        if callable(self.workers):
            return list(self.workers(call, inputs))
        if self.timeout is not None or (carry_on and self._width > 1):
            return workers.guarded(self._width, call, inputs, self.timeout, carry_on)
        if self._width > 1:
            return workers.pooled(self._width, call, inputs)
        return [call(each) for each in inputs]


class HostFunction(Function):
    """A `HostObjective` with its arguments, which it gets as they were given."""

    # If the user named no dtype, host code gets float64, and runs in this 64-bit mode of JAX.
    mode: bool | None = static(default=None)
    on_host: ClassVar[bool] = True

    @property
    def callable(self) -> HostObjective:
        """The user's function."""
        return cast(HostObjective, self.fun)

    def values(self, points: np.ndarray, keys: np.ndarray | None = None) -> np.ndarray:
        """Evaluate rows of points."""
        more = (keys, self.has_aux) if self.keyed or self.has_aux else ()
        with self._in_python(points) as given:
            return self.callable.evaluate(given, self.layout, self.args, *more).astype(points.dtype)

    def aux(self, points: np.ndarray, keys: np.ndarray | None) -> PyTree:
        """Return the second results at rows of points."""
        with self._in_python(points) as given:
            return self.callable.aux(given, self.layout, self.args, keys)

    @contextlib.contextmanager
    def _in_python(self, points: np.ndarray) -> Iterator[np.ndarray]:
        mode = contextlib.nullcontext() if self.mode is None else jax.enable_x64(self.mode)
        with np.errstate(over="ignore"), mode:
            yield points.astype(float) if self.mode is not None else points


def _stacked(results: list[Any]) -> np.ndarray:
    try:
        return np.asarray(results, float)
    except (TypeError, ValueError):
        raise ShapeError(
            f"The function returned {results[0]!r:.200}. Return one number; {AUX_ADVICE}."
        ) from None


def _joined(results: list[Any], sizes: list[int]) -> np.ndarray:
    for result, size in zip(results, sizes, strict=True):
        if np.shape(result)[:1] != (size,):
            raise ShapeError(
                f"The vectorized function got {size} points, one per row, and returned "
                f"shape {np.shape(result)}. Return one result per row."
            )
    return np.concatenate(results, dtype=float) if results else np.empty(0)


def _column(*leaves: Any) -> np.ndarray:
    if all(map(is_numeric, leaves)) and len(set(map(np.shape, leaves))) == 1:
        return np.stack(leaves)
    return np.fromiter(leaves, object)
