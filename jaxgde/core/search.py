"""A search: an algorithm, an objective and a ranking, with the step of one run."""

from collections.abc import Callable, Mapping
from numbers import Real
from types import ModuleType
from typing import Generic, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core import divergence, history, seeding, step, trail
from jaxgde.core.base_algorithm import BaseAlgorithm
from jaxgde.core.history import HISTORY_POINTS, Entry, Grid
from jaxgde.core.objective import Measurement, Objective, Request
from jaxgde.core.outcome import Outcome, Status
from jaxgde.core.ranking import Ranking
from jaxgde.core.space import Space
from jaxgde.core.state import Budget, State, run_key
from jaxgde.core.tree import Node, is_traced, static
from jaxgde.core.types import Numbers, PyTree
from jaxgde_kernels.fusion import for_one_kernel, on_accelerator
from jaxgde_kernels.tiles import in_tiles

ObjectiveT = TypeVar("ObjectiveT", bound=Objective)

# The least rows of a tile and the most tiles: as many kernels, where a tile costs more, and as one.
_TILES = (48, 5), (16, 9)


class Starts(Protocol):
    """A pytree that gives each run a start of its own."""

    def traced(self, space: Space) -> Self:
        """Return it in a form that a program can hold."""

    def of_run(self, key: Array, space: Space) -> tuple[Space, Numbers]:
        """Return the space as it is around a run's start, and its starting rows."""


class Run(Node):
    """A run between two steps."""

    state: State
    status: Array
    record: PyTree = None  # the ranking's
    history: Array | None = None  # one `Entry.row` per point; None in a loop that leaves it behind
    hits: Array | None = None  # the evaluations at which each of `Search.levels` was first reached
    recorded: Array | None = None  # the best score within each of `Search.marks` evaluations
    failures: Array | None = None
    falls: Array | None = None  # see `divergence`
    sloped: Array | None = None  # whether a gradient was ever finite, if the algorithm follows them
    seeds: seeding.Seeds | None = None
    trail: "trail.Trail | None" = None  # None too in a loop that leaves it behind

    @property
    def log(self) -> dict[str, Array | None]:
        """The fields that steps only write to."""
        return {"history": self.history, "hits": self.hits, "recorded": self.recorded}


def failed(measured: Measurement) -> Array:
    """Count the new points with a NaN in their value or violation."""
    parts = [each.reshape(len(each), -1) for each in jax.tree.leaves(measured[:2])]
    new = measured.repeated is None or measured.repeated == 0
    return jnp.sum(jnp.isnan(jnp.hstack(parts)).any(axis=1) & new, dtype=np.int32)


def within_spread(state: State, tol: PyTree) -> Array:
    """Tell whether the population's worst and best values differ by at most `tol`."""
    return state.spread <= tol


def diversity(state: State) -> Array:
    """Return the members' standard deviation in sides of the box, as a root mean square over variables."""
    sides, members = state.space.upper - state.space.lower, state.population
    used = (jnp.arange(len(members)) < state.size)[:, None] & (sides > 0)[None]
    # Measured from one member, so that a population that has collapsed gets exactly 0.
    offsets = jnp.where(used, (members - members[:1]) / jnp.where(sides > 0, sides, 1)[None], 0)
    offsets = jnp.where(used, offsets - offsets.sum(axis=0, keepdims=True) / state.size, 0)
    return jnp.sqrt(jnp.sum(offsets**2) / jnp.maximum(used.sum(), 1).astype(members.dtype))


def _scalars(algorithm: BaseAlgorithm, paths: object, dtype: np.dtype) -> dict[str, Array]:
    """Check what an algorithm's `paths` returned, and make arrays of any plain numbers in it."""
    hook = f"{type(algorithm).__name__}.paths"
    if not isinstance(paths, Mapping) or not all(isinstance(name, str) for name in paths):
        raise TypeError(f'{hook} returned {paths!r:.200}. Return a dict, such as {{"F": 0.5}}.')
    for name, value in paths.items():
        is_array = isinstance(value, np.ndarray | Array)
        if not (value.size == 1 if is_array else isinstance(value, Real | np.bool_)):
            found = f"shape {value.shape}" if is_array else f"{value!r:.60}"
            raise TypeError(
                f"{hook} gave {found} for {name!r}. A path is one number: record a mean, or give "
                "each entry a name of its own."
            )
    return {name: jnp.asarray(value, dtype).reshape(()) for name, value in paths.items()}


