"""`remember=True`: a journal that forgets nothing, and knows what each run has paid for."""

from collections.abc import Iterator, Mapping

import jax
import numpy as np

from jaxgde.core.space import Space, lattice
from jaxgde.objectives.session import Journal
from jaxgde.protocol.known import Points

_OWNERS, _VISITED = "visits:owners", "visits:inputs"
# A search for a new point tries so many at once, at first within this share of each range.
_TRIES, _FIRST_REACH = 16, 1 / 64


class Memory(Journal):
    """All runs share the values. Each pays for a point when it first asks, so none affects another.

    An *owner* is a row of three numbers: the two words of a run's key, and its step.
    """

    def __init__(self, space: Space, known: Points | None) -> None:
        super().__init__()
        self._space, self._size = jax.tree.map(np.asarray, space), lattice.point_count(space)
        self._values: dict[tuple[int, bytes], np.ndarray] = {}
        self._visits: dict[tuple[int, int], dict[bytes, int]] = {}
        keys = [] if known is None else self._keys(known.points)
        for function, rows in enumerate(known.values if known else ()):
            self._values |= {(function, key): row for key, row in zip(keys, rows, strict=True)}
        self._known = set(keys)

    def inputs(self, points: np.ndarray, keys: np.ndarray | None) -> np.ndarray:
        return super().inputs(lattice.canonical(self._space.layout, points), None)

    def originals(self, inputs: np.ndarray) -> np.ndarray:
        first: dict[bytes, int] = {}
        return np.array([first.setdefault(a.tobytes(), k) for k, a in enumerate(inputs)], int)

    def add(self, function: int, inputs: np.ndarray, values: np.ndarray, seconds: float) -> None:
        self._restore(function, inputs, values)
        self.on_entry(seconds)

    def recall(self, function: int, inputs: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        for row, given in enumerate(inputs):
            if (found := self._values.get((function, given.tobytes()))) is not None:
                yield row, found

    def arrays(self) -> dict[str, np.ndarray]:
        visits = [(*run, step, a) for run, seen in self._visits.items() for a, step in seen.items()]
        return super().arrays() | {
            _OWNERS: np.array([each[:3] for each in visits], np.uint32).reshape(-1, 3),
            _VISITED: self._points([each[3] for each in visits]),
        }

    def load(self, arrays: Mapping[str, np.ndarray]) -> None:
        super().load(arrays)
        owners, points = arrays.get(_OWNERS, np.empty(0)).tolist(), arrays.get(_VISITED, ())
        for (first, second, step), point in zip(owners, points, strict=True):
            self._visits.setdefault((first, second), {}).setdefault(point.tobytes(), step)

    def with_news(self, points: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Move the first point of any run that asks only for repeats, so that every step gains one."""
        points, keys = points.copy(), self._keys(points)
        for owner in np.unique(owners, axis=0):
            seen, rows = self._seen(owner), np.flatnonzero((owners == owner).all(axis=1))
            # A resumed run makes again the steps since it was saved, and pays for them again.
            while seen and seen[next(reversed(seen))] >= owner[2]:
                seen.popitem()
            room = self._size is None or len(seen) + len(self._known) < self._size
            if room and not any(self._is_new(keys[row], seen) for row in rows):
                points[rows[0]] = self._new_near(points[rows[0]], owner)
        return points

    def repeated(self, points: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Note some measured points, and mark those that their runs had already."""
        marks = np.ones(len(points), np.int32)
        for row, (key, owner) in enumerate(zip(self._keys(points), owners, strict=True)):
            if self._is_new(key, seen := self._seen(owner)):
                seen[key], marks[row] = int(owner[2]), 0
        return marks

    def points(self, function: int) -> np.ndarray:
        """Return where a function's value is held, the oldest first."""
        return self._points([key for number, key in self._values if number == function])

    def values(self, function: int, points: np.ndarray) -> np.ndarray:
        """Return a function's row of values at some points; NaN where it failed or was not called."""
        found = [self._values.get((function, each.tobytes()), np.empty(0)) for each in points]
        table = np.full((len(points), max([1, *map(len, found)])), np.nan)
        for row, values in zip(table, found, strict=True):
            row[: len(values)] = values
        return table

    def _entries(self) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        for (function, key), values in self._values.items():
            if key not in self._known:
                yield function, np.frombuffer(key, np.uint8)[None], values[None]

    def _restore(self, function: int, inputs: np.ndarray, values: np.ndarray) -> None:
        self._values |= {(function, a.tobytes()): b for a, b in zip(inputs, values, strict=True)}

    def _keys(self, points: np.ndarray) -> list[bytes]:
        return [each.tobytes() for each in self.inputs(points, None)]

    def _points(self, keys: list[bytes]) -> np.ndarray:
        return np.frombuffer(b"".join(keys), float).reshape(-1, self._space.dim)

    def _seen(self, owner: np.ndarray) -> dict[bytes, int]:
        return self._visits.setdefault((int(owner[0]), int(owner[1])), {})

    def _is_new(self, key: bytes, seen: Mapping[bytes, int]) -> bool:
        return key not in seen and key not in self._known

    def _new_near(self, point: np.ndarray, owner: np.ndarray) -> np.ndarray:
        """Change more and more variables, farther and farther, until the point is new to a run."""
        space, dim, rng = self._space, self._space.dim, np.random.default_rng(owner.tolist())
        start, seen = np.pad(point, (0, len(space.lower) - dim)), self._seen(owner)
        whole = np.isfinite(lattice.value_counts(space))
        reach = np.pad(np.where(whole, 1.0, 0), (0, len(start) - dim))
        reach, rate = np.maximum(reach, _FIRST_REACH * (space.upper - space.lower)), 1 / dim
        while True:
            low, high = (
                np.clip(start + way * reach, space.floor, space.ceiling) for way in (-1, 1)
            )
            drawn = rng.uniform(low, high, (_TRIES, len(start))).astype(point.dtype)
            tried = space.points(np.where(rng.uniform(size=drawn.shape) < rate, drawn, start))
            for each, key in zip(tried, self._keys(tried), strict=True):
                if self._is_new(key, seen):
                    return each
            reach, rate = np.minimum(1.5 * reach, space.ceiling - space.floor), min(1.2 * rate, 1)
