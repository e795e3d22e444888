"""All runs in step with each other, as a callback, a checkpoint or a time limit needs them."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxgde.core.result import Result, Status
from jaxgde.core.search import Search
from jaxgde.optimize.checkpoint import Checkpoint
from jaxgde.runtime.driver import FOREVER, Driver

_ROUND_SECONDS = 1.0
# Saving may take up to this share of the time.
_SAVING_SHARE = 0.05


def run_in_rounds(
    driver: Driver,
    callback: Callable[[Result], Any] | None,
    every: int,
    checkpoint: Checkpoint | None,
    seconds: float | None = None,
) -> Result:
    """Run to the end, for `seconds`, or until the callback, called `every` generations, says stop."""
    step = 0
    if checkpoint is not None and checkpoint.path.exists():
        restored = checkpoint.restore(driver.snapshot())
        driver.restore(restored)
        step = int(np.max(restored.state.step))
    per_generation = steps_per_generation(driver.search)
    period = every * per_generation
    length, next_save, unsaved, going = 1, 0.0, None, True
    deadline, reason = math.inf, Status.CALLBACK
    if seconds is not None:
        driver.warm_up()
        deadline = time.perf_counter() + seconds
    try:
        while going:
            due = FOREVER
            if callback is not None:
                due = per_generation + (max(0, step - per_generation) // period + 1) * period
            started, until = time.perf_counter(), min(due, step + length, FOREVER)
            # Every run gets its first population, however short the time.
            going = driver.advance(
                until, deadline - started if step >= per_generation else math.inf
            )
            left = deadline - time.perf_counter()
            speed = min(_ROUND_SECONDS, left / 2) / (time.perf_counter() - started)
            length, step = max(1, int(min((until - step) * speed, 16 * length))), until
            if checkpoint is not None:
                unsaved = driver.snapshot()
                if (started := time.perf_counter()) >= next_save:
                    checkpoint.save(unsaved)
                    unsaved = None
                    next_save = started + (time.perf_counter() - started) / _SAVING_SHARE
            if callback is not None and step == due:
                going &= not _asks_to_stop(callback, driver.collect()[0], step // per_generation)
            if going and left <= 0 and step >= per_generation:
                going, reason = False, Status.TIME
    finally:
        if checkpoint is not None and unsaved is not None:
            checkpoint.save(unsaved)
    return _stopped(driver, reason)


def interrupted(driver: Driver) -> Result | None:
    """Return the result so far, if any run has made a step and none was cut off within one."""
    return _stopped(driver, Status.INTERRUPTED) if driver.has_results else None


def _stopped(driver: Driver, reason: Status) -> Result:
    result, search = driver.collect()[0], driver.search
    cut = result.status == Status.RUNNING
    result = result.replace(status=np.where(cut, np.int32(reason), result.status))
    if reason == Status.TIME and search.target is None and search.tol is None:
        found = np.isfinite(result._score) & (result.violation == 0)
        return result.replace(success=np.where(cut, found, result.success))
    return result


def steps_per_generation(search: Search) -> int:
    """Return how many steps make as many trials as there are members."""
    return search.algorithm.capacity if search.algorithm.loop_schedule().one_by_one else 1


def _asks_to_stop(callback: Callable[[Result], Any], result: Result, generations: int) -> bool:
    if np.max(result.nit) + 1 < generations:
        return False  # every run had stopped before this call was due
    try:
        return bool(np.all(callback(result)))
    except StopIteration:
        return True
