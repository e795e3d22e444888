"""Gradient descent with any optax optimiser, as one traceable loop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxgde.core.tree import choose

LINE_SEARCH_STEPS = 15


class Descent(NamedTuple):
    """The best point, its value and the evaluations used, after each of some numbers of steps."""

    x: Array
    value: Array
    nfev: Array


def lbfgs() -> optax.GradientTransformation:
    """Return L-BFGS with a line search of bounded length."""
    search = optax.scale_by_zoom_linesearch(LINE_SEARCH_STEPS, initial_guess_strategy="one")
    return optax.lbfgs(linesearch=search)


def descend(
    loss: Callable[[Array], Array],
    start: Array,
    optimizer: Any,
    marks: Array,
    max_evals: Any = 2**30,
) -> Descent:
    """Step up to each of `marks` in turn. A value with its gradient counts as one evaluation.

    An optimiser with a line search stops at the first step that gains nothing.
    """
    optimizer = optax.with_extra_args_support(optimizer)
    memory = optimizer.init(start)
    searches = optax.tree.get(memory, "num_linesearch_steps") is not None
    caches = searches and optax.tree.get(memory, "grad") is not None
    # One traced copy serves the first evaluation, the line search and the steps.
    loss = jax.jit(loss)

    def advance(carry: Any) -> Any:
        step, _, x, before, grad, memory, best = carry
        change, new = optimizer.update(grad, memory, x, value=before, grad=grad, value_fn=loss)
        memory = jax.tree.map(lambda leaf, old: leaf.astype(jnp.result_type(old)), new, memory)
        x = optax.apply_updates(x, change)
        if caches:
            value, grad = optax.tree.get(memory, "value"), optax.tree.get(memory, "grad")
        else:
            value, grad = jax.value_and_grad(loss)(x)
        value = value.astype(before.dtype)
        used = optax.tree.get(memory, "num_linesearch_steps", 0) + (not caches)
        kept, lowest = choose(value < best.value, (x, value), (best.x, best.value))
        best = Descent(kept, lowest, best.nfev + jnp.asarray(used, np.int32))
        gained = value < before if searches else jnp.isfinite(value)
        return step + 1, gained, x, value, grad, memory, best

    def up_to(carry: Any, mark: Array) -> tuple[Any, Descent]:
        def going(carry: Any) -> Array:
            step, gained, *_, best = carry
            room = best.nfev + (LINE_SEARCH_STEPS if searches else 1) <= max_evals
            return (step < mark) & gained & room

        carry = lax.while_loop(going, advance, carry)
        return carry, carry[-1]

    value, grad = jax.value_and_grad(loss)(start)
    best = Descent(start, value, jnp.ones((), np.int32))
    carry = np.int32(0), jnp.isfinite(value), start, value, grad, memory, best
    return lax.scan(up_to, carry, marks)[1]
