"""A batch within a chunk, while its objective is apart: packed runs, and their points in a pool."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core.objective import Measurement, Request
from jaxgde.core.search import Run
from jaxgde.core.types import Numbers, PyTree
from jaxgde.runtime import devices
from jaxgde.runtime.devices import Device
from jaxgde.runtime.programs import Program
from jaxgde.runtime.steppers.entry_points import Progress
from jaxgde.runtime.steppers.exchange import SPENT_UNIT, Held, Standing
from jaxgde.runtime.steppers.packing import Packed, Packing
from jaxgde.runtime.steppers.pools import CompiledPool, HostPool


class Setting(NamedTuple):
    """What serves the batches that hold the same problems, as many times each."""

    pool: HostPool | CompiledPool
    steps: dict[int, Program]  # by stage
    restart: Program | None
    packing: Packing  # of a run
    device: Device


class Flight:
    """A call uses up the runs, so each method holds Ctrl-C back until their successors are stored.

    Attributes:
        searches: Each lane's row in the sweep.
        orders: Those of each stage that has lanes.
        most: On an accelerator, the rows in use of the pool's fullest tile.
    """

    def __init__(
        self,
        setting: Setting,
        searches: np.ndarray,
        runs: Run,
        progress: Progress,
        points: np.ndarray,
    ) -> None:
        """`points` has one for each tile, which fills it: on that its function is sure to end."""
        self.setting, self.searches, self.most = setting, searches, 0
        self.orders: Mapping[int, Numbers] = {}
        self._xp = np if setting.device.platform == "cpu" else jnp
        self._runs, self._trials = setting.packing.pack(runs, len(searches)), dict[int, Packed]()
        self.stand(Standing(*progress._replace(spent=progress.spent / SPENT_UNIT), 0, 0, 0))
        request, answers = setting.pool.shapes
        self._answers: Measurement = self._zeros(answers)
        self._pool: Request = self._zeros(request._replace(points=None))._replace(
            points=self._tiled(points, len(request.points))
        )
        self._count = self._empty = jax.device_put(np.int32(0), setting.device)

    @property
    def standing(self) -> Standing:
        """Wait for where the runs stand."""
        return Standing(*np.array(self._table).T)

    @property
    def is_lost(self) -> bool:
        """Whether a call that failed has used up the runs."""
        return devices.is_lost(self._runs)

    @property
    def runs(self) -> Run:
        """The runs as they stand."""
        small = jax.tree.map(np.array, self._runs.small)
        return self.setting.packing.unpack(self._runs._replace(small=small))

    def stand(self, standing: Standing) -> None:
        """Replace `standing`."""
        columns = np.broadcast_arrays(*map(np.ravel, standing))
        self._table: Numbers = np.stack(columns, axis=1).astype(np.int32)

    def ask(self, data: list[Array], stage: int, orders: np.ndarray) -> None:
        """Add to the pool the trials of some lanes that have none there."""
        self.setting.steps[stage].wait()
        with devices.interrupt_deferred():
            self._call(data, stage, orders)

    def measure(self) -> Measurement:
        """Measure the pool."""
        given = self._pool, self._count, self._table, self.most, self._answers
        return self.setting.pool.measure(*given)

    def tell(self, data: list[Array], answers: Measurement) -> None:
        """Finish the step of the lanes that have asked, and fill the pool again."""
        with devices.interrupt_deferred():
            self._answers, self._count = answers, self._empty
            for stage, orders in self.orders.items():
                self._call(data, stage, orders)

    def restarted(self, data: list[Array]) -> Standing:
        """Offer a restart to the runs that wait for one, and return where all stand."""
        restart, standing = self.setting.restart, self.standing
        if restart is None or not standing.due.any():
            return standing
        restart.wait()
        with devices.interrupt_deferred():
            self._runs, self._table = restart(data, (self._runs, self._table), self.searches)
        return self.standing

    def _call(self, data: list[Array], stage: int, orders: Numbers) -> None:
        step = self.setting.steps[stage]
        trials = self._trials.get(stage) or self._zeros(step.shapes[0].trials)
        held = Held(self._runs, self._table, trials, self._pool)
        held, self._count = step(data, held, self._answers, orders, self._count)
        self._runs, self._table, self._trials[stage], self._pool = held

    def _zeros(self, shapes: PyTree) -> PyTree:
        with jax.default_device(self.setting.device):
            return jax.tree.map(lambda like: self._xp.zeros(like.shape, like.dtype), shapes)

    def _tiled(self, points: np.ndarray, length: int) -> Numbers:
        with jax.default_device(self.setting.device):
            return self._xp.repeat(points, length // len(points), axis=0)
