"""How work is laid out on the platform: row width, batch size and threads."""

import concurrent.futures
import contextlib
import math
import os
import queue
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")
R = TypeVar("R")

DEFAULT_MEMORY = 2**30
MAX_RUN_MEMORY = 2**34
# A generation holds about this many arrays the size of its population.
_POPULATION_COPIES = 6
# On a CPU, a step over fewer numbers than this is dominated by the cost of calling its kernels.
_CPU_STEP_NUMBERS = 512
# A batch takes twice as long to compile, which this many runs to a core would not repay.
_FEW_RUNS = 4


def row_width(dim: int) -> int:
    """Return the stored length of a member: long rows fill whole vectors, with no scalar tail."""
    return dim if dim < 12 else -(-dim // 8) * 8


def run_bytes(pop_size: int, dim: int, dtype: Any) -> int:
    """Estimate the working memory of one run, and refuse one that no machine should attempt."""
    estimate = _POPULATION_COPIES * pop_size * row_width(dim) * np.dtype(dtype).itemsize
    if estimate > MAX_RUN_MEMORY:
        raise ValueError(
            f"pop_size={pop_size:,} in {dim:,} dimensions needs about {estimate / 2**30:,.0f} GiB "
            f"for one run; the limit is {MAX_RUN_MEMORY // 2**30} GiB. Use a smaller pop_size."
        )
    return estimate


def slots() -> list[Any]:
    """Return one device for each batch that can run at once: every core and every device."""
    local = jax.local_devices()
    if local[0].platform != "cpu":
        return list(local)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return [local[i % len(local)] for i in range(max(cores or 1, len(local)))]


def batch_size(runs: int, step_numbers: int, bytes_per_run: int, memory: int) -> int:
    """Return how many runs one call advances together.

    An accelerator takes as many as fit in `memory`. A core takes one, which then stays in cache,
    unless a step is too small to be worth a call.
    """
    places = slots()
    most = max(1, memory // bytes_per_run)
    if places[0].platform == "cpu":
        useful = min(32, _CPU_STEP_NUMBERS // step_numbers)
        most = min(most, max(1, useful)) if runs > _FEW_RUNS * len(places) else 1
    rounds = math.ceil(runs / (most * len(places)))
    return math.ceil(runs / (rounds * len(places)))


def precision(dtype: Any) -> contextlib.AbstractContextManager[Any]:
    """Switch this thread to 64-bit mode for a while, if `dtype` needs it."""
    return jax.enable_x64(True) if dtype == np.float64 else contextlib.nullcontext()


def spread(
    task: Callable[[T, Any, threading.Event], R], items: Sequence[T], places: Sequence[Any]
) -> list[R]:
    """Call `task(item, device, cancelled)` for each item, on one thread per place.

    A compiled call releases the interpreter lock, so threads use every core without setting
    JAX's device count, which is fixed before most programs import this package.
    """
    cancelled = threading.Event()
    if len(items) == 1 or len(places) == 1:
        return [task(item, places[0], cancelled) for item in items]
    x64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64
    waiting: queue.SimpleQueue[int] = queue.SimpleQueue()
    for index in range(len(items)):
        waiting.put(index)
    results: dict[int, R] = {}

    def work(device: Any) -> None:
        with jax.enable_x64(x64), contextlib.suppress(queue.Empty):
            while not cancelled.is_set():
                index = waiting.get_nowait()
                results[index] = task(items[index], device, cancelled)

    with concurrent.futures.ThreadPoolExecutor(len(places)) as pool:
        try:
            for done in concurrent.futures.as_completed([pool.submit(work, p) for p in places]):
                done.result()
        finally:
            cancelled.set()
    return [results[index] for index in range(len(items))]
