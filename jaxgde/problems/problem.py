"""A function together with its box and what is known about it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core.space import as_box
from jaxgde.core.state import seed_words
from jaxgde.core.types import PyTree, Seed
from jaxgde_kernels.random import Random, as_key

if TYPE_CHECKING:
    from jaxgde.objectives.constraints import ConstraintsLike


@dataclasses.dataclass(frozen=True)
class Benchmark:
    """A problem's place in a suite, and the suite's protocol, which a study follows by default.

    Attributes:
        suite: The suite's name.
        number: The function's number in it.
        instance: The instance's number.
        floor: Errors at or below this count as zero.
        stops: Whether a run stops there.
        max_evals: The budget.
        runs: The number of runs.
        marks: The evaluations at which errors are recorded.
    """

    suite: str
    number: int
    instance: int = 1
    floor: float | None = None
    stops: bool = False
    max_evals: int | None = None
    runs: int | None = None
    marks: tuple[int, ...] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """An objective with its bounds. `minimize` and `Study` take one in place of both.

    Attributes:
        name: The label in tables and figures.
        fun: `fun(x, *args)`, the value at one point, without noise.
        bounds: Bounds in any form that `minimize` takes; stored as a `Box`.
        optimum: The lowest value of `fun`, if known.
        x_opt: A point that reaches it, if known.
        args: Further arguments of `fun`.
        constraints: Constraints in any form that `minimize` takes.
        noise: How many uniform numbers from [0, 1) are added to each evaluation. They come from
            the run's key.
        benchmark: Its place in a suite, with the suite's protocol.
        noisy: Whether it is `fun(x, key, *args)`, as in `minimize`.
        has_aux: Whether `fun` returns `(value, aux)`. A study keeps only the value.
        x0: Where searches start. It is needed if any bound is open, or there are none.
        scale: The first spread around it.
        objectives: If `fun` returns several values, their number or names.
        maximize: Which of them to maximise.
        front: Returns rows of values on the Pareto front, if that is known.
    """

    name: str
    fun: Callable[..., PyTree]
    bounds: Any = None
    optimum: float | None = None
    x_opt: PyTree = None
    args: tuple[PyTree, ...] = ()
    constraints: "ConstraintsLike" = ()
    noise: int = 0
    benchmark: Benchmark | None = None
    noisy: bool = False
    has_aux: bool = False
    x0: PyTree = None
    scale: PyTree = None
    objectives: int | Sequence[str] | None = None
    maximize: bool | Sequence[bool] = False
    front: Callable[[], np.ndarray] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "bounds", as_box(self.bounds, self.x0))
        if self.objectives is None and self.maximize:
            raise ValueError(
                "A Problem with one objective is minimised. Change its function's sign."
            )

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.bounds.layout.dim

    def __call__(self, x: PyTree, key: Seed | None = None) -> Array:
        """Return the value at one point; with a seed or key, noise included."""
        if isinstance(x, list | tuple) or hasattr(x, "shape"):
            x = jnp.asarray(x) * 1.0
        if self.noisy and key is None:
            raise TypeError(f"{self.name} is noisy: call it as problem(x, key), or with a seed.")
        keys = [as_key(seed_words(key))] if self.noisy and key is not None else []
        value = self.fun(x, *keys, *self.args)
        value = value[0] if self.has_aux else value
        if key is None or not self.noise:
            return value
        return (
            value
            + Random(jnp.asarray(seed_words(key)), value.dtype, "jax").uniform((self.noise,)).sum()
        )

    def __repr__(self) -> str:
        return f"Problem({self.name!r}, dim={self.dim})"
