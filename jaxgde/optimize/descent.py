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
    """The best point of a descent, and its curve: one entry per step, flat after a stop."""

    x: Any
    value: Array
    values: Array
    nfev: Array


def lbfgs() -> optax.GradientTransformation:
    """Return L-BFGS with a line search of bounded length."""
    search = optax.scale_by_zoom_linesearch(LINE_SEARCH_STEPS, initial_guess_strategy="one")
    return optax.lbfgs(linesearch=search)


def descend(
    loss: Callable[[Any], Array], start: Any, optimizer: Any, steps: int, max_evals: Any = 2**30
) -> Descent:
    """Take up to `steps` steps. A value together with its gradient counts as one evaluation.

    An optimiser with a line search stops at the first step that gains nothing.
    """
    optimizer = optax.with_extra_args_support(optimizer)
    memory = optimizer.init(start)
    searches = optax.tree.get(memory, "num_linesearch_steps") is not None
    caches = searches and optax.tree.get(memory, "grad") is not None
    value, grad = jax.value_and_grad(loss)(start)
    best = Descent(start, value, jnp.full(steps + 1, value), jnp.ones(steps + 1, np.int32))

    def going(carry: Any) -> Array:
        step, gained, *_, best = carry
        room = best.nfev[step] + (LINE_SEARCH_STEPS if searches else 1) <= max_evals
        return (step < steps) & gained & room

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
        nfev = best.nfev.at[step + 1].set(best.nfev[step] + jnp.asarray(used, np.int32))
        best = Descent(kept, lowest, best.values.at[step + 1].set(lowest), nfev)
        gained = value < before if searches else jnp.isfinite(value)
        return step + 1, gained, x, value, grad, memory, best

    carry = np.int32(0), jnp.isfinite(value), start, value, grad, memory, best
    best = lax.while_loop(going, advance, carry)[-1]
    return best._replace(values=lax.cummin(best.values), nfev=lax.cummax(best.nfev))
