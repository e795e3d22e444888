"""One round of calls of a host function: here or in workers, with what each returned."""

import contextlib
import dataclasses
import functools
import logging
import math
import time
from collections.abc import Generator, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxgde.core.cut_short import TimeIsUp
from jaxgde.core.space.layout import Layout
from jaxgde.objectives.session import Desk
from jaxgde.runtime.tracing.loaded import is_jax_array
from jaxgde.runtime.workers.dispatcher import Dispatcher
from jaxgde.runtime.workers.parcel import WithArgs
from jaxgde.runtime.workers.tasks import Failure

if TYPE_CHECKING:
    from jaxgde.objectives.host import HostObjective

#: The rows of one call, what it returned or a `Failure`, and its seconds.
Answer = tuple[np.ndarray, Any, float]


@dataclasses.dataclass(frozen=True)
class Calls:
    """A function with its arguments and the points at which it is wanted."""

    host: "HostObjective"
    desk: Desk
    points: np.ndarray
    keys: np.ndarray | None
    layout: Layout
    args: Sequence[object]

    def answers(self, rows: np.ndarray) -> Generator[Answer]:
        """Call the function on some rows. A `Failure` comes only for one row, under `on_error="worst"`."""
        if not len(rows):
            return
        shares = min(self.width(), len(rows)) if self.host.vectorized else len(rows)
        parts = list(rows[:, None]) if shares == len(rows) else np.array_split(rows, shares)
        while parts:
            again, count = list[np.ndarray](), 0
            with contextlib.closing(self._made(parts)) as made:
                for place, result, seconds in made:
                    count += 1
                    if isinstance(result, Failure):
                        self._tolerate(result)
                        if len(parts[place]) > 1:  # find out which rows it was
                            again += list(parts[place][:, None])
                            continue
                    yield parts[place], result, seconds
            if count < len(parts):
                raise TimeIsUp
            parts = again

    def width(self) -> int:
        """Return how many calls are made at once."""
        return 1 if self.host.in_process else self._dispatcher().width()

    def _made(self, parts: list[np.ndarray]) -> Generator[tuple[int, Any, float]]:
        session, first = self.desk.session, 0
        make = self._here if self.host.in_process else self._by_workers
        if session.deadline < math.inf and not session.measured:
            # However short the time, a result needs one point.
            yield from make(parts[: (first := self.width())], math.inf)
        for place, result, seconds in make(parts[first:], session.deadline):
            yield first + place, result, seconds

    def _here(self, parts: list[np.ndarray], deadline: float) -> Iterator[tuple[int, Any, float]]:
        fn, args, now = self.host.fn, self.args, time.time()
        for place, part in enumerate(parts):
            if (started := now) > deadline:
                return
            try:
                result = fn(*self._given(part), *args)
            except Exception as error:
                if self.host.on_error == "raise":
                    raise
                result = Failure(error)
            yield place, result, (now := time.time()) - started

    def _by_workers(
        self, parts: list[np.ndarray], deadline: float
    ) -> Iterator[tuple[int, Any, float]]:
        dispatcher = self._dispatcher()
        if self.desk.edition != self.desk.session.edition:
            dispatcher.carry(WithArgs(self.host.fn, self.args), [self.host.fn, tuple(self.args)])
            self.desk.edition = self.desk.session.edition
        yield from dispatcher.results(list(map(self._given, parts)), deadline)
        dispatcher.inspect()

    def _dispatcher(self) -> Dispatcher:
        if self.desk.dispatcher is None:
            self.desk.dispatcher = Dispatcher(self.host.workers, self.host.timeout)
        return self.desk.dispatcher

    @functools.cached_property
    def _is_flat(self) -> bool:
        return self.layout == Layout.of(np.empty(self.points.shape[1]))

    def _given(self, part: np.ndarray) -> tuple[object, ...]:
        # Indexing by an array copies, and the function may write to its argument.
        rows = part if self.host.vectorized else part.reshape(())
        x = self.points[rows] if self._is_flat else self.layout.unravel(self.points[rows])
        if self.layout.others and not self.host.in_process:  # a model's parts that do not vary
            x = jax.tree.map(_off_device, x)
        return (x,) if self.keys is None else (x, self.keys[rows])

    def _tolerate(self, failure: Failure) -> None:
        if self.host.on_error == "raise" and failure.fatal:
            raise (TimeoutError if isinstance(failure.error, TimeoutError) else RuntimeError)(
                f'The function failed: {failure.error}. Give on_error="worst" to count such points '
                "as the worst."
            )
        if self.host.on_error == "raise" or not isinstance(failure.error, Exception):
            raise failure.error
        if not vars(self.host).get("_told"):
            vars(self.host)["_told"] = True
            message = "A point counts as the worst, since the function failed: %s"
            logging.getLogger("jaxgde").warning(message, failure.reason)


def _off_device(leaf: object) -> object:
    return np.asarray(leaf) if is_jax_array(leaf) else leaf
