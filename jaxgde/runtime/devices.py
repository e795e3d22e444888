"""Where work goes: devices and cores, their memory, and the threads that feed them."""

import concurrent.futures
import contextlib
import dataclasses
import math
import os
import queue
import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import numpy as np

from jaxgde.core import checks
from jaxgde.core.space import row_width, run_bytes
from jaxgde.core.types import Precision
from jaxgde_kernels.fusion import accelerator_path, on_accelerator

__all__ = ["batch_size", "memory_of", "precision", "row_width", "run_bytes", "slots", "spread"]

T = TypeVar("T")
R = TypeVar("R")
P = ParamSpec("P")
Device: TypeAlias = Any  # JAX's class is defined in C++

#: What a program raises if it fails: the first kind in its first call, the second in later ones.
XLA_ERRORS = jax.errors.JaxRuntimeError, ValueError
#: The working memory of a device that does not say what it has.
DEFAULT_MEMORY = 2**30
# The rest of the free memory is left to fragmentation, results and the user's own arrays.
_MEMORY_SHARE = 0.6
# On a CPU, a step over fewer numbers than this is dominated by the cost of calling its kernels.
_CPU_STEP_NUMBERS = 512
# A batch takes twice as long to compile, which this many runs to a core would not repay.
_FEW_RUNS = 4
#: Every setting that `with jax.some_setting(value)` changes for one thread only, by name.
SETTINGS = {
    **{k: v for k, v in vars(jax).items() if isinstance(v, type(jax.default_matmul_precision))},
    "accelerator_path": accelerator_path,
}


@dataclasses.dataclass(frozen=True)
class Group:
    """Devices that act as one. Each holds all of a batch, and evaluates its share of the points."""

    members: tuple[Device, ...]

    @property
    def mesh(self) -> jax.sharding.Mesh:
        """Their mesh."""
        return jax.sharding.Mesh(np.array(self.members), ("points",))

    @property
    def platform(self) -> str:
        """As a device's."""
        return self.members[0].platform

    def memory_stats(self) -> dict[str, int] | None:
        """As a device's."""
        return self.members[0].memory_stats()


def cores() -> int:
    """Return the number of processor cores that this process may use."""
    found = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return found or 1


def slots() -> list[Device]:
    """Return one device for each batch that can run at once: every core and every device.

    Under `jax.default_device`, only that device is used.
    """
    chosen = jax.default_device.value
    local = jax.local_devices(backend=chosen) if isinstance(chosen, str | None) else [chosen]
    if on_accelerator():
        return list(local)
    return [local[i % len(local)] for i in range(max(cores(), len(local)))]


def beside_host() -> Device:
    """Return the device that steps around host code: a CPU, which needs no transfers, if JAX has one."""
    with contextlib.suppress(RuntimeError):
        return (
            first
            if (first := slots()[0]).platform == "cpu"
            else jax.local_devices(backend="cpu")[0]
        )
    return slots()[0]


def memory_of(device: Device) -> int:
    """Return the bytes that the runs in progress on a device may take."""
    stats = device.memory_stats() or {}
    if "bytes_limit" in stats:
        return int(_MEMORY_SHARE * (stats["bytes_limit"] - stats.get("bytes_in_use", 0)))
    if device.platform == "cpu":
        with contextlib.suppress(AttributeError, ValueError, OSError):
            return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 4
    return DEFAULT_MEMORY


def is_lost(arrays: object) -> bool:
    """Tell whether a call has used up any of some arrays."""
    return any(isinstance(a, jax.Array) and a.is_deleted() for a in jax.tree.leaves(arrays))


def is_out_of_memory(error: Exception) -> bool:
    """Tell whether one of the `XLA_ERRORS` says that memory ran out."""
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


