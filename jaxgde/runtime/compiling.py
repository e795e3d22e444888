"""The time that goes to compiling, so that it can be told apart from the time that goes to searching."""

import contextlib
import threading
import time
from collections.abc import Iterator

_lock, _thread = threading.Lock(), threading.local()
_jobs, _since, _total = 0, 0.0, 0.0


@contextlib.contextmanager
def at_work() -> Iterator[None]:
    """Mark a block that traces or compiles."""
    _count(1)
    try:
        yield
    finally:
        _count(-1)


@contextlib.contextmanager
def waiting() -> Iterator[None]:
    """Mark a block in which this thread does not search, because a program is not ready."""
    started, before = time.perf_counter(), waited()
    try:
        with at_work():
            yield
    finally:
        _thread.waited = before + time.perf_counter() - started


def waited() -> float:
    """Return the seconds that this thread has spent so."""
    return vars(_thread).get("waited", 0.0)


def seconds() -> float:
    """Return the seconds in which any thread has been tracing or compiling."""
    with _lock:
        return _total + (time.perf_counter() - _since if _jobs else 0)


def _count(change: int) -> None:
    global _jobs, _since, _total
    with _lock:
        now = time.perf_counter()
        _total, _since = _total + (now - _since if _jobs else 0), now
        _jobs += change