class Search(Node, Generic[ObjectiveT]):
    """Everything that defines a search, with the parts of one run as pure methods."""

    algorithm: BaseAlgorithm
    objective: ObjectiveT
    ranking: Ranking
    space: Space
    budget: Budget
    seed: Numbers
    x0: Numbers | None = None
    starts: Starts | None = None  # if there are any, `x0` is only an example of them
    metric: ObjectiveT | None = None  # no program holds it, so a traced search has none
    known: seeding.Known | None = None
    room: Numbers | None = None  # the points that are not known, if it remembers and they are few
    target: Numbers | None = None
    tol: PyTree = None
    levels: Numbers | None = None
    marks: Numbers | None = None
    start: str = static(default="uniform")
    tol_rule: Callable[[State, PyTree], Array] = static(default=within_spread)
    kept: int = static(default=0)  # how many members a result holds
    counts_failures: bool = static(default=False)  # a NaN stands for a call that failed
    diversity: bool = static(default=False)  # whether the log has it among the paths
    constrained: bool = static(default=False)
    remembers: bool = static(default=False)  # a point costs a run only one evaluation
    trails: bool = static(default=False)  # whether a run keeps a trail

    def begin(self, index: Array) -> Run:
        """Return run number `index` before its first evaluation."""
        key, space, rows = run_key(self.seed, index), self.space, self.x0
        if self.starts is not None:
            space, rows = self.starts.of_run(key, space)
        x0 = None if rows is None else rows[: self.algorithm.first_count]
        state = step.begin(self.algorithm, key, space, self.budget, x0, self.start)
        state = self.ranking.prepared(state.replace(counted=state.nfev) if self._uneven else state)
        columns, worst = 1 + len(self.paths(state)), state.best_fitness
        run = Run(
            state=state,
            status=jnp.zeros((), np.int32),
            record=self.ranking.begin(state),
            history=jnp.full((HISTORY_POINTS, columns), jnp.nan, worst.dtype),
            hits=None if self.levels is None else jnp.zeros(len(self.levels), state.nfev.dtype),
            recorded=None if self.marks is None else jnp.full(len(self.marks), worst),
            failures=jnp.zeros((), np.int32) if self.counts_failures else None,
            falls=divergence.begin(state),
            sloped=jnp.zeros((), bool) if state.gradient_cost else None,
            trail=trail.begin(state) if self.trails else None,
        )
        return seeding.seeded(self.replace(x0=rows), run) if self._seeded else run

    def trials(self, run: Run) -> tuple[Array, PyTree]:
        """Return this step's rows, and the algorithm's notes on them."""
        trials, notes = step.trials(self.algorithm, run.state)
        return self.ranking.trials(self, run.state, trials), notes

    def request(self, run: Run, trials: Array) -> Request:
        """Return what the objective needs to measure some rows."""
        return self.objective.request(run.state.space.points(trials), run.state)

    def step(self, run: Run) -> Run:
        """Make trials, measure them, and go on from there."""
        trials, notes = self.trials(run)
        request, live = self.request(run, trials), run.state.live
        least, most = _TILES[bool(for_one_kernel.value)]
        # On a CPU a loop of unknown length is cheap, so unused rows need not be measured.
        spares = self.algorithm.loop_schedule().spares
        few = live is None or (len(trials) < 3 * least and not spares)
        if few or on_accelerator() or self.objective.on_host:
            measured = self.objective.measure(request)
        else:
            tile = 1 if spares else max(least, 16 * -(-len(trials) // (16 * most)))
            count, request = run.state.trial_count, request._replace(used=None)
            measured = in_tiles(self.objective.measure, request, count, tile)
        return self.tell(run, trials, notes, measured)

    def tell(self, run: Run, trials: Array, notes: PyTree, measured: Measurement) -> Run:
        """Finish a step whose trials have been measured, and log it if the run has its log."""
        if measured.points is not None:
            used = jnp.arange(len(trials), dtype=np.int32)[:, None] < run.state.trial_count
            trials = jnp.where(used, run.state.space.moved(trials, measured.points), trials)
        if run.failures is not None:
            run = run.replace(failures=run.failures + failed(measured))
        state, cost = run.state, jnp.asarray(run.state.step_cost, run.state.nfev.dtype)
        if measured.repeated is not None:
            cost -= jnp.sum(measured.repeated[: len(trials)], dtype=cost.dtype)
        if run.seeds is not None:
            trials, measured = seeding.chosen(self, run, trials, Measurement(*measured[:2]))
            state = seeding.whole(run.seeds, state)
        given, measured = measured, self.signed(measured)
        notes = notes if measured.gradient is None else measured.gradient

        def select(state: State, scores: Array) -> State:
            new = step.advance(self.algorithm, state, trials, scores, notes)
            return new if state.counted is None else new.replace(counted=state.counted + cost)

        state, record = self.ranking.tell(self, state, run.record, trials, measured, select)
        if run.seeds is not None:
            seeds, state = seeding.continued(run, state, trials, given)
            run = run.replace(seeds=seeds)
        status = self._status(state, self.ranking.may_converge(run.state, record))
        if run.falls is not None:
            row, lowest = self.ranking.lowest(state)
            run = run.replace(
                falls=(falls := divergence.noted(run.falls, state.space, row, lowest))
            )
            unbounded = divergence.is_unbounded(falls, lowest)
            status = jnp.where(unbounded, np.int32(Status.UNBOUNDED), status)
        if run.sloped is not None:
            usable = jnp.isfinite(measured.gradient).all(axis=1) & jnp.isfinite(measured.value)
            run = run.replace(sloped=run.sloped | usable.any())
        if run.trail is not None:
            station = trail.heading(trail.stations(self.grid()), run.state.nfev)
            run = run.replace(trail=trail.noted(run.trail, station, state))
        return self.logged(run.replace(state=state, record=record, status=status))

    def signed(self, measured: Measurement) -> Measurement:
        """Turn the user's values into those that are minimised, or back."""
        sign, gradient = self.ranking.sign, measured.gradient
        gradient = None if gradient is None else sign * gradient
        if np.ndim(sign):
            sign = sign.reshape(*[1] * (measured.value.ndim - 1), -1)  # type: ignore[union-attr]
        return Measurement(sign * measured.value, measured.violation, gradient)

    def renewed(self, run: Run) -> Run:
        """Restart the run if it is due."""
        return run.replace(state=step.renewed(self.algorithm, run.state))

    def paths(self, state: State) -> dict[str, Array]:
        """Return the scalars that the log keeps beside the best value."""
        own = _scalars(self.algorithm, self.algorithm.paths(state), state.fitness.dtype)
        return own | ({"diversity": diversity(state)} if self.diversity else {})

    def entry(self, run: Run) -> Entry:
        """Return what the last step adds to the log. Of several values, the history has the first."""
        state, paths = run.state, self.paths(run.state)
        value = self.ranking.best(state, run.record).value[(0,) * len(self.ranking.shape)]
        row = [value, *(paths[name] for name in sorted(paths))]
        return Entry(state.nfev, state.best_fitness, jnp.stack(row))

    def logged(self, run: Run, entries: Entry | None = None, since: Array | None = None) -> Run:
        """Log the last step, or the entries of a scan that began after `since` evaluations."""
        if not jax.tree.leaves(run.log):
            return run
        entries, grid = entries or self.entry(run), self.grid()
        if run.hits is not None and self.levels is not None:
            run = run.replace(hits=history.reached(run.hits, self.levels, entries))
        if run.recorded is not None and self.marks is not None:
            marks = jnp.maximum(self.marks, self.algorithm.first_count)
            run = run.replace(recorded=history.recorded(run.recorded, marks, entries))
        if run.history is None:
            return run
        if since is None:
            return run.replace(history=history.written(run.history, grid, entries))
        return run.replace(history=history.written_all(run.history, grid, entries, since))

    def finish(self, run: Run) -> Outcome:
        """Return what the run has found so far."""
        state, score = run.state, run.state.best_fitness
        value, violation = self.signed(self.ranking.best(state, run.record))[:2]
        violation = jnp.zeros_like(score) if violation is None else violation
        status = jnp.where(violation > 0, np.int32(Status.INFEASIBLE), run.status)
        if run.sloped is not None:
            status = jnp.where(run.sloped, status, np.int32(Status.NO_GRADIENT))
        status = jnp.where(jnp.isfinite(score), status, np.int32(Status.NO_FINITE_VALUE))
        status = jnp.where(self.space.is_valid, status, np.int32(Status.BAD_BOUNDS))
        status = jnp.where(run.status == 0, run.status, status)
        success = (status == int(Status.TARGET)) | (status == int(Status.CONVERGED))
        if self.target is None and self.tol is None:
            success |= (status == int(Status.GENERATIONS)) | (status == int(Status.MAX_EVALS))
        if self.target is None and self.room is not None:
            success |= status == int(Status.EXHAUSTED)
        assert run.history is not None
        rows, names = history.filled(run.history), sorted(self.paths(state))
        outcome = Outcome(
            x=state.space.points(state.best_row[None])[0],
            fun=value,
            nfev=state.nfev,
            nit=jnp.maximum(state.generation, 0),
            success=success,
            status=status,
            violation=violation,
            history=jnp.ravel(self.ranking.sign)[0] * rows[:, 0],
            history_nfev=self.grid().counts(),
            paths={name: rows[:, 1 + i] for i, name in enumerate(names)},
            score=score,
            hits=run.hits,
            recorded=run.recorded,
            trail=run.trail and trail.filled(run.trail),
            failures=jnp.zeros((), np.int32) if run.failures is None else run.failures,
            **self._members(state),
        )
        return self.ranking.finished(self, state, run.record, outcome)

    def history_length(self) -> int:
        """Return how many history points the budget can fill; all, if it is traced."""
        if is_traced(self.budget):
            return HISTORY_POINTS
        return self.grid(np).length

    def grid(self, xp: ModuleType = jnp) -> Grid:
        """Return the evaluations at which the history has its points."""
        return Grid.of(self.algorithm, self.budget, xp, self._uneven)

    @property
    def steps_per_generation(self) -> int:
        """How many steps make as many trials as there are members."""
        return self.algorithm.capacity if self.algorithm.loop_schedule().one_by_one else 1

    @property
    def _seeded(self) -> bool:
        starts = 0 if self.x0 is None else len(self.x0)
        return self.known is not None or starts > self.algorithm.first_count

    @property
    def _uneven(self) -> bool:
        return self._seeded or self.remembers

    def _members(self, state: State) -> dict[str, PyTree]:
        if not self.kept:
            return {}
        rows, scores, _ = state.ranked()
        values = self.signed(self.ranking.decode(scores[: self.kept])).value
        return {"population": state.space.points(rows[: self.kept]), "population_fun": values}

    def _status(self, state: State, may_converge: Array | bool) -> Array:
        count = jnp.asarray(state.step_cost, state.nfev.dtype)
        converged = self.algorithm.converged(state)
        if self.tol is not None:
            converged |= self.tol_rule(state, self.tol)
        # A later reason overrides an earlier one.
        reasons = {
            Status.MAX_EVALS: state.nfev + count > self.budget.evaluations,
            Status.GENERATIONS: state.generation >= self.budget.generations,
            Status.CONVERGED: converged if may_converge is True else converged & may_converge,
            Status.EXHAUSTED: self.room is not None and state.nfev >= self.room,
            Status.TARGET: self.target is not None and state.best_fitness <= self.target,
        }
        status = jnp.zeros((), np.int32)
        for code, met in reasons.items():
            if met is not False:
                status = jnp.where(met, np.int32(code), status)
        return status
