"""One step of gradient descent in a box, for one evaluation of a value and its gradient."""

import functools
import types
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core.tree import choose
from jaxgde.core.types import PyTree

if TYPE_CHECKING:
    from optax import GradientTransformation

Limits = tuple[Array | float, Array | float]

# The weak Wolfe conditions, and the tries of one line search.
_DECREASE, _CURVATURE, _TRIES = 1e-4, 0.9, 15


class Line(NamedTuple):
    """A line search from an accepted point."""

    start: Array
    value: Array
    gradient: Array
    direction: Array
    length: Array
    short: Array  # the longest step that was too short
    long: Array  # the shortest that was too long
    tries: Array


class Walk(NamedTuple):
    """A descent between two evaluations."""

    trial: Array  # the point to evaluate next
    memory: PyTree
    line: Line | None
    steps: Array  # the points that were accepted
    stuck: Array


def value_and_gradient(loss: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """Differentiate backwards or, through a loop of unknown length, forwards."""
    try:
        return jax.value_and_grad(loss)(x)
    except ValueError as error:
        if "Reverse-mode differentiation does not work" not in str(error):
            raise
    gradient, value = jax.jacfwd(lambda x: (loss(x),) * 2, has_aux=True)(x)
    return value, gradient


def has_line_search(optimizer: "GradientTransformation") -> bool:
    """Tell whether an optimiser has a line search."""
    import optax

    memory = jax.eval_shape(optimizer.init, np.zeros(1, np.float32))
    return optax.tree.get(memory, "num_linesearch_steps") is not None


def searches_by_itself(optimizer: "GradientTransformation") -> bool:
    """Tell whether an optimiser, other than `optax.lbfgs`, evaluates the loss in its own loop."""
    return has_line_search(optimizer) and not _pairs(optimizer)


def begin(optimizer: "GradientTransformation", x: Array) -> Walk:
    """Return a descent whose first evaluation is at `x`."""
    import optax

    zero, none, stuck = jnp.zeros((), x.dtype), jnp.zeros((), np.int32), jnp.zeros((), bool)
    if not (pairs := _pairs(optimizer)):
        return Walk(x, like(optimizer.init(x), x), None, none, stuck)
    line = Line(x, zero + jnp.inf, 0 * x, 0 * x, zero, zero, zero, none)
    return Walk(x, _blank(optax.scale_by_lbfgs(pairs), x), line, none, stuck)


def advance(
    optimizer: "GradientTransformation",
    walk: Walk,
    value: Array,
    gradient: Array,
    limits: Limits = (-np.inf, np.inf),
    loss: Callable[[Array], Array] | None = None,
) -> Walk:
    """Choose the next point, given the value and gradient at `walk.trial`.

    `optax.lbfgs` gets a line search that takes one evaluation a step, so that runs stay in step
    and the objective is compiled once. Only an optimiser that `searches_by_itself` needs `loss`.
    """
    import optax

    usable = jnp.isfinite(value) & jnp.all(jnp.isfinite(gradient))
    value, gradient = jnp.where(usable, value, jnp.inf), jnp.where(usable, gradient, 0)
    if walk.line is not None:
        return _along_lines(optimizer, walk, value, gradient, limits)
    change, memory = optax.with_extra_args_support(optimizer).update(
        gradient, walk.memory, walk.trial, value=value, grad=gradient, value_fn=loss
    )
    memory = jax.tree.map(lambda leaf, old: leaf.astype(old.dtype), memory, walk.memory)
    usable &= jnp.all(jnp.isfinite(change))
    trial = jnp.clip(walk.trial + jnp.where(usable, change, 0).astype(gradient.dtype), *limits)
    return Walk(trial, memory, None, walk.steps + 1, ~usable)


def _along_lines(
    optimizer: "GradientTransformation", walk: Walk, value: Array, gradient: Array, limits: Limits
) -> Walk:
    import optax

    line, x, first = walk.line, walk.trial, walk.steps == 0
    assert line is not None

    def open_part(direction: Array) -> Array:
        blocked = jnp.where(direction < 0, x <= limits[0], x >= limits[1])
        return jnp.where(blocked, 0, direction)

    # Is the step too long, too short, or good?
    expected, tries = jnp.sum(line.gradient * (x - line.start)), line.tries + 1
    falls = (value <= line.value + _DECREASE * expected) & (value < line.value)
    slope = jnp.sum(line.gradient * line.direction)
    steep = jnp.sum(gradient * open_part(line.direction)) < _CURVATURE * slope
    accepted = falls & (first | ~steep | (tries >= _TRIES - 1))
    short, long = choose(falls, (line.length, line.long), (line.short, line.length))
    parabola = jnp.nan_to_num(-expected / (2 * (value - line.value - expected)))
    between = jnp.where(short > 0, (short + long) / 2, jnp.clip(parabola, 0.1, 0.5) * long)
    length = jnp.where(long < jnp.inf, between, 4 * short)
    length = jnp.where((tries == _TRIES - 1) & (short > 0), short, length)
    retry = line._replace(length=length, short=short, long=long, tries=tries)

    # A new line starts here, or, when the old one has failed, at its start with no memory.
    failed, scaling = ~accepted & (tries >= _TRIES), optax.scale_by_lbfgs(_pairs(optimizer))
    x, value, gradient = choose(failed, line[:3], (x, value, gradient))
    downhill, blank = open_part(-gradient), _blank(scaling, x)
    change, memory = scaling.update(-downhill, choose(failed, blank, walk.memory), x)
    direction = open_part(-change.astype(x.dtype))
    sound = jnp.sum(gradient * direction) < 0
    direction, memory = choose(sound, (direction, like(memory, x)), (downhill, blank))
    zero = jnp.zeros_like(value)
    fresh = Line(x, value, gradient, direction, zero + 1, zero, zero + jnp.inf, 0 * tries)
    line, memory = choose(accepted | failed, (fresh, memory), (retry, walk.memory))
    trial = jnp.clip(line.start + line.length * line.direction, *limits)
    stuck = (failed & (walk.memory.count <= 1)) | ((accepted | first) & jnp.all(downhill == 0))
    trial = jnp.where(jnp.isfinite(trial), trial, line.start)
    return Walk(trial, memory, line, walk.steps + accepted, stuck)


@functools.lru_cache(64)
def _pairs(optimizer: "GradientTransformation") -> int:
    """Return the memory size of `optax.lbfgs` at its other defaults, and 0 for anything else."""
    import optax

    memory = jax.eval_shape(optimizer.init, np.zeros(1, np.float32))
    plain = isinstance(memory, tuple) and memory and isinstance(memory[0], optax.ScaleByLBFGSState)
    pairs = len(memory[0].weights_memory) if plain and has_line_search(optimizer) else 0
    usual = pairs and _settings(optimizer) == _settings(optax.lbfgs(memory_size=pairs))
    return pairs if usual else 0


def _settings(value: object) -> object:
    """Describe an optimiser by its functions' code and all that they close over."""
    if isinstance(value, types.FunctionType):
        return value.__code__, [_settings(each.cell_contents) for each in value.__closure__ or ()]
    if isinstance(value, functools.partial):
        return _settings([value.func, value.args, list(value.keywords.items())])
    return list(map(_settings, value)) if isinstance(value, tuple | list) else repr(value)


def _blank(scaling: "GradientTransformation", x: Array) -> PyTree:
    """Return an empty memory of L-BFGS. Its own would pass through float64, which a TPU lacks."""
    shapes = jax.eval_shape(lambda x: like(scaling.init(x), x), x)
    return jax.tree.map(jnp.zeros_like, shapes)


def like(memory: PyTree, x: Array) -> PyTree:
    """Give an optimiser's floats the dtype of the point, whatever JAX's mode."""

    def convert(leaf: Array) -> Array:
        leaf = jnp.asarray(leaf)
        return leaf.astype(x.dtype) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf

    return jax.tree.map(convert, memory)
