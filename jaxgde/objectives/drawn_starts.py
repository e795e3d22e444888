"""An `x0` that is a function of a key, and so gives each run a start of its own."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core.space import Space, starts
from jaxgde.core.tree import Node, is_traced, static
from jaxgde.core.types import Numbers, PyTree
from jaxgde.objectives.errors import explained
from jaxgde.runtime.tracing.lifting import Traced, trace
from jaxgde_kernels.random import as_key, fold

# Folded into a run's key. No run makes so many steps, so no algorithm draws the same numbers.
_STREAM = np.uint32(2**32 - 1)
_REMEDY = "Draw the start with jax.random, from the key that x0 is given."


class DrawnStarts(Node):
    """The user's function; or, once it is traced, what it computes.

    Attributes:
        own_scale: Whether a run takes its first spread from its own start.
    """

    function: Callable[[Array], PyTree] | None = static()
    own_scale: bool = static()
    trace: Traced | None = None

    def traced(self, space: Space) -> "DrawnStarts":
        """Trace the function as it is now."""
        function, layout = self.function, space.layout
        assert function is not None
        once, again = (starts.flat(layout, starts.example(function)) for _ in range(2))
        if not is_traced(once) and not np.array_equal(once, again, equal_nan=True):
            raise ValueError(f"x0 gives different points for the same key. {_REMEDY}")

        def points(_: object, words: Array) -> Numbers:
            return starts.flat(layout, function(as_key(words))).astype(space.lower.dtype)

        with explained(function, _REMEDY):
            found = trace(points, [], jax.ShapeDtypeStruct((2,), np.uint32), reads=[function])
        return self.replace(function=None, trace=found)

    def of_run(self, key: Array, space: Space) -> tuple[Space, Numbers]:
        """Return the space as it is around a run's start, and its starting rows."""
        assert self.trace is not None
        rows = space.padded(self.trace(fold(key, jnp.asarray(_STREAM))))
        return space.started(rows[0], self.own_scale), rows
