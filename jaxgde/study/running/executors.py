"""Blocks of a study as tasks of a Dask cluster, or of any executor. Only the caller writes."""

import concurrent.futures
import contextlib
import itertools
import os
import pickle
import platform
from collections.abc import Iterator
from typing import Any

import cloudpickle
import jax
import numpy as np

import jaxgde
from jaxgde.runtime import devices
from jaxgde.runtime.tracing.fingerprint import own_modules
from jaxgde.study.running import runner
from jaxgde.study.running.jobs import Job, Part, Report, share_programs
from jaxgde.study.running.runner import Block
from jaxgde.study.running.store import Store
from jaxgde_kernels.fusion import accelerator_path, on_accelerator

_MOST_BUNDLED = 8


def environment() -> dict[str, Any]:
    """Describe this process's software and devices."""
    return {
        "jaxgde": jaxgde.__version__,
        "jax": jax.__version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
        "device": jax.local_devices()[0].device_kind,
        "devices": jax.local_device_count(),
        "processes": jax.process_count(),
    }


class Workers:
    """An executor, and what one of its workers says of itself."""

    def __init__(self, executor: Any) -> None:
        # Dask gives a dead worker's tasks to the others by itself.
        self._dask = executor if hasattr(executor, "get_executor") else None
        self._executor = executor.get_executor(pure=False) if self._dask else executor
        if not hasattr(self._executor, "submit"):
            raise TypeError(
                f"executor={executor!r}: give a dask.distributed.Client or a "
                "concurrent.futures.Executor."
            )
        theirs, self._accelerated = self._executor.submit(_introduce).result()
        for name in ("jaxgde", "python"):
            digits = 2 if name == "python" else 3
            if theirs[name].split(".")[:digits] != environment()[name].split(".")[:digits]:
                raise ValueError(
                    f"A worker has {name} {theirs[name]}, and this process "
                    f"{environment()[name]}. Install the same version on both."
                )
        self.count = len(executor.nthreads()) if self._dask else os.cpu_count() or 1
        self.environment = theirs | {"processes": self.count}

    def compute(
        self, store: Store, cells: list[tuple[dict[str, Any], Job]], runs: int, report: Report
    ) -> int:
        """Compute what is missing, and return how many runs that was."""
        blocks = runner.missing_blocks(store, cells, runs, report)
        with accelerator_path(self._accelerated):
            share_programs(job for cell, job in cells if cell["error"] is None)
            count = max(1, self.count)
            groups = list((runner.grouped if self._accelerated else _bundled)(blocks, count))
        pending: dict[concurrent.futures.Future, tuple[list[Block], list[Part]]] = {}

        def submit(group: list[Block]) -> None:
            if parts := runner.missing_parts(store, group):
                task = self._executor.submit(_compute, _packed(parts), jax.enable_x64.value)
                pending[task] = group, parts

        computed = 0
        try:
            for group in groups:
                submit(group)
            while pending:
                for task in concurrent.futures.wait(pending, return_when="FIRST_COMPLETED").done:
                    (group, parts), error = pending.pop(task), task.exception()
                    if error is None:
                        for part, arrays in zip(parts, task.result(), strict=True):
                            store.save(part.cell, part.runs, arrays)
                            computed += len(part.runs)
                            if report is not None:
                                report(len(part.runs))
                    elif len(group) > 1:  # find out which cell it was
                        for block in group:
                            submit([block])
                    elif group[0].cell["error"] is None:
                        runner.record_failure(group[0].cell, error)
        finally:
            for task in pending:
                task.cancel()
        return computed


def _bundled(blocks: list[Block], workers: int) -> Iterator[list[Block]]:
    """Give a task several blocks that share their steps' programs, while every worker gets some."""
    size = max(1, min(_MOST_BUNDLED, len(blocks) // (2 * workers)))
    for own in runner.by_programs(blocks):
        yield from (own[first : first + size] for first in range(0, len(own), size))


def _introduce() -> tuple[dict[str, Any], bool]:
    return environment(), on_accelerator()


def _compute(packed: bytes, x64: bool) -> list[dict[str, np.ndarray]]:
    with jax.enable_x64(x64):
        parts: list[Part] = pickle.loads(packed)
        with devices.precision(parts[0].job.dtype):
            batches = [list(each) for _, each in itertools.groupby(parts, lambda p: p.job.family)]
            return [found for own in batches for found in own[0].job.compute(own, None, None)]


def _packed(parts: list[Part]) -> bytes:
    try:
        with _by_value():
            return cloudpickle.dumps(parts)
    except (TypeError, pickle.PicklingError) as error:
        raise TypeError(
            f"The study cannot be sent to the workers: {error}. Open files, locks and connections "
            "inside your function, not outside it."
        ) from error


@contextlib.contextmanager
def _by_value() -> Iterator[None]:
    """Send the code of the user's own modules, which a worker could not import."""
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in own_modules() if module.__name__ not in registered]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
