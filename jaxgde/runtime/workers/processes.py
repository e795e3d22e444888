"""Local worker processes, each of which can be killed and replaced without disturbing the others.

loky starts them, since it needs neither a fork nor a guard in the main script. Its pool is not used:
that replaces a worker whose memory grows, and fails every task when one worker dies.
"""

import concurrent.futures
import contextlib
import multiprocessing
import os
import queue
import random
import signal
import threading
from multiprocessing.connection import Connection

import numpy as np

from jaxgde.runtime.workers import tasks
from jaxgde.runtime.workers.parcel import Parcel
from jaxgde.runtime.workers.tasks import Reply, Task

_EXIT_SECONDS = 2.0
_starting = threading.Lock()


class DiedError(RuntimeError):
    """A worker's process ended in the middle of a task."""


class Processes:
    """A pool whose processes start when they are first needed."""

    def __init__(self, count: int, timeout: float | None) -> None:
        self._timeout, self._threads = timeout, concurrent.futures.ThreadPoolExecutor(count)
        self._workers = [_Worker() for _ in range(count)]
        self._idle: queue.LifoQueue[_Worker] = queue.LifoQueue()
        for worker in self._workers:
            self._idle.put(worker)

    def submit(self, task: Task, parcel: Parcel) -> concurrent.futures.Future[Reply]:
        """Give a task to the next idle worker."""
        return self._threads.submit(self._serve, task, parcel)

    def close(self) -> None:
        """End every process: the busy ones at once."""
        self._threads.shutdown(wait=False, cancel_futures=True)
        for worker in self._workers:
            worker.dismiss()
        self._threads.shutdown()
        for worker in self._workers:
            worker.stop(_EXIT_SECONDS)

    def _serve(self, task: Task, parcel: Parcel) -> Reply:
        worker = self._idle.get()
        try:
            # No time limit applies to receiving the function.
            if not worker.holds(task.key) and (reply := worker.receive(parcel)).problem:
                return reply
            return worker.ask(task._replace(parcel=None), self._timeout if task.inputs else None)
        finally:
            self._idle.put(worker)


class _Worker:
    def __init__(self) -> None:
        self._process: multiprocessing.process.BaseProcess | None = None
        self._key: str | None = None
        self._busy = self._dismissed = False
        self._lock = threading.RLock()

    def holds(self, key: str) -> bool:
        if self._process is not None and not self._process.is_alive():
            self.stop()
        return self._key == key

    def receive(self, parcel: Parcel) -> Reply:
        with self._lock:
            if self._process is None and not self._dismissed:
                self._start()
        try:
            reply = self.ask(Task(parcel.key, parcel=parcel), None)
        except DiedError:
            return Reply(problem="its process ended while it loaded the function")
        self._key = None if reply.problem else parcel.key
        return reply

    def ask(self, task: Task, timeout: float | None) -> Reply:
        try:
            with self._lock:
                if self._dismissed:
                    raise EOFError
                self._busy = True
            self._pipe.send(task)
            if self._pipe.poll(timeout):
                return self._pipe.recv()
            error: Exception = TimeoutError(f"it took more than timeout={timeout} seconds")
        except (EOFError, OSError):
            error = DiedError("its process died")
        finally:
            self._busy = False
        self.stop()
        raise error

    def dismiss(self) -> None:
        with self._lock:
            self._dismissed = True
            if self._busy:
                self._kill()
            elif self._process is not None:
                with contextlib.suppress(OSError):
                    self._pipe.send(None)

    def stop(self, patience: float = 0) -> None:
        with self._lock:
            if self._process is not None:
                self._process.join(patience)
                self._kill()
                self._process.join()
                self._pipe.close()
            self._process = self._key = None

    def _kill(self) -> None:
        if self._process is not None and self._process.pid is not None:
            with contextlib.suppress(OSError, AttributeError):  # with the programs that it started
                os.killpg(self._process.pid, signal.SIGKILL)
            if self._process.is_alive():
                with contextlib.suppress(OSError):
                    os.kill(self._process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))

    def _start(self) -> None:
        from loky.backend import get_context

        context = get_context("loky")
        self._pipe, theirs = multiprocessing.Pipe()
        process, own = (
            context.Process(target=_work, args=(theirs,)),
            multiprocessing.current_process(),
        )
        process.daemon = True
        # A daemon, such as a Dask worker, may have no children lest they outlive it. These cannot.
        with _starting, theirs:
            was_daemon, own.daemon = own.daemon, False
            try:
                process.start()
            finally:
                own.daemon = was_daemon
        self._process = process


def _work(pipe: Connection) -> None:
    """Answer tasks until told to stop, or until the caller is gone."""
    if hasattr(os, "setpgid"):
        os.setpgid(0, 0)
    signal.signal(signal.SIGINT, lambda *_: None)
    multiprocessing.current_process().daemon = False
    os.environ["JAX_PLATFORMS"] = "cpu"
    inbox: queue.SimpleQueue[Task | None] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(pipe, inbox), daemon=True).start()
    while (task := inbox.get()) is not None:
        reply = tasks.perform(task)
        if task.parcel is not None:  # a module may have seeded these alike in every worker
            np.random.seed()
            random.seed()
        pipe.send(reply)


def _listen(pipe: Connection, inbox: "queue.SimpleQueue[Task | None]") -> None:
    try:
        while (task := pipe.recv()) is not None:
            inbox.put(task)
        inbox.put(None)
    except (EOFError, OSError):
        if hasattr(os, "killpg"):
            os.killpg(0, signal.SIGKILL)
        os._exit(1)
