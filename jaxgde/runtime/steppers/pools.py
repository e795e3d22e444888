"""Where the lanes of a batch put their points when the objective is apart, and what measures them."""

import functools
from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core import cut_short
from jaxgde.core.objective import Measurement, Objective, Request
from jaxgde.core.search import Search
from jaxgde.core.types import Numbers, PyTree
from jaxgde.runtime import costs
from jaxgde.runtime.devices import Device
from jaxgde.runtime.programs import Program, checked, program
from jaxgde.runtime.steppers.exchange import Standing
from jaxgde.runtime.steppers.packing import one_of, rows_of
from jaxgde.runtime.steppers.stepper import VERIFIED_POINTS, Task
from jaxgde.runtime.steppers.sweep import joined, row_of
from jaxgde.runtime.xla_options import Effort
from jaxgde_kernels.tiles import in_tiles


class HostPool:
    """One array of points, whose rows in use go to Python.

    Attributes:
        lengths: The rows of each array of points: one here.
        shapes: Those of each array's request, and of its measurement.
    """

    programs: Sequence[Program] = ()

    def __init__(self, objective: Objective, example: Request, length: int) -> None:
        """`example` has the shapes for one point."""
        self._objective, self.lengths = objective, [length]
        # Measuring no points calls nothing.
        answer = objective.measure(
            jax.tree.map(lambda a: np.zeros((0, *a.shape), a.dtype), example)
        )
        self.shapes: PyTree = (rows_of(example, length),), [rows_of(one_of(answer), length)]

    def measure(self, request: Request, count: Numbers, table: Numbers, _: int) -> Measurement:
        """Measure the first `count` points. An exception carries those that were measured."""
        session, rows = self._objective.session, np.arange(int(count))
        if session is not None and session.deadline < np.inf:
            # The runs take turns, so that each has its share when the time is up.
            lanes = Standing(*np.asarray(table).T)
            starts = np.zeros_like(rows)
            starts[lanes.first[lanes.asked > 0]] = lanes.first[lanes.asked > 0]
            rows = np.argsort(rows - np.maximum.accumulate(starts), stable=True)

        def placed(found: np.ndarray) -> np.ndarray:
            whole = np.zeros((self.lengths[0], *found.shape[1:]), found.dtype)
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
    """Arrays with a tile of points for each problem, and for each array one program of all problems.

    The algorithm does not shape these programs, so a study compiles them once. A CPU has one array
    and one problem, and skips the rows that are not in use. An accelerator cannot skip any without
    making its host wait. So it has a few arrays, and uses the smallest whose tiles hold the points.

    Attributes:
        lengths: The rows of each array, the largest first.
        shapes: Those of each array's request, and of its measurement.
    """

    def __init__(
        self,
        tasks: Sequence[Task],
        example: Request,
        sizes: Sequence[int],
        device: Device,
        effort: Effort,
        skips: bool,
    ) -> None:
        """Start compiling. `tasks` has an entry for each tile, in the order that `tiles_of` gives."""
        self._tasks, self._example, self._sizes = tasks, example, sizes
        self._device, self._skips = device, skips
        alike: dict[Hashable, list[Search]] = {}
        for task in tasks:
            alike.setdefault(structure(task.search.objective), []).append(task.search)
        groups = [joined([each.objective for each in own]) for own in alike.values()]
        self._objectives = [objective for objective, _ in groups]
        self._groups = tuple(
            (len(own), varying, max(1, costs.tile_rows(own[0], skips) // len(own)))
            for own, (_, varying) in zip(alike.values(), groups, strict=True)
        )
        self.lengths = [len(tasks) * size for size in sizes]
        self.programs = [self._compiled(length, effort) for length in self.lengths]
        answer = one_of(self.programs[0].shapes)
        requests = tuple(rows_of(example, length) for length in self.lengths)
        self.shapes: PyTree = requests, [rows_of(answer, length) for length in self.lengths]
        for task in tasks if not all(each.verified for each in self.programs) else ():
            if task.verifier is not None:
                task.verifier.prepare()

    def measure(self, request: Request, count: Numbers, _: Numbers, number: int) -> Measurement:
        """Measure one of the arrays. On a CPU, the answer means nothing beyond `count` rows."""
        tuned = self.programs[number]
        if tuned.verified or not count:
            return tuned(self._data, request, count)

        def attempt(each: Program) -> tuple[Measurement, bool]:
            measured = each(self._data, request, count)
            return measured, self._confirmed(request, measured, int(count))

        plain = functools.partial(self._compiled, self.lengths[number], "plain")
        self.programs[number], measured = checked(tuned, plain, attempt)
        return measured

    def placed(self, tiles: np.ndarray, rows: np.ndarray) -> tuple[int, np.ndarray]:
        """Given each lane's tile and rows, return the array to use, and each lane's place in all."""
        totals, order = np.bincount(tiles, rows).astype(int), np.argsort(tiles, stable=True)
        number = max(k for k, size in enumerate(self._sizes) if size >= totals.max())
        before = np.empty_like(rows)
        before[order] = np.cumsum(rows[order]) - rows[order]
        within = before - (np.cumsum(totals) - totals)[tiles]
        return number, sum(self.lengths[:number]) + tiles * self._sizes[number] + within

    @functools.cached_property
    def _data(self) -> list[Array]:
        return jax.device_put(jax.tree.leaves(self._objectives), self._device)

    def _confirmed(self, request: Request, measured: Measurement, count: int) -> bool:
        size = len(request.points) // len(self._tasks)
        rows = np.unique(np.linspace(0, min(count, size) - 1, VERIFIED_POINTS, dtype=int))
        found = jax.tree.map(np.asarray, (request.points, measured))
        return all(
            task.verifier.agrees(*jax.tree.map(lambda a, k=k: a[k * size + rows], found))
            for k, task in enumerate(self._tasks)
            if task.verifier is not None
        )

    def _compiled(self, length: int, effort: Effort) -> Program:
        shapes = rows_of(self._example, length)
        traits: PyTree = {"device": self._device, "effort": effort}
        traits |= {"groups": self._groups, "skips": self._skips}
        found = program(_measured, False, self._objectives, shapes, np.int32(0), **traits)
        return self._compiled(length, "plain") if found.verified is False else found


def _measured(
    objectives: list[Objective],
    request: Request,
    count: Array,
    groups: tuple[tuple[int, tuple[bool, ...], int], ...],
    skips: bool,
) -> Measurement:
    """Each group has some tiles with one code, marks the data that differ, and limits the rows at once."""
    size, start, parts = len(request.points) // sum(group[0] for group in groups), 0, []

    def of_group(objective: Objective, rows: slice, varying: tuple[bool, ...], most: int) -> PyTree:
        def tile(number: Array, own: Request) -> Measurement:
            measure = row_of(objective, varying, number).measure
            return in_tiles(measure, own, count if skips else size, most)

        own = jax.tree.map(lambda a: a[rows], request)
        if len(own.points) == size:
            return tile(jnp.int32(0), own)
        own = jax.tree.map(lambda a: a.reshape(-1, size, *a.shape[1:]), own)
        found = jax.vmap(tile)(jnp.arange(len(own.points)), own)
        return jax.tree.map(lambda a: jax.lax.collapse(a, 0, 2), found)

    for objective, (tiles, varying, most) in zip(objectives, groups, strict=True):
        parts.append(
            of_group(objective, slice(start, start := start + tiles * size), varying, most)
        )
    return jax.tree.map(lambda *each: jnp.concatenate(each), *parts)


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
