"""`rules="many"`: minibatch gradients on several large systems, as one compiled program.

Trials of a few sizes come first, each stopped when its held-out error no longer falls. Then every
member is trained at the best size for the best number of steps, on all but one fold of rows.
"""

import functools
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxgde.core.tree import choose
from jaxgde.core.types import Numbers, PyTree
from jaxgde.fuzzy.models.ensemble import Ensemble, Member, ramps_of
from jaxgde.runtime.programs import program
from jaxgde_kernels.fusion import on_accelerator
from jaxgde_kernels.random import Random, step_key
from jaxgde_kernels.random import fold as fold_in

MEMBERS = 6
_FOLDS, _PIECES, _BATCH, _MOST_HELD = 10, 12, 128, 2048
_RULES, _DECAYS, _RATES = (4, 16, 48), (3e-4, 1e-4, 3e-5), (0.005, 0.02, 0.02)
_WIDTH = 0.35  # times the root of the number of inputs
# The held-out error is read after these shares of the steps, and may fail to fall this often.
_READINGS, _PATIENCE = np.linspace(0, 1, 17)[1:] ** 2, 4


class Fitted(NamedTuple):
    """A model on the unit box, with the rows that members held out and their residuals there."""

    model: Ensemble
    held: np.ndarray
    residuals: np.ndarray
    steps: int
    seconds: float


class _Data(NamedTuple):
    x: Numbers
    y: Numbers  # standardised
    weights: Numbers
    knots: Numbers
    means: Numbers  # of the ramps
    rises: Numbers  # at the start
    size: int  # the rows that are not padding
    marks: Numbers


class _Free(NamedTuple):
    """What gradients move: a `Member`, in a form in which zero is the natural value."""

    stretches: Array
    effects: Array
    centres: Array
    log_widths: Array
    shared_widths: Array
    priors: Array
    levels: Array
    slopes: Array
    shared_slopes: Array


