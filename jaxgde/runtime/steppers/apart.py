"""Steps around an objective that is apart: host code, or a program of its own.

A generation is two calls from Python, however many problems the batch has: one measures a pool of
points, and the other tells the runs their values and asks for the next points. Python queues a burst of
generations, and only then looks where the runs stand and restarts those that wait for it.
"""

import contextlib
import dataclasses
import functools
import math
import time
from collections.abc import Callable, Hashable, Iterator

import jax
import numpy as np
from jax import Array

from jaxgde.core import cut_short
from jaxgde.core.objective import Measurement, Request
from jaxgde.core.outcome import Outcome, Status
from jaxgde.core.schedule import Stage, floor_of, for_all_phases, stages_of
from jaxgde.core.search import Run, Search
from jaxgde.core.types import PyTree
from jaxgde.runtime import compiling, costs, devices
from jaxgde.runtime.programs import Program, program
from jaxgde.runtime.steppers import exchange
from jaxgde.runtime.steppers.batch import FOREVER, Batch, Cut
from jaxgde.runtime.steppers.entry_points import Lanes, Place, in_stage
from jaxgde.runtime.steppers.exchange import Held, Orders, Standing
from jaxgde.runtime.steppers.flight import Flight, Setting
from jaxgde.runtime.steppers.packing import Packing, one_of
from jaxgde.runtime.steppers.pools import CompiledPool, HostPool, tiles_of
from jaxgde.runtime.steppers.stepper import CHUNK_SECONDS, Stepper
from jaxgde.runtime.steppers.sweep import Sweep
from jaxgde.runtime.xla_options import Effort
from jaxgde_kernels.fusion import accelerator_path


