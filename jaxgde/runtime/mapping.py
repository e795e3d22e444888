"""One compiled function applied to every run, on all cores and devices."""

import functools
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxgde.core.types import PyTree
from jaxgde.runtime import devices
from jaxgde.runtime.batches import Batches
from jaxgde.runtime.programs import program
from jaxgde.runtime.steppers.batch import Batch


def map_runs(
    function: Callable[..., PyTree], shared: PyTree, per_run: PyTree, lanes: int, **traits: Any
) -> tuple[PyTree, np.ndarray]:
    """Return `function(shared, run)` for each row of `per_run`, and the seconds that each took.

    A batch has so many `lanes`, or fewer if memory runs out. `traits` are those of `program`.
    """
    placed = functools.cache(functools.partial(jax.device_put, shared))

    def work(batch: Batch, device: devices.Device, _: threading.Event) -> None:
        rows = batch.padded(batch.rows)
        given = placed(device), jax.device_put(jax.tree.map(lambda a: a[rows], per_run), device)
        compiled = program(function, batch.width > 1, *given, device=device, **traits)
        compiled.wait()
        started = time.perf_counter()
        found = jax.tree.map(np.array, compiled(*given))
        batch.outcome = found, np.full(rows.shape, (time.perf_counter() - started) / batch.width)

    batches = Batches(len(jax.tree.leaves(per_run)[0]), lanes, devices.slots())
    batches.spread(work)
    return batches.join(lambda batch: batch.outcome)
