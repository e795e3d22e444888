"""Adaptive DE with an archive."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxgde.algorithms.shade import SHADE
from jaxgde.core.state import State
from jaxgde.core.tree import static
from jaxgde.operators.success_history import History, success_means
from jaxgde_kernels.random import Random


class JADE(SHADE):
    """JADE (Zhang and Sanderson 2009): one running centre each for F and CR, and an archive.

    It has the fields of `SHADE`, with a fixed `p` and one slot.

    Attributes:
        c: How far a generation's successes move the centres.
    """

    p: float = 0.05
    c: float = 0.1
    slots: int = static(default=1)

    allowed: ClassVar = {**SHADE.allowed, "c": (0, 1)}

    def attraction(self, state: State, rng: Random, F: Array) -> tuple[Array | float, Array]:
        return self.p, F

    def learn(self, history: History, gain: Array, F: Array, CR: Array) -> History:
        means = success_means(jnp.sign(gain), F, CR)
        return history.written(means.some, means.F_lehmer, means.CR_arithmetic, self.c)
