"""Objectives that JAX cannot trace."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from operator import itemgetter
from typing import Any, ClassVar, cast

import jax
import numpy as np

from jaxgde.core import checks, cut_short
from jaxgde.core.space.layout import Layout, is_numeric
from jaxgde.core.tree import static
from jaxgde.core.types import PyTree
from jaxgde.objectives.errors import AUX_ADVICE, ShapeError, pair
from jaxgde.objectives.function import Function
from jaxgde.objectives.host_calls import Calls
from jaxgde.objectives.session import Desk, spare_desk
from jaxgde.runtime import devices
from jaxgde.runtime.workers.backends import is_executor, width_of
from jaxgde.runtime.workers.tasks import Failure


@dataclasses.dataclass(frozen=True, eq=False)
class HostObjective:
    """Wraps a function that JAX cannot trace, such as NumPy code or an external program.

    Use it as the objective or as a constraint function. It is called from Python between the
    algorithm's steps. All runs step together, so a vectorised function gets the points of every
    run in one call, and workers share them all.

    Attributes:
        fn: The function, called as `fn(x, *args)` with NumPy values.
        vectorized: Whether `fn` takes one point per row and returns one result per row.
        workers: How many processes share the evaluations; -1 for one per core. It may also be a
            `concurrent.futures.Executor`, a Dask client, or a function like `map`.
        on_error: What to do if `fn` fails on a point: "raise" the error, or rank the point "worst".
        timeout: The seconds after which a call is killed and counts as failed. With a timeout, `fn`
            runs in another process even if there is only one worker.
        remember: Whether a search evaluates each point only once, and keeps them all as
            `result.evaluated`. A repeat then costs nothing of `max_evals`.

    Examples:
        >>> import math
        >>> import jaxgde
        >>> distance = jaxgde.HostObjective(lambda x: math.dist(x, [1, 2, 3]))
        >>> result = jaxgde.minimize(distance, [(-5, 5)] * 3, generations=100)
        >>> result.x.round(1).tolist()
        [1.0, 2.0, 3.0]
    """

    fn: Callable[..., Any]
    vectorized: bool = False
    workers: int | Executor | Callable[..., Any] = 1
    on_error: str = dataclasses.field(default="raise", kw_only=True)
    timeout: float | None = dataclasses.field(default=None, kw_only=True)
    remember: bool = dataclasses.field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.fn):
            raise TypeError(f"fn={self.fn!r}: give a function of one point.")
        foreign = callable(self.workers) or is_executor(self.workers)
        if not foreign and self.workers != -1:
            checks.whole("workers", self.workers, 1, 4096)
        checks.one_of("on_error", self.on_error, ["raise", "worst"])
        checks.flag("remember", self.remember)
        if self.timeout is not None:
            checks.within("timeout", self.timeout, 1e-3)
            if foreign:
                raise ValueError(
                    f"timeout={self.timeout} cannot stop a call in workers={self.workers!r}. Give "
                    "a number of workers, or put the time limit in the function."
                )

    def __call__(self, x: PyTree, *args: object) -> Any:
        """Evaluate the function at one point, even if it is vectorised.

        Args:
            x: The point.
            *args: Further arguments of `fn`.

        Returns:
            The function's result there.
        """
        layout = Layout.of(x)
        if layout.others or isinstance(x, dict):  # values, which flattening would make floats
            if not self.vectorized:
                return self.fn(x, *args)
            return self.fn(jax.tree.map(lambda leaf: np.asarray([leaf]), x), *args)[0]
        return self.evaluate(np.asarray(layout.ravel("x", x))[None], layout, args)[0]

    @property
    def in_process(self) -> bool:
        """Whether the function is called directly, and not by workers."""
        alone = self.workers == 1 or (self.workers == -1 and devices.cores() == 1)
        return alone and self.timeout is None

    @property
    def processes(self) -> int:
        """How many calls it makes at once."""
        return 1 if self.in_process else width_of(self.workers)

    def evaluate(
        self,
        points: np.ndarray,
        layout: Layout,
        args: Sequence[object],
        keys: np.ndarray | None = None,
        has_aux: bool = False,
        desk: Desk | None = None,
    ) -> np.ndarray:
        """Evaluate the function at many points. A search calls this at each step.

        An exception that it raises carries the results so far, and which rows have one.

        Args:
            points: Flattened points, one per row.
            layout: The map from a row to the structure that `fn` takes, such as `Box.layout`.
            args: Further arguments of `fn`.
            keys: For a noisy function, a random key for each point.
            has_aux: Whether `fn` returns `(value, aux)`. Only the value is kept.
            desk: The workers and records of the search that is under way, if there is one.

        Returns:
            A result for each row. With `on_error="worst"`, it is NaN where `fn` failed.
        """
        with contextlib.nullcontext(desk) if desk else spare_desk(self) as desk:
            journal, done = desk.session.journal, np.zeros(len(points), bool)
            parts, found, own = list[np.ndarray](), list[Any](), np.arange(len(points))
            inputs = journal.inputs(points, keys) if journal else points
            originals = journal.originals(inputs) if journal else own
            try:
                for row, stored in journal.recall(desk.number, inputs) if journal else ():
                    done[row] = True
                    parts.append(np.array([row]))
                    found.append(stored[None] if stored.size else None)
                calls = Calls(self, desk, points, keys, layout, args)
                with contextlib.closing(
                    calls.answers(np.flatnonzero(~done & (originals == own)))
                ) as answers:
                    for part, result, seconds in answers:
                        values = self._values(result, len(part), has_aux)
                        if journal and values is not None:
                            values = values.reshape(len(part), -1)
                        found.append(values)
                        parts.append(part)
                        if journal:
                            kept = np.empty((1, 0)) if values is None else values
                            journal.add(desk.number, inputs[part], kept, seconds)
            except BaseException as error:
                done[np.concatenate([np.empty(0, int), *parts])] = True
                with contextlib.suppress(ShapeError):
                    table = _table(len(points), parts, found)
                    cut_short.attach(error, (table[originals], done[originals]))
                raise
        return _table(len(points), parts, found)[originals]

    def aux(
        self,
        points: np.ndarray,
        layout: Layout,
        args: Sequence[object],
        keys: np.ndarray | None,
        desk: Desk | None = None,
    ) -> PyTree:
        """Evaluate a function that returns `(value, aux)` at many points, and keep the `aux`.

        Args:
            points: Flattened points, one per row.
            layout: The map from a row to the structure that `fn` takes, such as `Box.layout`.
            args: Further arguments of `fn`.
            keys: For a noisy function, a random key for each point; otherwise None.
            desk: The workers and records of the search that is under way, if there is one.

        Returns:
            The points' `aux`, stacked along a first axis.
        """
        found: list[PyTree] = [None] * len(points)
        with contextlib.nullcontext(desk) if desk else spare_desk(self) as desk:
            calls = Calls(self, desk, points, keys, layout, args)
            for part, result, _ in calls.answers(np.arange(len(points))):
                aux = None if isinstance(result, Failure) else pair(result)[1]
                for k, row in enumerate(part):
                    found[row] = jax.tree.map(itemgetter(k), aux) if self.vectorized else aux
        if len(set(map(jax.tree.structure, found))) > 1:
            return np.fromiter(found, object)
        return jax.tree.map(_column, *found)

    def _values(self, result: Any, rows: int, has_aux: bool) -> np.ndarray | None:
        """Check what one call returned, and give it a row for each point; None for a failure."""
        if isinstance(result, Failure):
            return None
        if (result := pair(result)[0] if has_aux else result) is None:
            raise TypeError("The function returned None. Make it return a number.")
        try:
            values = np.array(result if self.vectorized else [result], float)
        except (TypeError, ValueError):
            raise ShapeError(
                f"The function returned {result!r:.200}. Return one number; {AUX_ADVICE}."
            ) from None
        if values.shape[:1] != (rows,):
            raise ShapeError(
                f"The vectorized function got {rows} points, one per row, and returned "
                f"shape {values.shape}. Return one result per row."
            )
        return values


class HostFunction(Function):
    """A `HostObjective` with its arguments, which it gets as they were given."""

    # If the user named no dtype, host code gets float64, and runs in this 64-bit mode of JAX.
    mode: bool | None = static(default=None)
    desk: Desk | None = static(default=None)  # while a search from Python is under way
    on_host: ClassVar[bool] = True

    @property
    def callable(self) -> HostObjective:
        """The user's function."""
        return cast(HostObjective, self.fun)

    def values(self, points: np.ndarray, keys: np.ndarray | None = None) -> np.ndarray:
        """Evaluate rows of points."""
        with self._in_python(points) as given:
            rest = self.args, keys, self.has_aux, self.desk
            return self.callable.evaluate(given, self.layout, *rest).astype(points.dtype)

    def aux(self, points: np.ndarray, keys: np.ndarray | None) -> PyTree:
        """Return the second results at rows of points."""
        with self._in_python(points) as given:
            return self.callable.aux(given, self.layout, self.args, keys, self.desk)

    def width(self) -> float:
        """Return how many points it evaluates in the time of one."""
        if self.callable.vectorized:
            return math.inf
        return self.desk.dispatcher.width() if self.desk and self.desk.dispatcher else 1

    @contextlib.contextmanager
    def _in_python(self, points: np.ndarray) -> Iterator[np.ndarray]:
        mode = contextlib.nullcontext() if self.mode is None else jax.enable_x64(self.mode)
        with np.errstate(over="ignore"), mode:
            yield points.astype(float) if self.mode is not None else points


def _table(count: int, parts: list[np.ndarray], found: list[np.ndarray | None]) -> np.ndarray:
    """Put each call's values in its rows, and NaN in the others."""
    good = [pair for pair in zip(parts, found, strict=False) if pair[1] is not None]
    if not good:
        return np.full(count, np.nan)
    rows, values = zip(*good, strict=True)
    if len(shapes := {each.shape[1:] for each in values}) > 1:
        raise ShapeError(
            f"The function returned the shapes {sorted(shapes)}. Return always the same."
        )
    table = np.full((count, *shapes.pop()), np.nan)
    table[np.concatenate(rows)] = np.concatenate(values)
    return table


def _column(*leaves: Any) -> np.ndarray:
    if all(map(is_numeric, leaves)) and len(set(map(np.shape, leaves))) == 1:
        return np.stack(leaves)
    return np.fromiter(leaves, object)
