"""An objective as a program of its own, which measures points in tiles of one size."""

import functools

import jax
import numpy as np
from jax import Array

from jaxgde.core.objective import Measurement, Objective, Request
from jaxgde.core.search import Run, Search
from jaxgde.core.types import PyTree
from jaxgde.runtime import costs
from jaxgde.runtime.devices import Device
from jaxgde.runtime.programs import Program, program, warn_of_compiler
from jaxgde.runtime.steppers.entry_points import Place, in_stage
from jaxgde.runtime.steppers.stepper import VERIFIED_POINTS, Stepper, Task
from jaxgde.runtime.steppers.sweep import Sweep
from jaxgde.runtime.xla_options import Effort
from jaxgde_kernels.tiles import in_tiles

# On a CPU a call loops over up to so many tiles, of which it skips the empty ones.
_TILES_A_CALL = 16


class TiledObjective:
    """Neither the algorithm nor the number of runs shapes its program, so a study compiles it once.

    Attributes:
        rows: The length of the arrays that a call takes.
    """

    def __init__(
        self, task: Task, example: Request, device: Device, looping: bool, effort: Effort
    ) -> None:
        """Start compiling. `example` has the shapes for one point."""
        self._task, self._device, self._example = task, device, example
        self._tile = costs.tile_rows(task.search, device.platform)
        self.rows = self._tile * (_TILES_A_CALL if looping else 1)
        self.program = self._compiled(effort)
        if task.verifier is not None and not self.program.verified:
            task.verifier.prepare()

    def __call__(self, request: Request, count: int) -> Measurement:
        """Measure the first `count` of `rows` points. The rest of the answer means nothing."""
        measured = self.program(self._data, request, np.int32(count))
        if self.program.verified or self._task.verifier is None:
            return measured
        if not (right := self._confirmed(request, measured, count)):
            again = (plain := self._compiled("plain"))(self._data, request, np.int32(count))
            # If plain options disagree too, the compiler is not the cause.
            if self._confirmed(request, again, count):
                self.program.verified, self.program = False, plain
                warn_of_compiler()
                return again
        self.program.verified = right or self.program.verified is None
        return measured

    def measure(self, request: Request) -> Measurement:
        """Measure any number of points, from NumPy arrays to NumPy arrays."""
        total, parts = len(request.points), []
        for first in range(0, total, self.rows):
            count = min(self.rows, total - first)
            tiles = jax.tree.map(functools.partial(self._filled, first, count), request)
            parts.append(self(tiles, count))
        return jax.tree.map(lambda *each: np.concatenate(each)[:total], *parts)

    @functools.cached_property
    def _data(self) -> list[Array]:
        return jax.device_put(jax.tree.leaves(self._task.search.objective), self._device)

    def _filled(self, first: int, count: int, rows: np.ndarray) -> np.ndarray:
        """Fill up the last tile with real points, on which the function is sure to end."""
        if count == self.rows:
            return rows[first : first + count]
        filled = np.empty((self.rows, *rows.shape[1:]), rows.dtype)
        filled[:count], filled[count : count + self._tile] = rows[first:], rows[-1]
        return filled

    def _confirmed(self, request: Request, measured: Measurement, count: int) -> bool:
        assert self._task.verifier is not None
        rows = slice(0, count, -(-count // VERIFIED_POINTS))
        found = jax.tree.map(lambda leaf: np.asarray(leaf)[rows], (request.points, measured))
        return self._task.verifier.agrees(*found)

    def _compiled(self, effort: Effort) -> Program:
        shapes = jax.tree.map(lambda a: a.update(shape=(self.rows, *a.shape)), self._example)
        arguments = self._task.search.objective, shapes, np.int32(0)
        found = program(
            _in_tiles, False, *arguments, device=self._device, effort=effort, tile=self._tile
        )
        return self._compiled("plain") if found.verified is False else found


class ApartStepper(Stepper):
    """What the steppers have in common whose steps do not hold the objective."""

    def _for_steps(self, search: Search) -> Search:
        return search.replace(objective=search.objective.without_function())

    @functools.cached_property
    def _lane(self) -> Run:
        """The shapes of one run."""
        return jax.tree.map(lambda a: a.update(shape=a.shape[self.lanes > 1 :]), self._run)

    def _tiled(self, task: Task, looping: bool) -> TiledObjective:
        """Start to compile a task's objective."""
        effort: Effort = "quick" if self._is_short else "full"
        effort = effort if costs.repays_optimising(task.search, len(task.runs)) else "least"
        return TiledObjective(task, self._one_point(), self.device, looping, effort)

    def _one_point(self) -> Request:
        """Return the shapes of one point's part in a request."""
        row = jax.ShapeDtypeStruct((1, len(self.search.space.lower)), self.search.space.lower.dtype)
        request = _request.eval_shape(self._stepping.sweep, self._lane, row)
        shapes = request._replace(used=None)
        return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), shapes)

    def _trial_shapes(self, number: int) -> tuple[PyTree, PyTree]:
        """Return the shapes of one run's trials and notes in a stage."""
        return _trials.eval_shape(self._stepping.sweep, self._lane, self._places[number])


@jax.jit  # like the next, so that all the problems of a study share its trace
def _request(sweep: Sweep, run: Run, rows: Array) -> Request:
    return sweep[np.zeros((), np.int32)].request(run, rows)


@functools.partial(jax.jit, static_argnums=2)
def _trials(sweep: Sweep, run: Run, where: Place) -> tuple[Array, PyTree]:
    return Search.trials(*in_stage(sweep[np.zeros((), np.int32)], run, where))


def _in_tiles(objective: Objective, request: Request, count: Array, tile: int) -> Measurement:
    return in_tiles(objective.measure, request, count, tile)
