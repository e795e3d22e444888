"""First populations that are chosen: the best of known points, and of more starts than members."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgde.core import step
from jaxgde.core.objective import Measurement
from jaxgde.core.state import State
from jaxgde.core.tree import Node, choose, static
from jaxgde.core.types import Numbers, PyTree
from jaxgde_kernels.fusion import branch

if TYPE_CHECKING:
    from jaxgde.core.search import Run, Search


class Known(Node):
    """Points that were measured before the search, the best first.

    Attributes:
        rows: At least as many as the first population has. Those of infinite value only fill up.
        measured: In the user's sign.
        seats: How many of them are candidates for the first population.
    """

    rows: Numbers
    measured: Measurement
    seats: int = static()


class Seeds(NamedTuple):
    """The candidates for a first population. Its steps go on until all have been measured."""

    waiting: Array  # the rows to measure, a population for each step
    wanted: Array  # how many of them count
    rows: Array  # the best so far
    measured: Measurement


def seeded(search: "Search", run: "Run") -> "Run":
    """Give a new run its known points, and queue the starts that its population cannot hold."""
    size, known, state = search.algorithm.first_count, search.known, run.state
    starts, seats = 0 if search.x0 is None else len(search.x0), known.seats if known else 0
    if known is None:
        value = jnp.full((size, *search.ranking.shape), jnp.inf, state.fitness.dtype)
        violation = state.fitness[:size] if search.constrained else None
        known = Known(rows=state.population, measured=Measurement(value, violation), seats=0)
    elif state.one_by_one:
        return _replayed(search, run, known, min(seats, size - starts), 1)
    else:
        rest = _rows_in(known, slice(seats, None))
        scores = search.ranking.scores(search.signed(rest[1]))
        scores = jnp.where(jnp.isfinite(scores), scores, jnp.inf)
        run = run.replace(state=(state := search.algorithm.informed(state, rest[0], scores)))
    if not (count := max(starts, size - seats)):
        return _replayed(search, run, known, 1, size)
    # Without `x0`, the first row may be the start of an open space, which is likely to be known.
    rows = jnp.asarray(search.x0) if starts > size else state.population[seats * (not starts) :]
    waiting = jnp.resize(rows, (-(-count // size), size, rows.shape[1]))
    seeds = Seeds(waiting, jnp.asarray(count, np.int32), *_rows_in(known, slice(size)))
    return run.replace(seeds=seeds, state=_asking(seeds, state))


def chosen(
    search: "Search", run: "Run", trials: Array, measured: Measurement
) -> tuple[Array, Measurement]:
    """In a step of the first population, put the best candidates so far in the trials' place."""
    seeds, count = run.seeds, len(trials)
    assert seeds is not None

    def best() -> tuple[Array, Measurement]:
        used = lax.iota(np.int32, count) < run.state.trial_count
        own = jax.tree.map(lambda a: jnp.where(used, a.T, jnp.inf).T, measured)
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts), (trials, own), seeds[2:])
        rows = search.ranking.order(search.ranking.scores(search.signed(both[1])))[:count]
        return jax.tree.map(lambda each: each[rows], both)

    return branch(run.state.step < len(seeds.waiting), best, lambda: (trials, measured))


def whole(seeds: Seeds, state: State) -> State:
    """Return the state as the algorithm is to see it: a first population has no gaps."""
    assert state.spared is not None
    return state.replace(spared=jnp.where(state.step < len(seeds.waiting), 0, state.spared))


def continued(run: "Run", new: State, trials: Array, measured: Measurement) -> tuple[Seeds, State]:
    """Begin again after a step, with only the best point kept, if more candidates wait."""
    seeds = run.seeds
    assert seeds is not None
    if len(seeds.waiting) == 1:
        return seeds, new
    rows, measured = jax.tree.map(_resized, (trials, measured), seeds[2:])
    kept = "step", "step_key", "counted", "best_row", "best_fitness"
    again = run.state.replace(born=new.step, **{name: getattr(new, name) for name in kept})
    seeds = seeds._replace(rows=rows, measured=measured)
    return seeds, choose(new.step < len(seeds.waiting), _asking(seeds, again), new)


def _asking(seeds: Seeds, state: State) -> State:
    """Make the next waiting rows the population."""
    size, rows = seeds.waiting.shape[1], seeds.waiting.at[state.step].get(mode="clip")
    spared = jnp.maximum((state.step + 1) * size - seeds.wanted, 0)
    return state.replace(population=_resized(rows, state.population), spared=spared)


def _replayed(search: "Search", run: "Run", known: Known, steps: int, each: int) -> "Run":
    """Make a run's first steps from known points alone, with so many for each step."""
    state = run.state
    rows, measured = _rows_in(known, slice(steps * each))
    population = jnp.vstack([rows, state.population])[: len(state.fitness)]

    def told(run: "Run", measured: Measurement) -> tuple["Run", None]:
        trials, notes = step.trials(search.algorithm, run.state)
        measured = measured._replace(repeated=jnp.ones(each, np.int32))
        measured = jax.tree.map(lambda leaf: _resized(leaf, trials), measured)
        return search.tell(run, trials, notes, measured), None

    by_step = jax.tree.map(lambda leaf: leaf.reshape(steps, each, *leaf.shape[1:]), measured)
    run = lax.scan(told, run.replace(state=state.replace(population=population)), by_step)[0]
    return run.replace(state=step.refreshed(search.algorithm, run.state))


def _rows_in(known: Known, rows: slice) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf[rows]), (known.rows, known.measured))


def _resized(rows: Array, like: Array) -> Array:
    return jnp.resize(rows, (len(like), *rows.shape[1:]))
