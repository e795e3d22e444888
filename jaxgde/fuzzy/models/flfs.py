"""The functional-link fuzzy system."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core import checks
from jaxgde.core.tree import static
from jaxgde.fuzzy.models.system import RuleSystem

CONSEQUENTS = ("trigonometric", "linear", "constant")


def expand(consequent: str, x: Any) -> Any:
    """Return the basis of rows (rows, n): 1, then every x, every sin(pi x), every cos(pi x)."""
    xp = np if isinstance(x, np.ndarray) else jnp
    parts = [xp.ones_like(x[:, :1])]
    if consequent != "constant":
        parts.append(x)
    if consequent == "trigonometric":
        parts += [xp.sin(np.pi * x), xp.cos(np.pi * x)]
    return xp.concatenate(parts, axis=1)


class FLFS(RuleSystem):
    """A functional-link fuzzy system (Han 2013, Eqs. 17-23), as a pytree. Call it to predict.

    Rule j applies with the strength `exp(-sum(((x - centres[j]) / widths[j]) ** 2))`.

    Attributes:
        centres: Where each rule applies most, of shape (rules, inputs).
        widths: How far each rule reaches along each input, shaped like `centres`.
        consequent: The model of each rule. With n inputs, "trigonometric" has 3n + 1 weights, for
            1, x, sin(pi x) and cos(pi x). "linear" has n + 1, and "constant" has one.
    """

    centres: Any
    widths: Any
    consequent: str = static(default="trigonometric")

    def __post_init__(self) -> None:
        checks.one_of("consequent", self.consequent, CONSEQUENTS)
        shapes = [np.shape(field) for field in (self.centres, self.widths, self.weights)]
        if len(shapes[0]) == 2:
            size = expand(self.consequent, np.zeros(shapes[0])).shape
            if shapes[1] != shapes[0] or shapes[2][:2] != size:
                raise ValueError(
                    f"centres, widths and weights have shapes {shapes}: use {shapes[0]} for the "
                    f"widths and {size} for the weights."
                )

    @classmethod
    def from_vector(
        cls, vector: Any, rules: int, inputs: int, consequent: str, outputs: tuple[int, ...]
    ) -> "FLFS":
        """Build a system from a flat vector of parameters, such as an optimiser searches.

        Args:
            vector: The parameters along its last axis: the first rule's centres, widths and
                weights, then the second rule's, and so on.
            rules: The number of rules.
            inputs: The number of inputs.
            consequent: "trigonometric", "linear" or "constant".
            outputs: The shape of one prediction: `()` for one output, or `(k,)` for k.

        Returns:
            The system, with no `scaling`.
        """
        table = vector.reshape(*vector.shape[:-1], rules, -1)
        centres, widths, flat = (
            table[..., :inputs],
            table[..., inputs : 2 * inputs],
            table[..., 2 * inputs :],
        )
        weights = flat.reshape(*flat.shape[:-1], -1, *outputs)
        return cls(centres=centres, widths=widths, weights=weights, consequent=consequent)

    @property
    def n_inputs(self) -> int:
        return self.centres.shape[-1]

    def log_strengths(self, x: Array) -> Array:
        distances = (x[:, None] - self.centres[None]) / self.widths[None]
        # The limit keeps the squares finite, however far a query lies from every rule.
        return -jnp.sum(jnp.square(distances.clip(-1e15, 1e15)), axis=2)

    def basis(self, x: Array) -> Array:
        return expand(self.consequent, x)

    def conditions(self, rule: int) -> list[tuple[int, str, np.ndarray]]:
        pairs = np.stack([self.centres[rule], np.abs(self.widths[rule])], axis=1)
        # A set that all of several rules share cancels out of their strengths.
        varies = np.ptp(self.centres, axis=0) + np.ptp(self.widths, axis=0) > 0
        used = np.flatnonzero(varies | (self.n_rules == 1))
        return [(int(index), "gaussian", pairs[index]) for index in used]
