"""The mean of several systems of many rules, each on its own monotone map of the inputs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core.types import Numbers
from jaxgde.fuzzy.models.system import RuleSystem
from jaxgde_kernels.fuzzy import strength_coefficients
from jaxgde_kernels.linear import matmul


class Member(NamedTuple):
    """One system. Its fields are those of `Ensemble`, for its own rules."""

    rises: Numbers
    origins: Numbers
    effects: Numbers
    centres: Numbers
    widths: Numbers
    priors: Numbers
    weights: Numbers

    def mapped(self, ramps: Array) -> Array:
        """Return the rules' inputs (n, rows), given ramps (pieces, n, rows)."""
        return jnp.sum(ramps * self.rises[:, :, None], axis=0) + self.origins[:, None]

    def log_strengths(self, z: Array) -> Array:
        """Return (rules, rows), before normalisation."""
        features = jnp.concatenate([z * z, z, jnp.ones_like(z[:1])])
        coefficients = strength_coefficients(jnp.asarray(self.centres), jnp.asarray(self.widths))
        return matmul(coefficients.at[:, -1].add(self.priors), features)

    def __call__(self, ramps: Array) -> Array:
        """Return (outputs, rows). Rows are the minor axis, the only one that fills a vector."""
        z, (rules, size, outputs) = self.mapped(ramps), self.weights.shape
        shares = jax.nn.softmax(self.log_strengths(z), axis=0)
        blended = matmul(self.weights.reshape(rules, -1).T, shares).reshape(size, outputs, -1)
        shared = matmul(self.effects.reshape(-1, outputs).T, ramps.reshape(-1, z.shape[1]))
        return blended[0] + jnp.sum(blended[1:] * z[:, None], axis=0) + shared


def ramps_of(knots: Numbers, x: Numbers) -> Any:
    """Return how far rows (rows, n) are through each piece between knots: (pieces, n, rows)."""
    xp = np if isinstance(x, np.ndarray) else jnp
    lengths = (knots[1:] - knots[:-1])[:, :, None]
    rates = xp.where(lengths > 0, 1 / xp.where(lengths > 0, lengths, 1), 0)
    return ((x.T[None] - knots[:-1, :, None]) * rates).clip(0, 1)


class Ensemble(RuleSystem):
    """The mean of several fuzzy systems, which `rules="many"` trains. Call it to predict.

    Each member passes every input through an increasing piecewise linear map. It blends linear
    rules on the mapped inputs by Gaussian strengths, and adds a piecewise linear function of each
    input. An ensemble is a pytree.

    Attributes:
        knots: Where the pieces begin and end, of shape (pieces + 1, inputs).
        rises: How much the map rises over each piece, of shape (members, pieces, inputs).
        origins: The map's value at the first knot, of shape (members, inputs).
        effects: How much each piece adds to the outputs, of shape (members, pieces, inputs,
            outputs).
        centres: The rules' centres in mapped inputs, of shape (members, rules, inputs).
        widths: The rules' widths, shaped like `centres`.
        priors: What is added to the logarithm of each rule's strength, of shape (members, rules).
        weights: For each rule, a constant and a slope per mapped input. The first member's rules
            come first, then the second's, and so on.
    """

    knots: Numbers
    rises: Numbers
    origins: Numbers
    effects: Numbers
    centres: Numbers
    widths: Numbers
    priors: Numbers

    @property
    def n_inputs(self) -> int:
        return self.knots.shape[1]

    def blend(self, x: Array) -> Array:
        ramps = ramps_of(self.knots, x)
        mean = jnp.mean(jax.vmap(lambda member: member(ramps))(self._members), axis=0)
        return mean.T.reshape(len(x), *self.weights.shape[2:])

    def log_strengths(self, x: Array) -> Array:
        def own(member: Member) -> Array:
            z = member.mapped(ramps_of(self.knots, x))
            return jax.nn.log_softmax(member.log_strengths(z), axis=0)

        return jax.vmap(own)(self._members).reshape(-1, len(x)).T

    def conditions(self, rule: int) -> list[tuple[int, str, np.ndarray]]:
        raise ValueError(
            f'The {self.n_rules} rules of rules="many" are too many to show one by one. Use '
            "describe() or plot_effects(), or read the arrays of model_."
        )

    @property
    def _members(self) -> Member:
        weights = self.weights.reshape(*self.priors.shape, self.n_inputs + 1, -1)
        return Member(*(getattr(self, name) for name in Member._fields[:-1]), weights)  # type: ignore[call-arg]
