"""Training every parameter of an FLFS as one vector, by evolution or by gradients."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core.tree import Node, static
from jaxgde.fuzzy.models.flfs import expand
from jaxgde.fuzzy.training.clustering import partition
from jaxgde_kernels.fuzzy import Rows, make_rows, population_mse

# In the unit box: the ranges of centres, widths and weights.
_CENTRES, _WIDTHS, _WEIGHTS = (-1.0, 2.0), (0.02, 5.0), (-10.0, 10.0)
_NARROWEST_START = 0.2


class SquaredError(Node):
    """The mean squared error of vectors in the layout of `FLFS.from_vector`."""

    rows: Rows
    rules: int = static()

    @classmethod
    def of(
        cls,
        x: np.ndarray,
        y: np.ndarray,
        rules: int,
        consequent: str,
        weights: np.ndarray | None = None,
    ) -> "SquaredError":
        """Compute the features of inputs (rows, n) and targets (rows, outputs)."""
        return cls(rows=make_rows(x, expand(consequent, x), y, weights), rules=rules)

    def population(self, vectors: Array) -> Array:
        """Return the loss of each row of `vectors`."""
        inputs, outputs = self.rows.squares.shape[1] // 2, self.rows.targets.shape[1]
        table = vectors.reshape(len(vectors), self.rules, -1)
        centres, widths, weights = jnp.split(table, [inputs, 2 * inputs], axis=2)
        return population_mse(
            self.rows, centres, widths, weights.reshape(*table.shape[:2], -1, outputs)
        )

    def __call__(self, vector: Array) -> Array:
        return self.population(vector[None])[0]

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the box that evolution searches."""
        inputs = self.rows.squares.shape[1] // 2
        sizes = [inputs, inputs, self.rows.basis.shape[1] * self.rows.targets.shape[1]]
        lower, upper = np.tile(
            np.repeat([_CENTRES, _WIDTHS, _WEIGHTS], sizes, axis=0).T, self.rules
        )
        return lower, upper


def premises(x: np.ndarray, rules: int, generator: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres and widths of one rule per cluster."""
    centres, deviations = partition(x, rules, generator)
    return centres, np.maximum(2 * deviations, _NARROWEST_START)


def first_population(x: np.ndarray, loss: SquaredError, size: int, generator: Any) -> np.ndarray:
    """Draw Eq. 28: the clusters moved by up to 0.1, and weights from the range of the target."""
    found = np.hstack(premises(x, loss.rules, generator))
    moved = found[None] + generator.uniform(-0.1, 0.1, (size, *found.shape))
    count = loss.rows.basis.shape[1] * loss.rows.targets.shape[1]
    weights = generator.uniform(0, 1, (size, loss.rules, count))
    return np.concatenate([moved, weights], axis=2).reshape(size, -1).astype(x.dtype)
