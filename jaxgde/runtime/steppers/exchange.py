"""The programs that step a batch around an objective that is apart.

A lane puts its trials into a pool of points, and later finds their values at the same place.
"""

import functools
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core import step
from jaxgde.core.objective import Measurement, Request
from jaxgde.core.schedule import serves
from jaxgde.core.search import Run, Search
from jaxgde.runtime.steppers import packing
from jaxgde.runtime.steppers.entry_points import Place, Progress, in_stage, progress_of
from jaxgde.runtime.steppers.packing import Packed, Packing, one_of
from jaxgde.runtime.steppers.sweep import Sweep
from jaxgde_kernels.fusion import on_accelerator

#: The share of the budget that is spent is kept in whole numbers of this unit.
SPENT_UNIT = 2**-24
#: NumPy's array outside a program, and JAX's inside.
Column: TypeAlias = Any


class Standing(NamedTuple):
    """The columns of a table with a row of integers for each lane. The first six are `Progress`."""

    going: Column
    step: Column
    spent: Column
    size: Column
    phase: Column
    trials: Column
    due: Column  # whether it waits for a restart
    asked: Column  # how many of its trials are in the pool
    first: Column  # and where

    @property
    def progress(self) -> Progress:
        return Progress(self.going > 0, self.step, self.spent * SPENT_UNIT, *self[3:6])


class Orders(NamedTuple):
    """The columns of another such table, which says what a stage may do with each lane."""

    search: Column  # its row in the sweep
    until: Column  # it makes trials before this step,
    floor: Column  # if it has more members than this,
    room: Column  # and at most so many. With no room, it is not this stage's
    first: Column  # its place in an accelerator's pool


class Held(NamedTuple):
    """What a call uses up, and gives back changed."""

    runs: Packed
    table: Column
    trials: Packed  # with their notes
    pool: Request


def _row(search: Search, run: Run, due: Array | bool) -> Array:
    progress = progress_of(search, run)
    numbers = *progress._replace(spent=progress.spent / SPENT_UNIT), due, 0, 0
    return jnp.stack([jnp.asarray(each, np.int32) for each in numbers])


def tell_and_ask(
    sweep: Sweep,
    held: Held,
    answers: Measurement,
    given: Array,
    count: Array,
    where: Place,
    packings: tuple[Packing, Packing],
) -> tuple[Held, Array]:
    """Finish the step of the lanes that have asked, and let those that may go on ask again.

    `count` is how many rows of a CPU's pool are taken, and is also returned.
    """
    (of_runs, of_trials), orders = packings, Orders(*given.T)
    rows = of_trials.shapes[0].shape[0]

    def unpacked(lane: Array, own: Packed) -> tuple[Search, Search, Run]:
        search = sweep[orders.search[lane]]
        return search, *in_stage(search, of_runs.unpack(own), where)

    def packed(search: Search, run: Run) -> Packed:
        whole = run.replace(state=run.state.resized(search.algorithm.capacity))
        return of_runs.pack(whole)._replace(large=of_runs.pack(run).large)

    def tell(lane: Array, own: tuple[Packed, Array, Packed]) -> tuple[Packed, Array, Packed]:
        (search, staged, old), standing = unpacked(lane, own[0]), Standing(*own[1])
        trials, notes = of_trials.unpack(own[2])
        new = staged.tell(old, trials, notes, _answered(answers, standing, rows))
        if staged.algorithm.loop_schedule().refresh is not None:
            due = (standing.asked > 0) & step.refresh_due(staged.algorithm, new.state)
            refresh = functools.partial(step.refreshed, staged.algorithm)
            new = new.replace(state=packing.if_any(due, refresh, new.state))
        row = _row(search, new, step.restart_due(search.algorithm, new.state))
        return packed(search, new), row, own[2]

    def ask(lane: Array, own: Packed) -> tuple[Packed, Request]:
        _, staged, run = unpacked(lane, own)
        trials = staged.trials(run)
        return of_trials.pack(trials), staged.request(run, trials[0])._replace(used=None)

    def cut(own: Packed) -> Packed:
        search, _, run = unpacked(jnp.int32(0), own)
        return packed(search, run)

    cuts = jax.eval_shape(cut, one_of(held.runs))
    telling = (orders.room > 0) & (Standing(*held.table.T).asked > 0)
    runs, table, _ = packing.changed(tell, telling, held[:3], (cuts, *one_of(held[1:3])))
    now = Standing(*table.T)
    fits = (orders.floor < now.size) & (now.size <= orders.room) & serves(where[0], now.phase)
    asking = fits & (now.going > 0) & (now.step < orders.until) & (now.due == 0)
    asked = jnp.where(asking, jnp.minimum(now.trials, rows), 0)
    if on_accelerator():
        firsts, own = orders.first, jax.tree.map(_cut, runs, cuts)
        trials, requests = jax.vmap(ask)(lax.iota(np.int32, len(table)), own)
        pool = _scattered(held.pool, requests, firsts, asked)
    else:  # a lane's unused rows are overwritten by the next lane's
        firsts = count + jnp.cumsum(asked, dtype=np.int32) - asked

        def append(lane: Array, value: tuple[Packed, Request]) -> tuple[Packed, Request]:
            trials, request = ask(lane, packing.read(runs, lane, cuts))
            put = functools.partial(
                lax.dynamic_update_slice_in_dim, start_index=firsts[lane], axis=0
            )
            trials = jax.tree.map(lambda a, b: packing.write(a, lane, b), value[0], trials)
            return trials, jax.tree.map(put, value[1], request)

        trials, pool = packing.in_turn(append, asking, (held.trials, held.pool))
    now = now._replace(asked=now.asked + asked, first=jnp.where(asking, firsts, now.first))
    return Held(runs, jnp.stack(now, axis=1), trials, pool), count + jnp.sum(asked, dtype=np.int32)


def _cut(lanes: Array, cut: jax.ShapeDtypeStruct) -> Array:
    return lax.slice(lanes, (0,) * lanes.ndim, (len(lanes), *cut.shape))


def _answered(answers: Measurement, standing: Standing, rows: int) -> Measurement:
    """Return what was measured for one lane, and zeros for its unused rows."""
    own = lax.iota(np.int32, rows)

    def take(pool: Array) -> Array:
        found = pool.at[standing.first + own].get(mode="clip")
        return jnp.where(jnp.expand_dims(own < standing.asked, range(1, found.ndim)), found, 0)

    return jax.tree.map(take, answers)


def _scattered(pool: Request, requests: Request, firsts: Array, asked: Array) -> Request:
    """Put each lane's rows in use at its place."""
    own = lax.broadcasted_iota(np.int32, requests.points.shape[:2], 1)
    beyond = len(pool.points) + lax.iota(np.int32, own.size)
    places = jnp.where((own < asked[:, None]).ravel(), (firsts[:, None] + own).ravel(), beyond)

    def put(old: Array, new: Array) -> Array:
        return old.at[places].set(lax.collapse(new, 0, 2), mode="drop", unique_indices=True)

    return jax.tree.map(put, pool, requests)


def restart(
    sweep: Sweep, held: tuple[Packed, Array], searches: Array, of_runs: Packing
) -> tuple[Packed, Array]:
    """Offer a restart to the lanes that wait for one."""

    def renew(lane: Array, own: tuple[Packed, Array]) -> tuple[Packed, Array]:
        search = sweep[searches[lane]]
        new = search.renewed(of_runs.unpack(own[0]))
        return of_runs.pack(new), _row(search, new, due=False)

    return packing.changed(renew, Standing(*held[1].T).due > 0, held, one_of(held))
