"""Ways to call a function on many inputs: here, in worker processes, or through an executor."""

import concurrent.futures
import contextlib
import dataclasses
import queue
import threading
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import loky

Call = Callable[[Any], Any]

_IDLE_SECONDS = 60
_idle: "queue.SimpleQueue[loky.ProcessPoolExecutor]" = queue.SimpleQueue()
_installed: list[Call] = []  # in a worker


@dataclasses.dataclass(frozen=True)
class Failure:
    """Stands for the result of a call that raised, crashed or took too long."""

    reason: str


@dataclasses.dataclass(frozen=True)
class Catching:
    """A function that returns a `Failure` instead of raising."""

    call: Call

    def __call__(self, given: object) -> object:
        try:
            return self.call(given)
        except Exception as error:
            return Failure(f"{type(error).__name__}: {error}")


def is_executor(workers: object) -> bool:
    """Tell whether something is a `concurrent.futures.Executor` or a Dask client."""
    return hasattr(workers, "submit")


def width(executor: Any) -> int | None:
    """Return how many calls an executor makes at once, if it tells."""
    if hasattr(executor, "nthreads"):
        return sum(executor.nthreads().values())
    return getattr(executor, "_max_workers", None)


def through(executor: Any, call: Call, inputs: Sequence[object]) -> list[Any]:
    """Map with the user's executor."""
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)
    return list(executor.map(call, inputs))


def pooled(workers: int, call: Call, inputs: Sequence[object]) -> list[Any]:
    """Map in worker processes, in chunks."""
    import loky

    pool = loky.get_reusable_executor(workers, timeout=_IDLE_SECONDS)
    return list(pool.map(call, inputs, chunksize=-(-len(inputs) // (2 * workers))))


def guarded(
    workers: int, call: Call, inputs: Sequence[object], timeout: float | None, carry_on: bool
) -> list[Any]:
    """Map in processes that are killed and replaced one by one if a call hangs or crashes."""
    import loky

    results: list[Any] = [None] * len(inputs)
    waiting, stop = iter(range(len(inputs))), threading.Event()
    busy: set[loky.ProcessPoolExecutor] = set()

    def hire() -> loky.ProcessPoolExecutor:
        try:
            worker = _idle.get_nowait()
        except queue.Empty:
            worker = loky.ProcessPoolExecutor(1, timeout=_IDLE_SECONDS)
        busy.add(worker)
        worker.submit(_install, call).result()  # so that imports do not count against the limit
        return worker

    def dismiss(worker: loky.ProcessPoolExecutor) -> None:
        busy.discard(worker)
        worker.shutdown(kill_workers=True)

    def serve() -> None:
        worker = None
        while not stop.is_set() and (index := next(waiting, None)) is not None:
            worker = worker or hire()
            future = worker.submit(_call, inputs[index])
            done = concurrent.futures.wait([future], timeout).done
            if done and not isinstance(future.exception(), concurrent.futures.BrokenExecutor):
                results[index] = future.result()
                continue
            dismiss(worker)
            reason = "its process died" if done else f"it took more than timeout={timeout} seconds"
            worker, results[index] = None, Failure(reason)
            if not carry_on:
                raise (RuntimeError if done else TimeoutError)(
                    f'The function failed: {reason}. Give on_error="worst" to count such points '
                    "as the worst."
                )
        if worker is not None and not stop.is_set():
            busy.discard(worker)
            _idle.put(worker)

    with concurrent.futures.ThreadPoolExecutor(workers) as threads:
        try:
            for each in concurrent.futures.as_completed(
                [threads.submit(serve) for _ in range(workers)]
            ):
                each.result()
        finally:
            stop.set()
            for worker in list(busy):
                with contextlib.suppress(Exception):
                    dismiss(worker)
    return results


def _install(call: Call) -> None:
    _installed[:] = [call]


def _call(given: object) -> object:
    return _installed[0](given)


@dataclasses.dataclass(frozen=True)
class WithArgs:
    """Calls `fn(*given, *args)`."""

    fn: Callable[..., Any]
    args: Sequence[object]

    def __call__(self, given: tuple[object, ...]) -> object:
        return self.fn(*given, *self.args)
