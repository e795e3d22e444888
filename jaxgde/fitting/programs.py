"""The three compiled programs of a fit. Each works on a tile of fixed size, so nothing compiles twice."""

import threading
from concurrent.futures import CancelledError

import jax
import numpy as np

from jaxgde.core.each import marks_in
from jaxgde.core.types import PyTree
from jaxgde.fitting.covariance import Uncertainty, uncertainty
from jaxgde.fitting.descent import Descent, Order, descend
from jaxgde.fitting.model import Case
from jaxgde.fitting.starts import Table, screened
from jaxgde.runtime.devices import Device
from jaxgde.runtime.programs import Program, program
from jaxgde_kernels.fusion import on_accelerator

#: How many starts a table gives each data set.
BLOCKS = 4
# The points of a table that data sets share, and of one that each needs for itself.
_SHARED_POINTS, _OWN_POINTS, _LEAST_POINTS = 2048, 256, 32
_TABLE_NUMBERS = 2**22
# The numbers and the rows of a tile, on a CPU and elsewhere.
_CPU_TILE, _OTHER_TILE = (2**20, 256), (2**27, 2**16)


class Programs:
    """Starts to compile them, for batches like some cases on one device."""

    def __init__(self, cases: Case, device: Device, seed: int) -> None:
        (y,), count, model = jax.tree.leaves(cases.y), len(cases.log), cases.model
        self.device, self.dtype, self._seed = device, y.dtype, seed
        values, slopes = (each.structure.survey.largest for each in (model.values, model.slopes))
        shares = not marks_in(cases.replace(y=None, weights=None, order=None))
        points = _SHARED_POINTS if shares else _OWN_POINTS
        points = min(points, max(_LEAST_POINTS, _TABLE_NUMBERS // values))
        self._shape = BLOCKS, points // BLOCKS, count
        self.descents = _tile(4 * count * max(slopes, count), len(y) * BLOCKS)
        self.screens = _tile(points * (4 if shares else values), len(y))

        rows, number = np.zeros(self.descents, np.int32), self.dtype.type(0)
        order = Order(rows, np.zeros((self.descents, count), self.dtype), rows)
        traits: PyTree = {"device": device, "step_numbers": count * y.shape[1]}
        self.descend = program(descend, True, cases, order, number, number, **traits)
        given = np.zeros(self.screens, np.int32), self.table(0)
        self.screen = program(screened, False, cases, *given, device=device, effort="quick")
        # Untuned, so that it can check what the descent found.
        self.uncertainty = program(uncertainty, True, cases, order, effort="plain", **traits)

    def table(self, number: int) -> Table:
        """Return the table of one round."""
        return Table.drawn(self._seed, number * BLOCKS, self._shape, self.dtype)


def _tile(numbers: int, wanted: int) -> int:
    """Return how many rows of so many numbers a call takes."""
    room, most = _OTHER_TILE if on_accelerator() else _CPU_TILE
    return max(1, min(wanted, most, room // numbers))


class Loaded:
    """Those programs, with the data sets of one batch on their device. `rows` are places in that batch."""

    def __init__(self, programs: Programs, cases: Case, cancelled: threading.Event) -> None:
        self._programs, self._cancelled = programs, cancelled
        self._data = jax.device_put(jax.tree.leaves(cases), programs.device)

    def starts(self, rows: np.ndarray, number: int) -> np.ndarray:
        """Return the best points of a round's table."""
        own = self._programs
        table = jax.device_put(own.table(number), own.device)
        return self._in_tiles(own.screen, own.screens, [rows.astype(np.int32)], table)

    def descend(
        self, rows: np.ndarray, points: np.ndarray, steps: int, tolerance: float, damping: float
    ) -> Descent:
        """Descend from a point for each row."""
        own, order = self._programs, self._order(rows, points, steps)
        return self._in_tiles(
            own.descend, own.descents, order, *map(own.dtype.type, (tolerance, damping))
        )

    def uncertainty(self, rows: np.ndarray, points: np.ndarray) -> Uncertainty:
        """Return that of a point for each row."""
        own = self._programs
        return self._in_tiles(own.uncertainty, own.descents, self._order(rows, points, 0))

    def _order(self, rows: np.ndarray, points: np.ndarray, steps: int) -> Order:
        rows = rows.astype(np.int32)
        return Order(rows, points.astype(self._programs.dtype), np.full_like(rows, steps))

    def _in_tiles(self, compiled: Program, tile: int, rows: PyTree, *rest: PyTree) -> PyTree:
        """Rows of zeros fill the last tile. As orders they ask for no step."""
        count, parts = len(rows[0]), []
        rows = [np.concatenate([a, np.zeros((-count % tile, *a.shape[1:]), a.dtype)]) for a in rows]
        for first in range(0, count, tile):
            if self._cancelled.is_set():
                raise CancelledError
            found = compiled(self._data, [each[first : first + tile] for each in rows], *rest)
            parts.append(jax.tree.map(np.asarray, found))
        return jax.tree.map(lambda *each: np.concatenate(each)[:count], *parts)
