"""The Takagi-Sugeno model, whose rules may share fuzzy sets."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core import checks
from jaxgde.core.tree import static
from jaxgde.fuzzy.models.flfs import expand
from jaxgde.fuzzy.models.sets import SHAPES, log_membership
from jaxgde.fuzzy.models.system import RuleSystem
from jaxgde_kernels.linear import matmul


class TakagiSugeno(RuleSystem):
    """A Takagi-Sugeno model (Křivý 2007, section 2), as a pytree. Call it to predict.

    A rule's strength is the product of the inputs' memberships in its fuzzy sets. Its weights are
    a constant and then one slope per input.

    Attributes:
        sets: One row per fuzzy set: its corners, or a Gaussian's centre and width.
        set_inputs: The index of the input that each set belongs to.
        premises: For each rule, the indices of its sets. A rule need not mention every input.
        shape: The shape of the sets: "triangular", "trapezoidal" or "gaussian".
    """

    sets: Any
    set_inputs: tuple[int, ...] = static()
    premises: tuple[tuple[int, ...], ...] = static()
    shape: str = static(default="triangular")

    def __post_init__(self) -> None:
        checks.one_of("shape", self.shape, SHAPES)
        expected = len(self.set_inputs), SHAPES[self.shape]
        if np.size(self.sets) == 0:
            vars(self)["sets"] = np.zeros((0, expected[1]), self.weights.dtype)
        if np.shape(self.sets) != expected or len(self.premises) != len(self.weights):
            raise ValueError(
                f"sets has shape {np.shape(self.sets)}, and there are {len(self.premises)} premises: "
                f"use shape {expected}, and one premise for each of {len(self.weights)} rules."
            )

    @property
    def n_inputs(self) -> int:
        return self.weights.shape[1] - 1

    @property
    def n_sets(self) -> int:
        """The number of distinct fuzzy sets."""
        return len(self.set_inputs)

    def sets_of(self, index: int) -> list[int]:
        """List the fuzzy sets of one input.

        Args:
            index: The input's index.

        Returns:
            The rows of `sets` that belong to it, as indices.
        """
        return [number for number, owner in enumerate(self.set_inputs) if owner == index]

    def log_strengths(self, x: Array) -> Array:
        logs = log_membership(
            self.shape, jnp.asarray(self.sets), x.T[np.array(self.set_inputs, np.int32)]
        )
        uses = [np.isin(np.arange(self.n_sets), premise) for premise in self.premises]
        return matmul(np.array(uses, x.dtype), logs).T

    def basis(self, x: Array) -> Array:
        return expand("linear", x)

    def conditions(self, rule: int) -> list[tuple[int, str, np.ndarray]]:
        return [
            (self.set_inputs[k], self.shape, np.asarray(self.sets[k])) for k in self.premises[rule]
        ]