def fit(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray, seed: Numbers, steps: int | None
) -> Fitted:
    """Train on inputs (rows, n) in the unit box and targets (rows, outputs)."""
    order = np.random.default_rng(np.asarray(seed)).permutation(len(x))
    # Similar numbers of rows share a program.
    rows = np.resize(order, max(256, 1 << (len(x) - 1).bit_length()))
    knots = np.stack([_knots(column) for column in x.T], axis=1)
    ramps, rises = ramps_of(knots, x[order[:_MOST_HELD]]), np.sqrt(np.diff(knots, axis=0))
    # A line that rises by the root of each piece's length is halfway to the input's ranks.
    deviations = np.sum(ramps * rises[:, :, None], axis=0).std(axis=1)
    rises /= np.where(deviations > 1e-6, deviations, 1)
    level, unit = y.mean(axis=0), np.where(np.ptp(y, axis=0) > 0, y.std(axis=0), 1)
    steps = int(np.clip(len(x), 2000, 4000)) if steps is None else steps
    marks = np.ceil(_READINGS * steps).astype(np.int32)
    floats = x[rows], ((y - level) / unit)[rows], weights[rows], knots, ramps.mean(axis=2), rises
    data = _Data._make([*(each.astype(x.dtype) for each in floats), np.int32(len(x)), marks])
    compiled = program(_train, False, data, seed, effort="library", step_numbers=2**14)
    compiled.wait()
    started = time.perf_counter()
    members, residuals, size, steps = jax.tree.map(np.asarray, compiled(data, seed))
    seconds, rules = time.perf_counter() - started, _RULES[size]
    scaled = members.weights[:, :rules] * unit
    scaled[:, :, 0] += level
    model = Ensemble(
        knots=data.knots,
        rises=members.rises,
        origins=members.origins,
        effects=members.effects * unit,
        **{name: getattr(members, name)[:, :rules] for name in ("centres", "widths", "priors")},
        weights=scaled.reshape(-1, *scaled.shape[2:]),
    )
    held = np.arange(MEMBERS // 2)[:, None] + _FOLDS * np.arange(residuals.shape[1])
    errors = _of_the_mean(residuals[::2][held < len(x)], residuals[1::2][held < len(x)])
    return Fitted(model, order[held[held < len(x)]], errors * unit, int(steps), seconds)


def _of_the_mean(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Estimate the residuals of all members' mean from those of two that held out the same rows."""
    mean, variance = (first + second) / 2, np.mean((first - second) ** 2, axis=0) / 2
    saved = variance * (1 / 2 - 1 / MEMBERS) / np.maximum(np.mean(mean**2, axis=0), 1e-30)
    return mean * np.sqrt(1 - saved.clip(max=0.5))


def _knots(column: np.ndarray) -> np.ndarray:
    values = np.unique(column)
    if len(values) > _PIECES + 1:
        values = np.unique(np.quantile(column, np.linspace(0, 1, _PIECES + 1)))
    return np.pad(values, (0, _PIECES + 1 - len(values)), mode="edge")


def _train(data: _Data, seed: Array) -> tuple[Member, Array, Array, Array]:
    """Make the trials and then the members, as two turns of one loop that is compiled once."""
    last, sizes = len(data.marks), len(_RULES)
    numbers = np.arange(MEMBERS, dtype=np.int32)
    # Only a small table needs a second fold to tell the sizes apart.
    tried = (numbers < sizes) | (len(data.x) <= 4096)
    trials = (
        numbers % sizes,
        numbers // sizes,
        np.where(tried, last, 0),
        np.full(MEMBERS, _PATIENCE),
    )

    def turn(tasks: PyTree, _: None) -> tuple[PyTree, PyTree]:
        members, residuals, errors = _each(lambda task: _one(data, seed, *task), (numbers, *tasks))
        errors = jnp.where(tried[:, None], errors, 0).reshape(-1, sizes, last).sum(axis=0)
        size, reading = jnp.divmod(jnp.argmin(errors), last)
        chosen = size, numbers // 2, reading + 1, last
        following = tuple(jnp.broadcast_to(each, MEMBERS).astype(np.int32) for each in chosen)
        return following, (
            members,
            residuals,
            tasks[0][0],
            jnp.asarray(data.marks)[tasks[2][0] - 1],
        )

    turns = lax.scan(turn, tuple(each.astype(np.int32) for each in trials), length=2)[1]
    return jax.tree.map(lambda leaf: leaf[1], turns)


def _each(function: Callable[[PyTree], PyTree], items: PyTree) -> PyTree:
    return jax.vmap(function)(items) if on_accelerator() else lax.map(function, items)


def _one(
    data: _Data,
    seed: Array,
    number: Array,
    size: Array,
    fold: Array,
    readings: Array,
    patience: Array,
) -> tuple[Member, Array, Array]:
    """Train one system. Return it, its residuals on its fold, and the error at each reading."""
    dtype, words = data.x.dtype, fold_in(seed, number)
    rules, decay, rate = (jnp.array(each, dtype)[size] for each in (_RULES, _DECAYS, _RATES))
    held = fold + _FOLDS * np.arange(min(_MOST_HELD, -(-len(data.x) // _FOLDS)), dtype=np.int32)
    counted = jnp.where(held < data.size, data.weights[held], 0)
    first = _first(data, Random(words, dtype).integers(data.size, (max(_RULES),)))
    adam, last = optax.scale_by_adam(dtype.type(0.9), dtype.type(0.99), 1e-7), data.marks[-1]

    def residuals(free: _Free, rows: Array) -> Array:
        return data.y[rows] - _member(data, free, rules)(ramps_of(data.knots, data.x[rows])).T

    def loss(free: _Free, rows: Array) -> Array:
        own = (rows % _FOLDS == fold) & (rows <= held[-1]) & (data.size >= 2 * _FOLDS)
        errors = jnp.sum(residuals(free, rows) ** 2, axis=1) * jnp.where(own, 0, data.weights[rows])
        shrunk = free.slopes, free.effects, free.stretches
        return jnp.mean(errors) + decay * sum(jnp.sum(each**2) for each in shrunk)

    def step(number: Array, carry: PyTree) -> PyTree:
        (free, memory, mean), count = carry, (number + 1).astype(dtype)
        draws = Random(step_key(words, number, "hash"), dtype)
        change, memory = adam.update(
            jax.grad(loss)(free, draws.integers(data.size, (_BATCH,))), memory
        )
        length = rate * jnp.minimum(1, count / 50) * jnp.minimum(1, 3.03 - 3 * count / last)
        free = jax.tree.map(lambda a, b: a - length * b, free, change)
        # The mean of the latest tenth of the steps is steadier than the last of them.
        share = jnp.minimum(1, 10 / count)
        return free, memory, jax.tree.map(lambda a, b: a + share * (b - a), mean, free)

    def going(carry: PyTree) -> Array:
        reading, errors, _ = carry
        return (reading < readings) & (reading - jnp.argmin(errors) <= patience)

    def read(carry: PyTree) -> PyTree:
        reading, errors, inner = carry
        start = jnp.where(reading > 0, data.marks[reading - 1], 0)
        inner = lax.fori_loop(start, data.marks[reading], step, inner)
        error = jnp.sum(counted[:, None] * residuals(inner[2], held) ** 2)
        return reading + 1, errors.at[reading].set(choose(error < jnp.inf, error, jnp.inf)), inner

    errors = jnp.full(len(data.marks), jnp.inf, dtype)
    _, errors, (*_, mean) = lax.while_loop(
        going, read, (np.int32(0), errors, (first, adam.init(first), first))
    )
    return _member(data, mean, rules), residuals(mean, held), errors


def _first(data: _Data, rows: Array) -> _Free:
    """Centre the rules on some rows, with no effects yet."""
    ramps = ramps_of(data.knots, data.x[rows]) - data.means[:, :, None]
    centres, outputs = jnp.sum(ramps * data.rises[:, :, None], axis=0).T, data.y.shape[1]
    (rules, n), zeros = centres.shape, functools.partial(jnp.zeros, dtype=centres.dtype)
    return _Free(
        stretches=zeros((_PIECES, n)),
        effects=zeros((_PIECES, n, outputs)),
        centres=centres,
        log_widths=zeros((rules, n)),
        shared_widths=zeros((1, n)),
        priors=zeros(rules),
        levels=zeros((rules, outputs)),
        slopes=zeros((rules, n, outputs)),
        shared_slopes=zeros((1, n, outputs)),
    )


def _member(data: _Data, free: _Free, rules: Array) -> Member:
    """Spare rules get no strength, so that one program serves every size."""
    rises, (capacity, n) = data.rises * jnp.exp(free.stretches), free.centres.shape
    constants = free.levels - jnp.sum(free.slopes * free.centres[:, :, None], axis=1)
    constants -= jnp.sum(free.effects * data.means[:, :, None], axis=(0, 1))[None]
    return Member(
        rises=rises,
        origins=-jnp.sum(rises * data.means, axis=0),
        effects=free.effects,
        centres=free.centres,
        widths=_WIDTH * n**0.5 * jnp.exp((free.log_widths + free.shared_widths) / 2),
        priors=jnp.where(np.arange(capacity, dtype=np.int32) < rules, free.priors, -1e30),
        weights=jnp.concatenate([constants[:, None], free.slopes + free.shared_slopes], axis=1),
    )
