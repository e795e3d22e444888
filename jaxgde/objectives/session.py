"""What host functions keep for the length of one search: workers, a time limit and a journal."""

import collections
import contextlib
import dataclasses
import math
import threading
from collections.abc import Callable, Iterator, Mapping

import numpy as np

from jaxgde.runtime.workers.dispatcher import Dispatcher

_IDLE_SECONDS = 60
_PREFIX = "journal:"
_spare: dict[object, tuple["Desk", threading.Timer]] = {}
_spare_lock = threading.Lock()


class Journal:
    """The evaluations since the runs were last saved. A resumed search looks them up.

    Attributes:
        on_entry: Is told the seconds that each further entry took to compute.
    """

    def __init__(self) -> None:
        self.on_entry: Callable[[float], None] = lambda seconds: None
        self._new: list[tuple[int, np.ndarray, np.ndarray]] = []
        self._stored: dict[tuple[int, bytes], list[np.ndarray]] = {}

    def inputs(self, points: np.ndarray, keys: np.ndarray | None) -> np.ndarray:
        """Return the row of bytes by which each call is recognised."""
        parts = [points] if keys is None else [points, keys]
        return np.hstack([np.ascontiguousarray(each).view(np.uint8) for each in parts])

    def originals(self, inputs: np.ndarray) -> np.ndarray:
        """Return, for each row, the one whose call serves it too."""
        return np.arange(len(inputs))

    def add(self, function: int, inputs: np.ndarray, values: np.ndarray, seconds: float) -> None:
        """Note a row of values for each row of input bytes. A call that failed has no values."""
        self._new.append((function, inputs, values))
        self.on_entry(seconds)

    def recall(self, function: int, inputs: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the rows that an earlier process evaluated, with their values. Each serves once."""
        for row, given in enumerate(inputs if self._stored else ()):
            if found := self._stored.get(key := (function, given.tobytes())):
                self._new.append((function, given[None], found[0][None]))
                yield row, found.pop(0)
                if not found:
                    del self._stored[key]

    def settle(self) -> None:
        """Forget the entries that the runs' state now holds."""
        self._new = []

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the entries, to be stored."""
        groups = collections.defaultdict(list)
        for function, inputs, values in self._entries():
            name = f"{_PREFIX}{function}:{values.shape[1]}"
            groups[f"{name}:inputs"].append(inputs)
            groups[f"{name}:values"].append(values)
        return {name: np.concatenate(parts) for name, parts in groups.items()}

    def load(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Take the entries among some stored arrays."""
        for name, inputs in arrays.items():
            if name.startswith(_PREFIX) and name.endswith(":inputs"):
                function, rows = int(name.split(":")[1]), arrays[name.replace("inputs", "values")]
                self._restore(function, inputs, rows)

    def _entries(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        yield from self._new
        for (function, given), found in self._stored.items():
            for values in found:
                yield function, np.frombuffer(given, np.uint8)[None], values[None]

    def _restore(self, function: int, inputs: np.ndarray, values: np.ndarray) -> None:
        for given, row in zip(inputs, values, strict=True):
            self._stored.setdefault((function, given.tobytes()), []).append(row)


@dataclasses.dataclass(eq=False)
class Session:
    """Shared by the host functions of a search.

    Attributes:
        deadline: The time of day after which no call starts, once one point has been measured.
        measured: Whether one has.
        pace: The points that were last measured in a second.
        edition: Rises whenever the user's code has run here, and may have changed the functions.
    """

    deadline: float = math.inf
    measured: bool = False
    pace: float = 0.0
    edition: int = 0
    journal: Journal | None = None


@dataclasses.dataclass(eq=False)
class Desk:
    """One function's part of a session.

    Attributes:
        number: Its place among the search's functions.
        edition: The session's, when the dispatcher was last given the function.
    """

    session: Session
    number: int = 0
    dispatcher: Dispatcher | None = None
    edition: int = -1

    def close(self) -> None:
        """End its workers."""
        if self.dispatcher is not None:
            self.dispatcher.close()
        self.dispatcher, self.edition = None, -1


@contextlib.contextmanager
def spare_desk(owner: object) -> Iterator[Desk]:
    """Lend a desk for one call outside any session, as under `solve`. Its workers stay for a while."""
    with _spare_lock:
        desk, timer = _spare.pop(owner, (Desk(Session()), None))
    if timer is not None:
        timer.cancel()
    desk.session.edition += 1
    try:
        yield desk
    except BaseException:
        desk.close()
        raise
    if desk.dispatcher is not None:
        timer = threading.Timer(_IDLE_SECONDS, _retire, (owner, desk))
        with _spare_lock:
            timer.daemon, kept = True, _spare.setdefault(owner, (desk, timer))[0] is desk
        (timer.start if kept else desk.close)()


def _retire(owner: object, desk: Desk) -> None:
    with _spare_lock:
        if _spare.get(owner, (None,))[0] is not desk:
            return
        del _spare[owner]
    desk.close()
