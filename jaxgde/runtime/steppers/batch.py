"""The runs that one call of a program advances."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxgde.core.objective import Measurement
from jaxgde.core.types import PyTree
from jaxgde.runtime.devices import Device
from jaxgde.runtime.steppers.entry_points import Lanes, Progress

#: A step that no run reaches.
FOREVER = 2**31 - 1


class Cut(NamedTuple):
    """A step that was cut short: its pool's answers, and each lane's place and measured points there."""

    answers: Measurement
    firsts: np.ndarray
    measured: np.ndarray


@dataclasses.dataclass(eq=False)
class Batch:
    """Some of a driver's runs, and where they stand.

    Attributes:
        rows: Their places among the driver's runs.
        width: The number of lanes. Any beyond `rows` repeat the last run. One has no axis of its own.
        device: Where `lanes` is, unless it is in NumPy arrays.
        seconds: The time that it has spent stepping, since the driver last asked.
    """

    rows: np.ndarray
    width: int
    lanes: Lanes = None  # type: ignore[assignment]
    progress: Progress = None  # type: ignore[assignment]
    device: Device = None
    outcome: PyTree = None
    seconds: float = 0.0
    cut: Cut | None = None

    @property
    def has_begun(self) -> bool:
        """Whether any of its runs has measured a point."""
        stepped = self.progress is not None and np.any(self.progress.step > 0)
        return bool(self.outcome or stepped or (self.cut and self.cut.measured.any()))

    def padded(self, per_run: np.ndarray) -> np.ndarray:
        """Give each lane its entry of an array that has one for each of `rows`."""
        places = np.arange(self.width).clip(max=len(self.rows) - 1)
        return per_run[places if self.width > 1 else 0]

    def waiting(self, until: int) -> np.ndarray:
        """Mark the lanes whose runs have steps to make before step `until`."""
        real = np.arange(self.width) < len(self.rows)
        return real & np.ravel(self.progress.going & (self.progress.step < until))

    def waits(self, until: int) -> bool:
        """Tell whether there is any such lane."""
        return self.outcome is None and (self.progress is None or bool(self.waiting(until).any()))
