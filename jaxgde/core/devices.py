"""Every choice that depends on the platform: row width, batch size, compiler options, threads."""

import concurrent.futures
import contextlib
import functools
import math
import os
import queue
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.extend.core
import jaxlib
import numpy as np

T = TypeVar("T")
R = TypeVar("R")

DEFAULT_MEMORY = 2**30
MAX_RUN_MEMORY = 2**34
# A generation holds about this many arrays the size of its population.
_POPULATION_COPIES = 6
# On a CPU, a step over fewer numbers than this is dominated by the cost of calling its kernels.
_CPU_STEP_NUMBERS = 512
# Do not add xla_cpu_copy_insertion_use_region_analysis: it overwrites parents that are still read.
_CPU_OPTIONS: dict[str, Any] = {
    # Keep the kernels' fences through fusion.
    "xla_disable_hlo_passes": "cse_barrier_expander",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    # Handing a sum to a library would stop it from fusing with the objective's terms.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# A batch keeps to one core, unless it is alone and has arrays large enough to be worth splitting.
_SHARED_FROM_NUMBERS = 2**17
_ONE_CORE_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    "xla_cpu_multi_thread_eigen": False,
}
# These halve the compile time and cost up to a quarter of the speed: a gain for small programs.
_QUICK_OPTIONS: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
}
_QUICK_BELOW_NUMBERS = 2048
# Wide vectors gain a fifth, but XLA computes arctangents wrongly with them. So they are used only
# with the versions on which the tests have checked the other functions, and never beside `atan`.
_WIDE_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
_WIDE_CHECKED = ("0.10.2",)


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
    """Return how many runs one call advances together under `vmap`.

    An accelerator takes as many as fit in `memory`. A core takes one, which then stays in cache,
    unless a step is too small to be worth a call.
    """
    places = slots()
    most = max(1, memory // bytes_per_run)
    if places[0].platform == "cpu":
        most = min(most, max(1, min(32, _CPU_STEP_NUMBERS // step_numbers)))
    rounds = math.ceil(runs / (most * len(places)))
    return math.ceil(runs / (rounds * len(places)))


def compiler_options(
    alone: bool = False, step_numbers: float = math.inf, jaxpr: Any = None
) -> dict[str, Any]:
    """Return the XLA options for a batch, given whether it runs alone, its size and its code."""
    has_arctangent, largest = (True, 0) if jaxpr is None else _survey(jaxpr)
    shares_cores = alone and largest >= _SHARED_FROM_NUMBERS
    wanted = _CPU_OPTIONS if shares_cores else _CPU_OPTIONS | _ONE_CORE_OPTIONS
    if step_numbers < _QUICK_BELOW_NUMBERS:
        wanted = wanted | _QUICK_OPTIONS
    elif jaxlib.__version__ in _WIDE_CHECKED and not has_arctangent:
        wanted = wanted | _WIDE_OPTIONS
    return {name: value for name, value in wanted.items() if name in _known_options()}


@functools.lru_cache(256)
def _survey(jaxpr: Any) -> tuple[bool, int]:
    """Return whether a program takes an arctangent, and the size of its largest array."""
    found = [(False, 0)]
    for equation in jaxpr.eqns:
        largest = max((getattr(output.aval, "size", 0) for output in equation.outvars), default=0)
        found.append((equation.primitive.name in ("atan", "atan2"), largest))
        found += map(_survey, jax.extend.core.jaxprs_in_params(equation.params))
    return any(flag for flag, _ in found), max(size for _, size in found)


@functools.cache
def _known_options() -> set[str]:
    """Find the options that this platform and this version of XLA accept."""
    on_cpu = jax.default_backend() == "cpu"
    options = _CPU_OPTIONS | _ONE_CORE_OPTIONS | _QUICK_OPTIONS | _WIDE_OPTIONS if on_cpu else {}
    while options:
        try:
            jax.jit(lambda: None).lower().compile(options)
            break
        except jax.errors.JaxRuntimeError as error:
            options.pop(next((name for name in options if name in str(error)), next(iter(options))))
    return set(options)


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
