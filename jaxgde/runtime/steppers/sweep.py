"""Searches that differ only in numbers, joined so that their runs can be lanes of one batch."""

from collections.abc import Callable, Hashable

import jax
import numpy as np

from jaxgde.core.each import row_of
from jaxgde.core.search import Search
from jaxgde.core.tree import Node, static
from jaxgde.core.types import Numbers
from jaxgde.runtime.steppers.tasks import Tasks
from jaxgde.runtime.tracing.fingerprint import code_hash

# Every lane gets a copy of what differs, so larger arrays must be equal.
_MOST_COPIED_NUMBERS = 2**16


class Sweep(Node):
    """Several searches as one, with `Each` in the place of the leaves in which they differ."""

    search: Search
    code: str = static()  # so that an edit to the user's own algorithm compiles it again

    @classmethod
    def of(cls, tasks: Tasks, part: Callable[[Search], Search]) -> "Sweep":
        """Join some part of searches of one `family`."""
        return cls(search=tasks.joined(part), code=code_hash(tasks[0].search.algorithm))

    def __getitem__(self, row: Numbers | None) -> Search:
        return row_of(self.search, row)


def family(search: Search) -> Hashable:
    """Return what searches must have in common to share a batch.

    That includes the budget, or short runs would rest through the long ones' steps.
    """
    leaves, tree = jax.tree.flatten(search)
    large = (hash(np.asarray(a).tobytes()) for a in leaves if np.size(a) > _MOST_COPIED_NUMBERS)
    budget = int(search.budget.generations), int(search.budget.evaluations)
    return tree, tuple(map(jax.typeof, leaves)), tuple(large), budget
