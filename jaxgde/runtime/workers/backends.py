"""The kinds of workers, behind one interface."""

import concurrent.futures
import contextlib
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from jaxgde.runtime import devices
from jaxgde.runtime.workers import tasks
from jaxgde.runtime.workers.parcel import Parcel
from jaxgde.runtime.workers.processes import DiedError, Processes
from jaxgde.runtime.workers.tasks import Reply, Task

Future = concurrent.futures.Future[Reply]
_RECOUNT_SECONDS = 0.5


class Backend:
    """Performs tasks.

    Attributes:
        threads: Whether its workers are known to share the caller's memory.
        isolates: Whether a worker's death touches only the task that it was performing.
        most_inputs: How many a task may have.
    """

    threads, isolates, most_inputs = False, False, 256

    def width(self) -> int:
        """Return how many calls it makes at once."""
        raise NotImplementedError

    def room(self) -> int:
        """Return how many tasks to keep submitted, so that no worker waits for its next one."""
        return 2 * self.width()

    def submit(self, batch: Sequence[Task], parcel: Parcel | None) -> list[Future]:
        """Start some tasks, whose function is in this parcel."""
        raise NotImplementedError

    def is_death(self, error: BaseException) -> bool:
        """Tell whether a task's error means that a worker died, and that others can take over."""
        return False

    def close(self) -> None:
        """Release what it holds. An executor of the user's stays open."""


class Local(Backend):
    """So many processes of jaxgde's own."""

    isolates = True

    def __init__(self, count: int, timeout: float | None) -> None:
        self._count, self._processes = count, Processes(count, timeout)
        self.most_inputs = Backend.most_inputs if timeout is None else 1

    def width(self) -> int:
        return self._count

    room = width

    def submit(self, batch: Sequence[Task], parcel: Parcel | None) -> list[Future]:
        assert parcel is not None
        return [self._processes.submit(task, parcel) for task in batch]

    def is_death(self, error: BaseException) -> bool:
        return isinstance(error, DiedError | TimeoutError)

    def close(self) -> None:
        self._processes.close()


class Pool(Backend):
    """A `concurrent.futures.Executor`.

    A pool of processes is of no more use once one of them has died, and forked processes hang in
    JAX. In both cases a loky pool of the same size, with the same initializer, stands in.
    """

    def __init__(self, executor: Any, computes_with_jax: bool) -> None:
        self._given = self._executor = executor
        self.threads = isinstance(executor, concurrent.futures.ThreadPoolExecutor)
        context = getattr(executor, "_mp_context", None) or getattr(executor, "_context", None)
        method = getattr(context, "get_start_method", lambda: None)()
        self._replaceable = method is not None
        if computes_with_jax and method == "fork":
            self._replace()

    def width(self) -> int:
        return getattr(self._given, "_max_workers", None) or devices.cores()

    def room(self) -> int:
        return super().room() if hasattr(self._given, "_max_workers") else 1024

    def submit(self, batch: Sequence[Task], parcel: Parcel | None) -> list[Future]:
        return [self._submit(task) for task in batch]

    def is_death(self, error: BaseException) -> bool:
        return self._replaceable and isinstance(error, concurrent.futures.BrokenExecutor)

    def close(self) -> None:
        if self._executor is not self._given:
            self._executor.shutdown(kill_workers=True)
        self._executor = self._given

    def _submit(self, task: Task) -> Future:
        try:
            return self._executor.submit(tasks.perform, task)
        except RuntimeError as error:
            if not self.is_death(error):
                raise
        self._replace()
        return self._executor.submit(tasks.perform, task)

    def _replace(self) -> None:
        import loky

        self.close()
        start = {name: getattr(self._given, f"_{name}") for name in ("initializer", "initargs")}
        self._executor = loky.ProcessPoolExecutor(self.width(), **start)


class Dask(Backend):
    """A Dask client. Its workers may come and go."""

    def __init__(self, client: Any) -> None:
        self._client, self._executor = client, client.get_executor(pure=False)
        self._count, self._counted = 1, -_RECOUNT_SECONDS
        self._plugin: Any = None

    def width(self) -> int:
        if time.monotonic() > self._counted + _RECOUNT_SECONDS:
            self._count, self._counted = sum(self._client.nthreads().values()), time.monotonic()
        return max(1, self._count)

    def submit(self, batch: Sequence[Task], parcel: Parcel | None) -> list[Future]:
        from jaxgde.runtime.workers.dask_plugin import Delivery

        if parcel is not None and (self._plugin is None or self._plugin.parcel is not parcel):
            self.close()
            self._plugin = Delivery(parcel)
            self._client.register_plugin(self._plugin)
        return [self._executor.submit(tasks.perform, task) for task in batch]

    def is_death(self, error: BaseException) -> bool:
        return type(error).__name__ == "KilledWorker"

    def close(self) -> None:
        if self._plugin is not None:
            with contextlib.suppress(Exception):  # the client may be closed
                self._client.unregister_worker_plugin(self._plugin.name)
        self._plugin = None


class Mapping(Backend):
    """A function like `map`, which gets all the inputs at once and shares them out by itself."""

    most_inputs = 1

    def __init__(self, function: Callable[..., Iterable[Reply]]) -> None:
        self._function, self.threads = function, function is map

    def width(self) -> int:
        return 1

    def room(self) -> int:
        return 2**31

    def submit(self, batch: Sequence[Task], parcel: Parcel | None) -> list[Future]:
        futures = [Future() for _ in batch]
        replies = self._function(tasks.perform, [task._replace(parcel=parcel) for task in batch])
        for future, reply in zip(futures, replies, strict=True):
            future.set_result(reply)
        return futures


def is_executor(workers: object) -> bool:
    """Tell whether something is a `concurrent.futures.Executor` or a Dask client."""
    return hasattr(workers, "submit")


def backend(workers: Any, timeout: float | None, computes_with_jax: bool) -> Backend:
    """Return the backend for a number of processes, an executor, a Dask client or a `map`."""
    if hasattr(workers, "get_executor"):
        return Dask(workers)
    if is_executor(workers):
        return Pool(workers, computes_with_jax)
    if callable(workers):
        return Mapping(workers)
    return Local(devices.cores() if workers == -1 else workers, timeout)


def width_of(workers: object) -> int:
    """Return how many calls some workers make at once, without starting any."""
    with contextlib.closing(backend(workers, None, False)) as unused:
        return unused.width()
