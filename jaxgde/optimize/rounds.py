"""All runs in step with each other, as a callback or a checkpoint needs them."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxgde.core.result import Result, Status
from jaxgde.optimize.checkpoint import Checkpoint
from jaxgde.optimize.driver import FOREVER, Driver

_ROUND_SECONDS = 1.0
# Saving may take up to this share of the time.
_SAVING_SHARE = 0.05


def run_in_rounds(
    driver: Driver,
    callback: Callable[[Result], Any] | None,
    every: int,
    checkpoint: Checkpoint | None,
) -> Result:
    """Run to the end, or until the callback, called every `every` generations, asks to stop."""
    batches = driver.begin()
    if checkpoint is not None:
        batches = driver.unstack(checkpoint.restore(driver.stack(batches)))
    step = max(int(np.max(np.asarray(run.state.step))) for run in batches)
    per_generation = driver.search.algorithm.capacity if driver.search.algorithm.one_by_one else 1
    period = every * per_generation
    length, next_save, unsaved, stopped = 1, 0.0, None, False
    try:
        while not stopped and any(np.any(np.asarray(run.status) == 0) for run in batches):
            due = FOREVER
            if callback is not None:
                due = per_generation + (max(0, step - per_generation) // period + 1) * period
            started, until = time.perf_counter(), min(due, step + length, FOREVER)
            batches = driver.advance(batches, until)
            speed = _ROUND_SECONDS / (time.perf_counter() - started)
            length, step = max(1, int(min((until - step) * speed, 16 * length))), until
            if checkpoint is not None:
                unsaved = driver.stack(batches)
                if (started := time.perf_counter()) >= next_save:
                    checkpoint.save(unsaved)
                    unsaved = None
                    next_save = started + (time.perf_counter() - started) / _SAVING_SHARE
            if callback is not None and step == due:
                stopped = _asks_to_stop(
                    callback, driver.collect(batches)[0], step // per_generation
                )
    finally:
        if checkpoint is not None and unsaved is not None:
            checkpoint.save(unsaved)
    result = driver.collect(batches)[0]
    status = np.where(result.status == Status.RUNNING, np.int32(Status.CALLBACK), result.status)
    return result.replace(status=status)


def _asks_to_stop(callback: Callable[[Result], Any], result: Result, generations: int) -> bool:
    if np.max(result.nit) + 1 < generations:
        return False  # every run had stopped before this call was due
    try:
        return bool(np.all(callback(result)))
    except StopIteration:
        return True
