"""The end of a noisy search: a race among its best points, and a fresh estimate for the winner.

A turn makes `RIVALS` evaluations. Three rounds halve the field, each in a fifth of the turns. The
rest measure the winner alone, so that no draw that helped it win is in its value.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core.feasibility import feasibility_score
from jaxgde.core.result import Result, Status
from jaxgde.core.search import Search
from jaxgde.core.standings import RIVALS
from jaxgde.core.tree import choose
from jaxgde.core.types import Numbers, PyTree
from jaxgde.optimize.objective import Objective
from jaxgde_kernels.random import Random, fold

_ROUNDS, _SHARES = 3, 5


class _Race(NamedTuple):
    points: Array  # one for each evaluation of a turn; survivors appear several times
    total: Array
    draws: Array  # those with finite values
    violation: Array
    failures: Array
    turn: Array
    turns: Array
    key: Array


def settle(search: Search[Objective], result: Result, allowance: Array) -> Result:
    """Race one run's rivals."""

    def turn(race: _Race) -> _Race:
        measured = search.objective.measured(race.points, search.space.layout, RIVALS, _keys(race))
        return _told(race, *measured, search.objective.sign)

    race = lax.while_loop(lambda race: race.turn < race.turns, turn, _begin(result, allowance))
    return _won(result, race, search.objective.sign)


def settle_on_host(search: Search[Objective], results: Result, allowance: Numbers) -> Result:
    """Race the rivals of all runs together."""
    objective, layout = search.objective, search.space.layout
    race = _for_all(_begin, 1)(results, allowance)
    while (going := np.asarray(race.turn < race.turns)).any():
        keys = _for_all(_keys, 1)(race)
        measured = objective.measure_runs(race.points, layout, RIVALS * going, keys)
        race = _for_all(_told, 3)(race, *measured, objective.sign)
    return jax.tree.map(np.array, _for_all(_won, 2)(results, race, objective.sign))


@functools.cache
def _for_all(function: Callable[..., PyTree], per_run: int) -> jax.stages.Wrapped:
    """Compile a function whose first arguments have one row per run."""
    return jax.jit(lambda *a: jax.vmap(lambda *own: function(*own, *a[per_run:]))(*a[:per_run]))


def _begin(result: Result, allowance: Array) -> _Race:
    points, key = result._rivals
    # A run that stopped early gets the same share of what it used.
    turns = jnp.maximum(jnp.minimum(allowance, result.nfev // 9) // RIVALS, 1).astype(np.int32)
    zeros, none = jnp.zeros(RIVALS, points.dtype), jnp.zeros((), np.int32)
    points = jnp.where(turns < _SHARES, points[:1], points)
    return _Race(points, zeros, zeros, zeros, none, none, turns, key)


def _keys(race: _Race) -> Array:
    return Random(fold(race.key, race.turn), np.float32, "jax").bits((RIVALS, 2))


def _told(race: _Race, values: Array, violations: Array, sign: Array) -> _Race:
    finite, length = jnp.isfinite(values), jnp.maximum(race.turns // _SHARES, 1)
    failed = jnp.sum(jnp.isnan(values) | jnp.isnan(violations), dtype=np.int32)
    new = race._replace(
        total=race.total + jnp.where(finite, sign * values, 0),
        draws=race.draws + finite,
        violation=violations,
        failures=race.failures + failed,
        turn=race.turn + 1,
    )
    places, done = lax.iota(np.int32, RIVALS), jnp.minimum(race.turn // length, _ROUNDS - 1)
    field = RIVALS >> done
    same = (places[:, None] - places[None]) % field == 0
    total, count = (jnp.sum(jnp.where(same, a[None], 0), 1) for a in (new.total, new.draws))
    scores = jnp.where(places < field, feasibility_score(total / count, violations), jnp.inf)
    kept = jnp.argsort(scores)[places % (field // 2)]
    carried = (places < field // 2) & (field > 2)
    total, count = (jnp.where(carried, each[kept], 0) for each in (total, count))
    halved = new._replace(points=new.points[kept], total=total, draws=count)
    due = (race.turns >= _SHARES) & (new.turn % length == 0) & (new.turn <= _ROUNDS * length)
    return choose(race.turn < race.turns, choose(due, halved, new), race)


def _won(result: Result, race: _Race, sign: Array) -> Result:
    mean, violation = jnp.sum(race.total) / jnp.sum(race.draws), race.violation[0]
    mean = jnp.where(jnp.isfinite(mean), mean, jnp.inf)
    status = jnp.where(violation > 0, np.int32(Status.INFEASIBLE), result.status)
    status = jnp.where(mean < jnp.inf, status, np.int32(Status.NO_FINITE_VALUE))
    last = result.history_nfev == result.history_nfev[-1]
    return result.replace(
        x=race.points[0],
        fun=sign * mean,
        nfev=result.nfev + (RIVALS * race.turns).astype(result.nfev.dtype),
        success=result.success & (status == result.status),
        status=status,
        violation=violation,
        history=jnp.where(last, sign * mean, result.history),
        failures=result.failures + race.failures,
        _score=feasibility_score(mean, violation),
    )
