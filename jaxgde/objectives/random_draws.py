"""A warning for random numbers that tracing would turn into constants."""

import random
import warnings
from collections.abc import Callable

import jax
import numpy as np

from jaxgde.core.tree import is_traced
from jaxgde.runtime.tracing.lifting import Traced

# Methods of NumPy's generators, which leave no mark on the global state.
_DRAWS = frozenset(["normal", "standard_normal", "uniform", "random", "integers", "choice"])


class FrozenNoiseWarning(UserWarning):
    """A traced function draws numbers outside JAX."""


def watching_for_draws(fun: object, trace: Callable[[], Traced]) -> tuple[Traced, bool]:
    """Trace a function, and tell whether it drew numbers. If it may have, a second trace shows it."""
    before, found = _global_state(), trace()
    names = getattr(getattr(fun, "__code__", None), "co_names", ())
    if (before != _global_state() or _DRAWS.intersection(names)) and not is_traced(found):
        pairs = zip(jax.tree.leaves(found), jax.tree.leaves(trace()), strict=False)
        if any(
            isinstance(a, np.ndarray) and a.tobytes() != np.asarray(b).tobytes() for a, b in pairs
        ):
            warnings.warn(
                f"{getattr(fun, '__name__', 'The function')} draws random numbers outside JAX, so "
                "every evaluation gets the same ones. Give noisy=True and draw from the key in "
                "fun(x, key), or wrap it in jaxgde.HostObjective.",
                FrozenNoiseWarning,
                stacklevel=2,
            )
            return found, True
    return found, False


def _global_state() -> object:
    state = np.random.get_state(legacy=False)
    return [np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(state)], random.getstate()
