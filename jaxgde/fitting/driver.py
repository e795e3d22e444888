"""Data sets in batches, on every core and device, with their fits gathered in one table."""

import contextlib
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from typing import NamedTuple

import numpy as np

from jaxgde.core.each import map_marks
from jaxgde.core.outcome import Status
from jaxgde.fitting.covariance import Uncertainty
from jaxgde.fitting.data_sets import DataSets
from jaxgde.fitting.descent import Descent
from jaxgde.fitting.programs import Loaded, Programs
from jaxgde.fitting.rounds import Rounds
from jaxgde.runtime import devices
from jaxgde.runtime.batches import Batches
from jaxgde.runtime.devices import Device
from jaxgde.runtime.steppers.batch import Batch
from jaxgde_kernels.fusion import on_accelerator

#: An array for each field of a `Fit` that has a row for each data set.
Table = dict[str, np.ndarray]

# The data sets and the points of a batch, on a CPU and elsewhere.
_CPU_BATCH, _OTHER_BATCH = (2**12, 2**19), (2**18, 2**25)


class Options(NamedTuple):
    """Those arguments of `curve_fit`."""

    absolute_sigma: bool
    max_starts: int
    seed: int


class FitDriver(Batches):
    """Fits the data sets whose status in its `table` is still `RUNNING`."""

    too_large = "One data set does not fit in the device's memory ({}). Fit fewer points."

    def __init__(self, data: DataSets, options: Options) -> None:
        self.data, self.options, self._lock = data, options, threading.Lock()
        (most, points), places = _OTHER_BATCH if on_accelerator() else _CPU_BATCH, devices.slots()
        lanes = devices.evenly(len(data), min(most, points // data.y.shape[1]), len(places))
        super().__init__(len(data), lanes, places)
        self.table = self._blank(len(data))
        self._programs: dict[tuple[Device, int], Programs] = {}

    def complete(
        self, report: Callable[[float], object] | None, save: Callable[[Table], None] | None
    ) -> None:
        """Fit them all. After each batch, `report` is told its size and `save` is offered the table."""

        def work(batch: Batch, device: Device, cancelled: threading.Event) -> None:
            with contextlib.suppress(CancelledError):  # since another thread has an error to raise
                if np.any(self.table["status"][batch.rows] == Status.RUNNING):
                    self._keep(batch.rows, self._fitted(batch, device, cancelled), save)
                batch.outcome = ()
                if report is not None:
                    report(len(batch.rows))

        self.spread(work)

    def _keep(self, rows: np.ndarray, found: Table, save: Callable[[Table], None] | None) -> None:
        with self._lock, devices.interrupt_deferred():
            for name, values in found.items():
                self.table[name][rows] = values[: len(rows)]
            if save is not None:
                save(self.table)

    def _fitted(self, batch: Batch, device: Device, cancelled: threading.Event) -> Table:
        rows, free = np.atleast_1d(batch.padded(batch.rows)), self.data.signature.free
        cases, counts, status = self.data.cases(rows)
        with self._lock:
            if (key := (device, batch.width)) not in self._programs:
                self._programs[key] = Programs(cases, device, self.options.seed)
        loaded = Loaded(self._programs[key], cases, cancelled)
        rounds = Rounds(loaded, cases, self.options.seed)
        rounds.run(
            np.flatnonzero(status[: len(batch.rows)] == Status.RUNNING), self.options.max_starts
        )
        table = self._blank(len(rows)) | {
            "status": np.where(status == Status.RUNNING, Status.NO_FINITE_VALUE, status),
            "dof": counts - free.sum(),
            "confirmed": rounds.agreeing > 1,
            "starts": rounds.starts,
            "nfev": rounds.evaluations,
        }
        table["popt"][:, ~free] = map_marks(np.asarray, cases.fixed)
        if len(found := np.flatnonzero(np.isfinite(rounds.best.cost))):
            best = Descent._make(each[found] for each in rounds.best)
            self._fill(
                table, found, self.data.y[rows[found]], best, loaded.uncertainty(found, best.point)
            )
        return table

    def _fill(
        self, table: Table, rows: np.ndarray, y: np.ndarray, best: Descent, unit: Uncertainty
    ) -> None:
        """Turn the descents of some rows into parameters, with their covariance and status."""
        free, log, dof = self.data.signature.free, self.data.signature.log, table["dof"][rows]
        constant = (np.fmin.reduce(y, axis=1) == np.fmax.reduce(y, axis=1)) & (dof + len(log) > 1)
        with np.errstate(all="ignore"):
            values = np.where(log, np.exp(best.point), best.point)
            noise = np.sqrt(np.where((dof > 0) & ~constant, best.cost / dof, np.inf))
            scales = np.where(log, values, 1) * (
                1 if self.options.absolute_sigma else noise[:, None]
            )
            covariance = unit.covariance * scales[:, None] * scales[:, :, None]
        for flags, value in (
            (unit.on_bound, np.nan),
            (unit.undetermined | np.isinf(scales), np.inf),
        ):
            covariance = np.where(flags[:, None] | flags[:, :, None], value, covariance)
        table["chi_square"][rows], table["covariance"][rows] = best.cost, 0
        table["covariance"][np.ix_(rows, free, free)] = covariance
        columns = {"popt": values, "_undetermined": unit.undetermined, "_on_bound": unit.on_bound}
        for name, each in columns.items():
            table[name][np.ix_(rows, free)] = each
        agrees = np.abs(unit.cost - best.cost) <= 0.01 * best.cost + unit.rounding
        table["status"][rows] = np.select(
            [~agrees, constant, unit.undetermined.any(axis=1), best.converged],
            [Status.MISMATCH, Status.CONSTANT_DATA, Status.UNDETERMINED, Status.CONVERGED],
            Status.MAX_EVALS,
        )

    def _blank(self, rows: int) -> Table:
        count, dtype = len(self.data.signature.names), self.data.dtype
        table: Table = {
            name: np.zeros(rows, np.int32) for name in ("status", "dof", "starts", "nfev")
        }
        return table | {
            "popt": np.full((rows, count), np.nan, dtype),
            "covariance": np.full((rows, count, count), np.inf, dtype),
            "chi_square": np.full(rows, np.nan, dtype),
            "confirmed": np.zeros(rows, bool),
            "_undetermined": np.zeros((rows, count), bool),
            "_on_bound": np.zeros((rows, count), bool),
        }