class ApartStepper(Stepper):
    """On a CPU every run steps in its own stage, and one that has finished costs nothing.

    On an accelerator all step together, whatever their phases, in the stage of the largest.
    """

    def programs(self, tasks: np.ndarray) -> list[Program]:
        setting = self._setting(tasks)
        return [*setting.steps.values(), *setting.pool.programs, *filter(None, [setting.restart])]

    def memory(self, tasks: np.ndarray) -> int:
        setting = self._setting(tasks)
        measuring = sum(each.scratch for each in setting.pool.programs[:1])
        return setting.steps[self._largest].memory + measuring

    def advance(self, batch: Batch, until: int) -> None:
        started, waited, batch.cut = time.perf_counter(), compiling.waited(), None
        try:
            with self._in_flight(batch) as flight:
                lanes = flight.standing
                while batch.waits(until) and time.perf_counter() < started + CHUNK_SECONDS:
                    lanes = self._burst(flight, lanes, batch, until)
        finally:
            batch.seconds += time.perf_counter() - started - (compiling.waited() - waited)

    def outcome(self, batch: Batch) -> Outcome:
        """Count the measured points of a step that was cut short, on a copy of the runs."""
        if batch.cut is None or not batch.cut.measured.any():
            return super().outcome(batch)
        answer, firsts, measured = batch.cut
        copy = dataclasses.replace(batch, lanes=jax.tree.map(np.array, batch.lanes), cut=None)
        with self._in_flight(copy, restarts=False) as flight:
            self._ask(flight, flight.standing, measured > 0, FOREVER)
            flight.stand((lanes := flight.standing)._replace(first=firsts))
            flight.tell(self._stepping.data, answer)
        result = super().outcome(copy)
        left = np.maximum(lanes.asked - measured, 0).reshape(np.shape(result.nfev))
        going = (left > 0) & (result.status != Status.TARGET)
        return result.replace(
            nfev=(result.nfev - left).astype(result.nfev.dtype),
            nit=np.maximum(result.nit - (left > 0), 0),
            status=np.where(going, np.int32(Status.RUNNING), result.status),
            success=result.success & ~going,
        )

    def _burst(self, flight: Flight, lanes: Standing, batch: Batch, until: int) -> Standing:
        started, waited, waiting = time.perf_counter(), compiling.waited(), batch.waiting(until)
        length = min(self._burst_length, until - int(lanes.step[waiting].min()))
        if self._together or not lanes.asked[waiting].all():
            self._ask(flight, lanes, waiting, until)
        for _ in range(length):
            flight.tell(self._stepping.data, _measured(flight, batch))
        batch.progress = (lanes := flight.restarted(self._outline.data)).progress
        seconds = time.perf_counter() - started - (compiling.waited() - waited)
        if self._together:  # the clock must not decide which program measures a point
            self.scan = 1 if self._is_slow(seconds / length * self.scan) else self.scan
        elif not self.search.objective.on_host:
            self._affordable = max(1, int(length * CHUNK_SECONDS / 4 / seconds))
        return lanes

    @property
    def _burst_length(self) -> int:
        if not self._together:
            return min(self.scan, self._affordable)
        # Runs restart between bursts, and with whole periods they go on refreshing together.
        return -(-self.scan // self._period) * self._period

    def _ask(self, flight: Flight, lanes: Standing, waiting: np.ndarray, until: int) -> None:
        """Give each waiting lane to a stage, and see that its trials are in the pool."""
        stages, pool = self._stages_of(lanes.progress, waiting), flight.setting.pool
        rooms = waiting * np.array([stage.rows for stage in self.stages])[stages]
        floors = np.array([floor_of(stage, self.stages) for stage in self.stages])[stages]
        firsts = 0 * rooms
        if self._together and isinstance(pool, CompiledPool):  # all ask again, at new places
            flight.stand(lanes := lanes._replace(asked=0 * rooms))
            stages[:], floors, rooms = stages[waiting].min(), 0 * rooms, waiting * lanes.size
            rows = np.minimum(rooms, self._trials(stages[0]))
            flight.most, firsts = pool.placed(self._tiles(flight.searches), rows)
        orders = {}
        for stage in np.unique(stages[waiting]).tolist():
            own = rooms * (stages == stage)
            columns = Orders(flight.searches, 0 * own + until, floors, own, firsts)
            orders[stage] = np.stack(columns, axis=1).astype(np.int32)
            if own[unasked := lanes.asked == 0].any():
                flight.ask(self._stepping.data, stage, orders[stage] * unasked[:, None])
        flight.orders = jax.device_put(orders, self.device)

    @contextlib.contextmanager
    def _in_flight(self, batch: Batch, restarts: bool = True) -> Iterator[Flight]:
        """Pack a batch's runs, and put them back afterwards."""
        search, runs = batch.lanes
        runs = jax.tree.map(lambda leaf: leaf if self.lanes > 1 else leaf[None], runs)
        searches = np.zeros(self.lanes, np.int32) if search is None else np.array(search, ndmin=1)
        lanes = np.unique(self._tiles(searches), return_index=True)[1]
        rows = np.asarray(runs.state.best_row)[:, None]
        points = np.vstack([self.tasks[searches[k]].search.space.points(rows[k]) for k in lanes])
        flight = Flight(self._setting(searches), searches, runs, batch.progress, points)
        try:
            yield flight
        finally:
            with devices.interrupt_deferred():
                if not flight.is_lost:
                    standing = flight.restarted(self._outline.data) if restarts else flight.standing
                    found = flight.runs, standing.progress
                    found = jax.tree.map(lambda leaf: leaf if self.lanes > 1 else leaf[0], found)
                    batch.lanes, batch.progress = Lanes(search, found[0]), found[1]

    def _prepare(self) -> None:
        self._settings, self._affordable = dict[Hashable, Setting](), 1
        self._lane = one_of(self._run) if self.lanes > 1 else self._run
        self._packing = Packing.of(self._lane)
        table = np.zeros((self.lanes, len(Standing._fields)), np.int32)
        self._held = self._packing.outline(self.lanes), table

    def _for_steps(self, search: Search) -> Search:
        return search.replace(objective=search.objective.without_function())

    def _staged(self, stages: list[Stage]) -> list[Stage]:
        return for_all_phases(stages, self.search.algorithm) if self._together else stages

    @functools.cached_property
    def _period(self) -> int:
        """The steps after which all that refresh have done so a whole number of times."""
        periods = []

        def note(run: Run) -> None:
            for stage in stages_of(self.search.algorithm.loop_schedule(), self.search.algorithm):
                if (refresh := stage.algorithm.loop_schedule().refresh) is not None:
                    periods.append(int(refresh.period(run.state)))

        jax.eval_shape(note, self._lane)
        return math.lcm(*periods)

    @functools.cached_property
    def _objectives(self) -> np.ndarray:
        if not self.tasks.several:
            return np.zeros(1, int)
        return tiles_of([self.tasks[k].search for k in range(len(self.tasks))])

    def _tiles(self, searches: np.ndarray) -> np.ndarray:
        """Return each lane's tile. The cells of a grid have one objective, and share its tile."""
        return np.unique(self._objectives[searches], return_inverse=True)[1]

    def _setting(self, searches: np.ndarray) -> Setting:
        """Start to compile what a batch needs, given each lane's search."""
        own, lanes, counts = np.unique(self._objectives[searches], True, return_counts=True)
        key = own.tobytes(), int(counts.max())
        with self._lock, accelerator_path(self._together):
            if key not in self._settings:
                pool = self._pool(searches[lanes], key[1] * self._trials(self._largest))
                steps = {number: self._step(number, pool) for number in range(len(self.stages))}
                parts = pool, steps, self._restart(), self._packing, self.device
                self._settings[key] = Setting(*parts)
        return self._settings[key]

    def _pool(self, searches: np.ndarray, most: int) -> HostPool | CompiledPool:
        """Make the pool for some problems, none of which has more than so many points at once."""
        if self.search.objective.on_host:
            return HostPool(self.search.objective, self._point, most)
        tasks, rows = [self.tasks[k] for k in searches], costs.pool_rows(self.search, most)
        sizes = rows, costs.windows(self.search, rows)
        repays = any(costs.repays_optimising(task.search, len(task.runs)) for task in tasks)
        effort: Effort = "quick" if repays else "least"  # more would gain an objective little
        return CompiledPool(tasks, self._point, *sizes, self.device, effort, not self._together)

    def _step(self, number: int, pool: HostPool | CompiledPool) -> Program:
        where, (request, answers) = self._places[number], pool.shapes
        trials = Packing.of(_trials.eval_shape(self._stepping.sweep, self._lane, where))
        held = Held(*self._held, trials.outline(self.lanes), request)
        orders = np.zeros((self.lanes, len(Orders._fields)), np.int32)
        return self._compiled(
            exchange.tell_and_ask,
            *(self._stepping.sweep, held, answers, orders, np.int32(0)),
            step_numbers=self._step_numbers(number),
            effort=self._effort(number),
            where=where,
            packings=(self._packing, trials),
        )

    def _restart(self) -> Program | None:
        if self.search.algorithm.loop_schedule().restart_due is None:
            return None
        given = self._outline.sweep, self._held, np.zeros(self.lanes, np.int32)
        return self._compiled(exchange.restart, *given, of_runs=self._packing)

    def _compiled(
        self, function: Callable[..., PyTree], *given: PyTree, **more: Hashable
    ) -> Program:
        options: PyTree = {"step_numbers": 0, "device": self.device, "donate": True} | more
        return program(function, False, *given, turns=True, **options)

    @functools.cached_property
    def _point(self) -> Request:
        """The shapes of one point's part in a request."""
        row = jax.ShapeDtypeStruct((1, len(self.search.space.lower)), self.search.space.lower.dtype)
        request = _request.eval_shape(self._stepping.sweep, self._lane, row)
        return one_of(request._replace(used=None))


def _measured(flight: Flight, batch: Batch) -> Measurement:
    """Measure a pool. If that is cut short, note in the batch how far it came."""
    try:
        return flight.measure()
    except BaseException as error:
        if (finished := cut_short.detach(error)) is not None:
            lanes, done = flight.standing, np.cumsum(np.append(0, finished[1]))
            counts = done[lanes.first + lanes.asked] - done[lanes.first]
            batch.cut = Cut(finished[0], lanes.first, counts)
        raise


@jax.jit  # like the next, so that all the problems of a study share its trace
def _request(sweep: Sweep, run: Run, rows: Array) -> Request:
    return sweep[np.zeros((), np.int32)].request(run, rows)


@functools.partial(jax.jit, static_argnums=2)
def _trials(sweep: Sweep, run: Run, where: Place) -> tuple[Array, PyTree]:
    return Search.trials(*in_stage(sweep[np.zeros((), np.int32)], run, where))
