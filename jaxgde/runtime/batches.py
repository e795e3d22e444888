"""Rows of work in batches, which share the cores and devices and are split if memory runs out."""

import threading
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import jax
import numpy as np

from jaxgde.runtime import devices
from jaxgde.runtime.devices import Device
from jaxgde.runtime.steppers.batch import Batch

T = TypeVar("T")
#: Works on a batch on a device, and stops early if the event is set. It may return `devices.AGAIN`.
Work: TypeAlias = Callable[[Batch, Device, threading.Event], object]


class Batches:
    """What every driver has, whether its rows are runs, their final stages or data sets.

    Attributes:
        lanes: How many rows a batch holds.
        places: One device for each batch that runs at once.
    """

    #: What to say if even one row is too large.
    too_large = (
        "One run does not fit in the device's memory ({}). Use a smaller pop_size, or give the "
        "objective less data."
    )

    def __init__(self, count: int, lanes: int, places: Sequence[Device]) -> None:
        self.lanes, self.places = lanes, places
        self._batches = self._split(np.arange(count))

    def spread(self, work: Work, due: Callable[[Batch], bool] | None = None) -> None:
        """Work on the batches that are due: by default, on those without an outcome."""
        while True:
            waiting = [b for b in self._batches if (due(b) if due else b.outcome is None)]
            try:
                devices.spread(work, waiting, self.places)
                return
            except devices.XLA_ERRORS as error:
                self._halve(error)

    def join(self, part: Callable[[Batch], T]) -> T:
        """Put together what each batch has in its lanes, with a row for each row of work."""
        rows = np.concatenate([batch.rows for batch in self._batches])
        order = slice(None) if np.all(rows[1:] > rows[:-1]) else np.argsort(rows)

        def join(*leaves: np.ndarray) -> np.ndarray:
            pairs = zip(map(np.asarray, leaves), self._batches, strict=True)
            real = [a[: len(b.rows)] if b.width > 1 else a[None] for a, b in pairs]
            return np.concatenate(real)[order]

        return jax.tree.map(join, *map(part, self._batches))

    def _halve(self, error: Exception) -> None:
        """Answer a lack of memory with smaller batches, or fewer at once. Raise any other error."""
        if not devices.is_out_of_memory(error):
            raise error
        if self.lanes == 1:
            if len(set(self.places)) == len(self.places):
                raise MemoryError(self.too_large.format(f"{error!s:.200}")) from error
            self.places = self.places[: len(self.places) // 2]
        self._narrow(-(-self.lanes // 2))

    def _narrow(self, lanes: int) -> None:
        """Split the unfinished batches, which then start again."""
        self.lanes = lanes
        self._batches = [
            part
            for batch in self._batches
            for part in (self._split(batch.rows) if batch.outcome is None else [batch])
        ]

    def _split(self, rows: np.ndarray) -> list[Batch]:
        firsts = range(0, len(rows), self.lanes)
        return [Batch(rows[first : first + self.lanes], self.lanes) for first in firsts]
