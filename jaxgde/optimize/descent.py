"""Gradient descent with any optax optimiser, as one traceable loop."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxgde.core.tree import choose
from jaxgde.operators import descent

#: The evaluations kept in hand for an optimiser's own line search: the longest of optax's defaults.
LINE_SEARCH_STEPS = 20


class Descent(NamedTuple):
    """The best point, its value and the evaluations used, after each of some numbers of steps."""

    x: Array
    value: Array
    nfev: Array
    sloped: Array  # whether any gradient was finite


_Carry = tuple[descent.Walk, Descent]


def lbfgs() -> optax.GradientTransformation:
    """Return L-BFGS."""
    return optax.lbfgs()


def descend(
    loss: Callable[[Array], Array],
    start: Array,
    optimizer: optax.GradientTransformation,
    marks: Array,
    max_evals: Array | int = 2**30,
    nudge: Array | None = None,
) -> Descent:
    """Step up to each of `marks` in turn, or until stuck. A value with its gradient counts once.

    If the gradient at the start is not finite, it tries once more at `start + nudge`.
    """
    room = LINE_SEARCH_STEPS if descent.searches_by_itself(optimizer) else 0

    def advance(carry: _Carry) -> _Carry:
        walk, best = carry
        value, gradient = descent.value_and_gradient(loss, walk.trial)
        value = value.astype(start.dtype)
        x, lowest = choose(value < best.value, (walk.trial, value), (best.x, best.value))
        walk = descent.advance(optimizer, walk, value, gradient, loss=loss)
        sloped = best.sloped | jnp.all(jnp.isfinite(gradient))
        if nudge is not None:
            walk = choose(~sloped & (best.nfev == 0), descent.begin(optimizer, start + nudge), walk)
        used = 1 + optax.tree.get(walk.memory, "num_linesearch_steps", 0)
        return walk, Descent(x, lowest, best.nfev + jnp.asarray(used, np.int32), sloped)

    def up_to(carry: _Carry, mark: Array) -> tuple[_Carry, Descent]:
        def going(carry: _Carry) -> Array:
            walk, best = carry
            return (walk.steps <= mark) & ~walk.stuck & (best.nfev + room < max_evals)

        carry = lax.while_loop(going, advance, carry)
        return carry, carry[1]

    nothing = Descent(
        start, jnp.full((), jnp.inf, start.dtype), jnp.zeros((), np.int32), jnp.zeros((), bool)
    )
    return lax.scan(up_to, (descent.begin(optimizer, start), nothing), marks)[1]