def batch_size(runs: int, step_numbers: int, bytes_per_run: int, memory: int) -> int:
    """Return how many runs one call advances together.

    An accelerator takes as many as fit in `memory`. A core takes one, which then stays in cache,
    unless a step is too small to be worth a call.
    """
    places = len(slots())
    most = max(1, memory // bytes_per_run)
    if not on_accelerator():
        useful = min(32, _CPU_STEP_NUMBERS // step_numbers)
        most = min(most, max(1, useful)) if runs > _FEW_RUNS * places else 1
    return evenly(runs, most, places)


def evenly(runs: int, most: int, places: int) -> int:
    """Return the size of batches, up to `most`, that give every place the same work."""
    rounds = math.ceil(runs / (max(1, most) * places))
    return math.ceil(runs / (rounds * places))


def widest_float() -> str:
    """Name the precision for work that prefers float64, which a TPU does not have."""
    return "float32" if slots()[0].platform == "tpu" else "float64"


def training_dtype(dtype: Precision) -> np.dtype:
    """Like `checks.float_dtype`, where "auto" stands for `widest_float()`."""
    return checks.float_dtype(
        widest_float() if isinstance(dtype, str) and dtype == "auto" else dtype
    )


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """Enter 64-bit mode, for work that needs it. Beside a TPU, that work goes to the CPU."""
    on_tpu = widest_float() != "float64"
    with jax.default_device("cpu") if on_tpu else contextlib.nullcontext(), precision(np.float64):
        yield


def precision(dtype: np.dtype | type) -> contextlib.AbstractContextManager:
    """Switch this thread to 64-bit mode for a while, if `dtype` needs it."""
    return jax.enable_x64(True) if dtype == np.float64 else contextlib.nullcontext()


def sharding(device: Device) -> jax.sharding.Sharding:
    """Return the placement of an array on one device, or whole on each of a group."""
    if isinstance(device, Group):
        return jax.sharding.NamedSharding(device.mesh, jax.sharding.PartitionSpec())
    make = getattr(jax.sharding, "make_single_device_sharding", None)  # from JAX 0.10 on
    return (make or jax.sharding.SingleDeviceSharding)(device)


def under_mesh() -> bool:
    """Tell whether the caller has set a mesh."""
    return not jax.sharding.get_abstract_mesh().empty


@contextlib.contextmanager
def meshes_explained() -> Iterator[None]:
    """Add the remedy to JAX's complaint about code that is spread over a mesh of devices."""
    try:
        yield
    except Exception as error:
        if type(error).__name__ != "ShardingTypeError" and "incompatible devices" not in str(error):
            raise
        raise ValueError(
            "The objective uses a mesh of devices, or the call is under jax.set_mesh. minimize and "
            "studies give each device runs of its own, so call them with no mesh and no shard_map. "
            "To spread the objective itself, call jaxgde.solve under jax.set_mesh(mesh)."
        ) from error


def settings() -> tuple[object, ...]:
    """Return the values of JAX's settings in this thread."""
    return tuple(each.value for each in SETTINGS.values())


@contextlib.contextmanager
def settings_entered(wanted: Mapping[str, object]) -> Iterator[None]:
    """Give some of JAX's settings these values in this thread, for a while."""
    with contextlib.ExitStack() as stack:
        for name, value in wanted.items():
            if name in SETTINGS and SETTINGS[name].value != value:
                stack.enter_context(SETTINGS[name](value))
        yield


def inheriting(function: Callable[P, R]) -> Callable[P, R]:
    """Make a function run under this thread's JAX settings, whichever thread calls it."""
    wanted = dict(zip(SETTINGS, settings(), strict=True))

    def call(*arguments: P.args, **options: P.kwargs) -> R:
        with settings_entered(wanted):
            return function(*arguments, **options)

    return call


#: What a task of `spread` returns if it has more to do.
AGAIN = object()


def spread(
    task: Callable[[T, Device, threading.Event], R], items: Sequence[T], places: Sequence[Device]
) -> list[R]:
    """Call `task(item, device, cancelled)` for each item, on one thread per place.

    A compiled call releases the interpreter lock, so threads use every core without setting
    JAX's device count, which is fixed before most programs import this package.
    A task that returns `AGAIN` is called once more, after those that are waiting.
    """
    cancelled = threading.Event()
    waiting: queue.SimpleQueue[int] = queue.SimpleQueue()
    for index in range(len(items)):
        waiting.put(index)
    results: dict[int, R] = {}

    def work(device: Device) -> None:
        while not cancelled.is_set():
            try:
                index = waiting.get_nowait()
            except queue.Empty:
                return
            results[index] = task(items[index], device, cancelled)
            if results[index] is AGAIN:
                waiting.put(index)

    if len(items) <= 1 or len(places) == 1:
        work(places[0])
    else:
        with concurrent.futures.ThreadPoolExecutor(len(places)) as pool:
            try:
                with interrupt_deferred():  # or the pool would not wait for a thread just started
                    threads = [pool.submit(inheriting(work), place) for place in places]
                for done in concurrent.futures.as_completed(threads):
                    done.result()
            finally:
                cancelled.set()
    return [results[index] for index in range(len(items))]


@contextlib.contextmanager
def interrupt_deferred() -> Iterator[None]:
    """Hold the first Ctrl-C back until the block has ended."""
    is_main = threading.current_thread() is threading.main_thread()
    if not (is_main and callable(usual := signal.getsignal(signal.SIGINT))):
        yield
        return
    pressed = []

    def note(*_: object) -> None:
        pressed.append(signal.signal(signal.SIGINT, usual))

    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if pressed:
        usual(signal.SIGINT, None)
