"""The loops around the step of one run.

On an accelerator the innermost loop is a scan of fixed length, in which a run that may not step
keeps its state. The host then waits for the device once a scan, and the log is made from the scan's
outputs. A CPU has no such wait, and a function that calls Python waits in every step anyway. Their
loop ends as soon as the run does.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgde.core import step, trail
from jaxgde.core.base_algorithm import BaseAlgorithm
from jaxgde.core.history import Entry
from jaxgde.core.schedule import Stage, floor_of
from jaxgde.core.search import Run, Search
from jaxgde.core.state import State
from jaxgde.core.tree import choose
from jaxgde_kernels.carry import packed_scan
from jaxgde_kernels.fusion import on_accelerator

#: The steps of a scan. More would spare the host some waits, and waste more at a run's end.
SCAN = 32

Going = Callable[[Run], Array]
Due = Callable[[BaseAlgorithm, State], Array | bool]


def advance(
    search: Search, run: Run, until: Array | int, stages: Sequence[Stage], scan: int = SCAN
) -> Run:
    """Step until the run stops or has made `until` steps in all."""
    going = functools.partial(_going, until)
    if len(stages) == 1 and search.algorithm.loop_schedule().restart_due is None:
        return _steps(search, run, going, scan)

    # Changes of size and restarts are rare, so they stay out of the innermost loops.
    def visit_all(run: Run) -> Run:
        renewed_at, briefly = run.state.step, len(stages) == 1
        for stage in stages:
            floor = floor_of(stage, stages)
            run = visit(search, run, until, stage, floor, renewed_at, scan, briefly)
        return search.renewed(run)

    return lax.while_loop(going, visit_all, run)


def visit(
    search: Search,
    run: Run,
    until: Array | int,
    stage: Stage,
    floor: Array | int,
    renewed_at: Array,
    scan: int = SCAN,
    briefly: bool = False,
) -> Run:
    """Step in one stage, on arrays of its size, while the run belongs there and needs no restart.

    At step `renewed_at` the run was just offered a restart, so it steps without asking again. On
    shorter arrays the answer might differ, and it would then neither step nor restart, for ever.

    `briefly` ends the visit after one scan, so that a run need not wait for its batch to restart.
    """
    schedule, state = search.algorithm.loop_schedule(), run.state

    def stays(run: Run) -> Array:
        fits = (floor < run.state.size) & (run.state.size <= stage.rows)
        here = _going(until, run) & fits & (schedule.phase(run.state) == stage.phase)
        return here & _not_due(step.restart_due, search, run, renewed_at)

    staged = search.replace(algorithm=stage.algorithm)
    part = _steps(staged, run.replace(state=state.resized(stage.rows)), stays, scan, briefly)
    if stage.rows == len(state.fitness):
        return part
    new = part.state.resized(len(state.fitness))
    return part.replace(state=choose(new.step > state.step, new, state))


def _going(until: Array | int, run: Run) -> Array:
    return (run.status == 0) & (run.state.step < until)


def _steps(search: Search, run: Run, going: Going, scan: int, briefly: bool = False) -> Run:
    """Step while a condition holds."""
    if run.trail is not None:
        to_station = functools.partial(_to_station, search, going, scan, briefly)
        return (
            to_station(run)
            if briefly and on_accelerator()
            else lax.while_loop(going, to_station, run)
        )
    if not on_accelerator() or search.objective.calls_python:
        return _with_early_exit(search, run, going)
    counted = functools.partial(_counted, search, going=going, length=scan)
    return counted(run) if briefly else lax.while_loop(going, counted, run)


def _to_station(search: Search, going: Going, scan: int, briefly: bool, run: Run) -> Run:
    """Step up to the trail's next station. The trail stays behind, since a loop would copy it."""
    assert run.trail is not None
    stations = trail.stations(search.grid())
    station = trail.heading(stations, run.state.nfev)

    def before(later: Run) -> Array:
        return going(later) & (later.state.nfev < stations[station])

    later = _steps(search, run.replace(trail=None), before, scan, briefly)
    moved = later.state.step > run.state.step
    return later.replace(
        trail=choose(moved, trail.noted(run.trail, station, later.state), run.trail)
    )


def _counted(search: Search, run: Run, going: Going, length: int) -> Run:
    """Make one scan of about `length` steps."""

    def steps(run: Run, going: Going, length: int) -> tuple[Run, Entry]:
        def one(run: Run) -> tuple[Run, Entry]:
            run = choose(going(run), search.step(run), run)
            return run, search.entry(run)

        return packed_scan(one, run, length)

    def period(run: Run, _: None) -> tuple[Run, Entry]:
        later, entries = steps(run, _before_refresh(search, run, going), every)
        return _refreshed(search, run, later), entries

    light, refresh = run.replace(**dict.fromkeys(run.log)), search.algorithm.loop_schedule().refresh
    if refresh is None:
        light, entries = steps(light, going, length)
    else:
        every = int(refresh.period(run.state))
        light, entries = lax.scan(period, light, length=-(-length // every))
        entries = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), entries)
    return search.logged(light.replace(**run.log), entries, run.state.nfev)


def _with_early_exit(search: Search, run: Run, going: Going) -> Run:
    schedule = search.algorithm.loop_schedule()

    def to_refresh(run: Run) -> Run:
        later = lax.while_loop(_before_refresh(search, run, going), search.step, run)
        return _refreshed(search, run, later)

    # Under `vmap` a loop copies all that it carries, which for the history would cost far more
    # than a step of one trial. So an inner loop leaves it behind, up to the next point.
    def to_next_point(run: Run) -> Run:
        grid = search.grid()
        end = grid.first + grid.stride * grid.point(run.state.nfev + 1)
        end = jnp.maximum(end, run.state.nfev + 1)
        light = run.replace(history=None)
        light = lax.while_loop(lambda r: going(r) & (r.state.nfev < end), search.step, light)
        return search.logged(light.replace(history=run.history))

    if schedule.refresh is not None:
        return lax.while_loop(going, to_refresh, run)
    return lax.while_loop(going, to_next_point if schedule.one_by_one else search.step, run)


def _before_refresh(search: Search, run: Run, going: Going) -> Going:
    """Narrow a condition to the steps up to the run's next refresh."""
    return lambda later: going(later) & _not_due(step.refresh_due, search, later, run.state.step)


def _not_due(due: Due, search: Search, run: Run, done_at: Array) -> Array | bool:
    """Tell whether a run may step without the work that it was last offered at step `done_at`."""
    found = due(search.algorithm, run.state)
    return found is False or (run.state.step == done_at) | jnp.logical_not(found)


def _refreshed(search: Search, before: Run, run: Run) -> Run:
    moved = run.state.step > before.state.step
    return run.replace(state=step.refreshed(search.algorithm, run.state, moved))
