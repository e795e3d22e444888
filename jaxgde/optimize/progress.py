"""One progress bar for all runs."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

from jaxgde.runtime import compiling

_TICK_SECONDS = 0.25
_LEAST_SECONDS = 1.0  # of searching, before anything is estimated


class Estimate:
    """The time that is left, from the stretches in which runs moved on and nothing compiled."""

    def __init__(self, total: float) -> None:
        self.total, self.done, self._lock = total, 0.0, threading.Lock()
        self._last: tuple[float, float] | None = None
        self._seconds = self._shares = 0.0

    def add(self, share: float) -> None:
        """Note a further share of the work."""
        with self._lock:
            now, compiled = time.perf_counter(), compiling.seconds()
            if self._last is not None and compiled == self._last[1]:
                self._seconds += now - self._last[0]
                self._shares += share
            self.done = min(self.total, self.done + share)
            self._last = now, compiled

    @property
    def seconds_left(self) -> float | None:
        """None until there is enough to go by."""
        if self._seconds < _LEAST_SECONDS or not self._shares:
            return None
        return (self.total - self.done) * self._seconds / self._shares


@contextlib.contextmanager
def progress_bar(
    wanted: bool | None, total: float, label: str = ""
) -> Iterator[Callable[[float], object] | None]:
    """Yield a function that advances a bar, or None. By default a terminal or notebook gets one."""
    interactive = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (interactive if wanted is None else wanted):
        yield None
        return
    from tqdm import tqdm

    estimate, ended = Estimate(total), threading.Event()
    shape = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    options = {"delay": 0 if wanted else 2, "leave": False, "miniters": 0}

    def tick() -> None:
        compiled = compiling.seconds()
        while not ended.wait(_TICK_SECONDS):
            left = estimate.seconds_left
            notes = [] if left is None else [f"{tqdm.format_interval(left)} of searching left"]
            notes += ["compiling"] * (compiled != (compiled := compiling.seconds()))
            bar.set_postfix_str(", ".join(notes), refresh=False)
            bar.update(estimate.done - bar.n)

    with tqdm(total=total, desc=label, bar_format=shape, **options) as bar:
        ticker = threading.Thread(target=tick, name="jaxgde-progress", daemon=True)
        ticker.start()
        try:
            yield estimate.add
        finally:
            ended.set()
            ticker.join()
