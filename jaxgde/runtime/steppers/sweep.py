"""Searches that differ only in numbers, joined so that their runs can be lanes of one batch."""

from collections.abc import Hashable, Sequence

import jax
import numpy as np

from jaxgde.core.search import Search
from jaxgde.core.tree import Node, static
from jaxgde.core.types import Numbers
from jaxgde.runtime.tracing.fingerprint import code_hash

# Every lane gets a copy of what differs, so larger arrays must be equal.
_MOST_COPIED_NUMBERS = 2**16


class Sweep(Node):
    """Several searches as one. Leaves that differ have a leading axis, with a row for each search."""

    search: Search
    varying: tuple[bool, ...] = static()
    code: str = static()  # so that an edit to the user's own algorithm compiles it again

    @classmethod
    def of(cls, searches: Sequence[Search]) -> "Sweep":
        """Join searches of one `family`."""
        columns = list(zip(*map(jax.tree.leaves, searches), strict=True))
        varying = tuple(any(not _equal(each, c[0]) for each in c[1:]) for c in columns)
        leaves = [_stack(c) if v else c[0] for c, v in zip(columns, varying, strict=True)]
        return cls(
            search=jax.tree.unflatten(jax.tree.structure(searches[0]), leaves),
            varying=varying,
            code=code_hash(searches[0].algorithm),
        )

    def __getitem__(self, row: Numbers | None) -> Search:
        leaves, tree = jax.tree.flatten(self.search)
        return jax.tree.unflatten(
            tree, [a[row] if v else a for a, v in zip(leaves, self.varying, strict=True)]
        )


def family(search: Search) -> Hashable:
    """Return what searches must have in common to share a batch.

    That includes the budget, or short runs would rest through the long ones' steps.
    """
    leaves, tree = jax.tree.flatten(search)
    large = (hash(np.asarray(a).tobytes()) for a in leaves if np.size(a) > _MOST_COPIED_NUMBERS)
    budget = int(search.budget.generations), int(search.budget.evaluations)
    return tree, tuple(map(jax.typeof, leaves)), tuple(large), budget


def _equal(first: Numbers, second: Numbers) -> bool:
    if first is second:
        return True
    if jax.dtypes.issubdtype(jax.typeof(first).dtype, jax.dtypes.prng_key):
        return bool((first == second).all())
    return np.asarray(first).tobytes() == np.asarray(second).tobytes()


def _stack(column: Sequence[Numbers]) -> Numbers:
    return jax.numpy.stack(column) if isinstance(column[0], jax.Array) else np.stack(column)
