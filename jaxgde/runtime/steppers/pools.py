"""Where the lanes of a batch put their points when the objective is apart, and what measures them."""

import functools
import itertools
from collections.abc import Hashable, Sequence
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core import cut_short
from jaxgde.core.each import joined, row_of
from jaxgde.core.objective import Measurement, Objective, Request
from jaxgde.core.search import Search
from jaxgde.core.types import Numbers, PyTree
from jaxgde.runtime import costs
from jaxgde.runtime.devices import Device
from jaxgde.runtime.programs import Program, checked, program
from jaxgde.runtime.steppers.exchange import Standing
from jaxgde.runtime.steppers.packing import one_of, rows_of
from jaxgde.runtime.steppers.stepper import VERIFIED_POINTS
from jaxgde.runtime.steppers.tasks import Task
from jaxgde.runtime.xla_options import Effort
from jaxgde_kernels.tiles import in_tiles


class HostPool:
    """One array of points, whose rows in use go to Python.

    Attributes:
        shapes: Those of the pool's request, and of its measurement.
    """

    programs: Sequence[Program] = ()

    def __init__(self, objective: Objective, example: Request, length: int) -> None:
        """`example` has the shapes for one point."""
        self._objective, self._length = objective, length
        # Measuring no points calls nothing.
        answer = objective.measure(
            jax.tree.map(lambda a: np.zeros((0, *a.shape), a.dtype), example)
        )
        self.shapes: PyTree = rows_of((example, one_of(answer)), length)

    def measure(self, request: Request, count: Numbers, table: Numbers, *_: object) -> Measurement:
        """Measure the first `count` points. An exception carries those that were measured."""
        session, rows = self._objective.session, np.arange(int(count))
        if session is not None and session.deadline < np.inf:
            # The runs take turns, so that each has its share when the time is up.
            lanes = Standing(*np.asarray(table).T)
            starts = np.zeros_like(rows)
            starts[lanes.first[lanes.asked > 0]] = lanes.first[lanes.asked > 0]
            rows = np.argsort(rows - np.maximum.accumulate(starts), stable=True)

        def placed(found: np.ndarray) -> np.ndarray:
            whole = np.zeros((self._length, *found.shape[1:]), found.dtype)
            whole[rows] = found
            return whole

        try:
            request = jax.tree.map(lambda leaf: np.asarray(leaf).take(rows, axis=0), request)
            return jax.tree.map(placed, self._objective.measure(request))
        except BaseException as error:
            if (finished := cut_short.detach(error)) is not None:
                cut_short.attach(error, jax.tree.map(placed, finished))
            raise


class CompiledPool:
    """An array with a tile of points for each problem, and programs that measure all problems.

    The algorithm does not shape these programs, so a study compiles them once. A CPU has one
    problem, and skips the rows that are not in use. An accelerator cannot skip any without making its
    host wait. So it has programs for windows of a few sizes, and uses the smallest that will do.

    Attributes:
        sizes: The rows of a tile that each program measures, the most first.
        shapes: Those of the pool's request, and of its measurement.
    """

    def __init__(
        self,
        tasks: Sequence[Task],
        example: Request,
        rows: int,
        sizes: Sequence[int],
        device: Device,
        effort: Effort,
        skips: bool,
    ) -> None:
        """Start compiling. `tasks` has an entry for each tile of so many rows, in `tiles_of`'s order."""
        self._tasks, self._rows, self.sizes = tasks, rows, sizes
        self._device, self._skips = device, skips
        alike: dict[Hashable, list[Search]] = {}
        for task in tasks:
            alike.setdefault(structure(task.search.objective), []).append(task.search)
        self._objectives = [joined([each.objective for each in own]) for own in alike.values()]
        self._groups = tuple(
            (len(own), max(1, costs.tile_rows(own[0], skips) // len(own))) for own in alike.values()
        )
        request, answer = rows_of(example, len(tasks) * rows), None
        if sizes[0] < rows:  # a window's values are then put among earlier ones
            answer = jax.eval_shape(_measure, tasks[0].search.objective, request)
        self._given = request, answer, np.int32(0), np.int32(0)
        self.programs = [self._compiled(size, effort) for size in sizes]
        self.shapes: PyTree = request, self.programs[0].shapes
        for task in tasks if not all(each.verified for each in self.programs) else ():
            if task.verifier is not None:
                task.verifier.prepare()

    def measure(
        self, request: Request, count: Numbers, _: Numbers, most: int, answers: Measurement
    ) -> Measurement:
        """Measure up to `most` rows of each tile, and `count` in all. The rest means nothing."""
        for number, start in self.windows(most):
            given = request, answers if self.sizes[0] < self._rows else None, np.int32(start), count
            if self.programs[number].verified or not count:
                answers = self.programs[number](self._data, *given)
            else:
                answers = self._checked(number, given, start)
        return answers

    def windows(self, most: int) -> list[tuple[int, int]]:
        """Return the program and the first row of each call that measures so many rows of a tile."""
        number = max((k for k, size in enumerate(self.sizes) if size >= most), default=0)
        return [(number, start) for start in range(0, max(most, 1), self.sizes[number])]

    def placed(self, tiles: np.ndarray, rows: np.ndarray) -> tuple[int, np.ndarray]:
        """Given each lane's tile and rows, return the rows of the fullest tile and each lane's place."""
        totals, order = np.bincount(tiles, rows).astype(int), np.argsort(tiles, stable=True)
        before = np.empty_like(rows)
        before[order] = np.cumsum(rows[order]) - rows[order]
        return int(totals.max()), tiles * self._rows + before - (np.cumsum(totals) - totals)[tiles]

    @functools.cached_property
    def _data(self) -> list[Array]:
        return jax.device_put(jax.tree.leaves(self._objectives), self._device)

    def _checked(self, number: int, given: PyTree, start: int) -> Measurement:
        request, last = given[0], min(int(given[-1]), self.sizes[number]) - 1
        rows = start + np.unique(np.linspace(0, last, VERIFIED_POINTS, dtype=int))

        def attempt(each: Program) -> tuple[Measurement, bool]:
            measured = each(self._data, *given)
            found = jax.tree.map(np.asarray, (request.points, measured))
            return measured, all(
                task.verifier.agrees(*jax.tree.map(itemgetter(k * self._rows + rows), found))
                for k, task in enumerate(self._tasks)
                if task.verifier is not None
            )

        plain = functools.partial(self._compiled, self.sizes[number], "plain")
        self.programs[number], measured = checked(self.programs[number], plain, attempt)
        return measured

    def _compiled(self, size: int, effort: Effort) -> Program:
        traits: PyTree = {"device": self._device, "effort": effort}
        traits |= {"groups": self._groups, "size": size, "skips": self._skips}
        found = program(_measured, False, self._objectives, *self._given, **traits)
        return self._compiled(size, "plain") if found.verified is False else found


def _measured(
    objectives: list[Objective],
    request: Request,
    earlier: Measurement | None,
    start: Array,
    count: Array,
    groups: tuple[tuple[int, int], ...],
    size: int,
    skips: bool,
) -> Measurement:
    """Each group has some tiles with one code, and limits the rows at once."""
    edges = list(itertools.accumulate((group[0] for group in groups), initial=0))

    def tiled(rows: Array) -> Array:
        return rows.reshape(edges[-1], -1, *rows.shape[1:])

    def of_group(objective: Objective, own: Request, most: int) -> PyTree:
        def tile(number: Array, own: Request) -> Measurement:
            measure = row_of(objective, number).measure
            return in_tiles(measure, own, count if skips else size, most)

        if len(own.points) > 1:
            return jax.vmap(tile)(jnp.arange(len(own.points)), own)
        return jax.tree.map(itemgetter(None), tile(jnp.int32(0), jax.tree.map(itemgetter(0), own)))

    window = jax.tree.map(lambda a: lax.dynamic_slice_in_dim(tiled(a), start, size, 1), request)
    parts = [
        of_group(objective, jax.tree.map(itemgetter(slice(*span)), window), group[1])
        for objective, group, span in zip(
            objectives, groups, itertools.pairwise(edges), strict=True
        )
    ]
    found = jax.tree.map(lambda *each: jnp.concatenate(each), *parts)
    if earlier is not None:
        put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=1)
        found = jax.tree.map(put, jax.tree.map(tiled, earlier), found)
    return jax.tree.map(lambda a: lax.collapse(a, 0, 2), found)


def _measure(objective: Objective, request: Request) -> Measurement:
    return objective.measure(request)


def structure(objective: Objective) -> Hashable:
    """Return what objectives have in common if they have one code."""
    leaves, tree = jax.tree.flatten(objective)
    return tree, *map(np.shape, leaves)


def tiles_of(searches: Sequence[Search]) -> np.ndarray:
    """Number the different objectives of some searches, so that those of one code are neighbours."""
    codes: dict[Hashable, int] = {}
    contents: dict[Hashable, int] = {}
    keys = []
    for search in searches:
        code, leaves = structure(search.objective), jax.tree.leaves(search.objective)
        data = (a.tobytes() if isinstance(a, np.ndarray) else id(a) for a in leaves)
        content = contents.setdefault((code, *data), len(contents))
        keys.append(codes.setdefault(code, len(codes)) * len(searches) + content)
    return np.unique(keys, return_inverse=True)[1]
