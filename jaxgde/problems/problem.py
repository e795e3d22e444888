"""A function together with its box and what is known about it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core import checks
from jaxgde.core.space import as_box
from jaxgde.core.space.space import MAX_DIM
from jaxgde.core.state import seed_words
from jaxgde.core.types import PyTree, Seed
from jaxgde_kernels.random import Random, as_key

if TYPE_CHECKING:
    from jaxgde.objectives.constraints import ConstraintsLike


@dataclasses.dataclass(frozen=True)
class Benchmark:
    """A problem's place in a benchmark suite, and the suite's rules for running it.

    A study follows these rules unless it is given other settings.

    Attributes:
        suite: The suite's name.
        number: The function's number in the suite.
        instance: The number of this variant of the function, in suites that have several.
        floor: Errors at or below this count as zero.
        stops: Whether a run stops when its error reaches `floor`.
        max_evals: The most evaluations of a run.
        runs: The number of runs.
        marks: The numbers of evaluations after which the error is recorded.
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
        fun: The objective, `fun(x, *args)`, without the noise that `noise` adds.
        bounds: Bounds in any form that `minimize` takes. They are stored as a `Box`.
        optimum: The lowest value of `fun`, if it is known. A study measures errors from it.
        x_opt: A point at which `fun` has that value, if one is known.
        args: Further arguments of `fun`.
        constraints: Constraints in any form that `minimize` takes.
        noise: How many uniform random numbers from [0, 1) are added to each evaluation in a search.
        benchmark: The problem's place in a suite, with the suite's rules.
        noisy: Whether `fun` draws random numbers of its own, and is called as `fun(x, key, *args)`.
        has_aux: Whether `fun` returns `(value, aux)`. A study keeps only the value.
        x0: Where searches start. It is needed if a bound is infinite, or there are no bounds. A
            function of a key gives each run its own start, which is the same under every algorithm.
        scale: The first population's spread around `x0`, as in `minimize`.
        objectives: If `fun` returns several values, their number or names.
        maximize: With several objectives, which to maximise: one flag for all, or one for each.
        front: A function that returns points of the true Pareto front, if that is known, as a row
            of values for each.
        metric: `metric(x)` judges a point in another way, such as by its error on held-out data.
            Lower is better. No search sees it or pays for it, and a study ranks by it. It is a JAX
            function or a `HostObjective`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxgde
        >>> def bowl(x):
        ...     return jnp.sum((x - 1) ** 2)
        >>> problem = jaxgde.Problem("bowl", bowl, [(-5, 5)] * 3, optimum=0)
        >>> problem.dim, float(problem([1, 1, 3]))
        (3, 4.0)
        >>> result = jaxgde.minimize(problem, runs=4, generations=50)
        >>> result.best().x.round(1).tolist()
        [1.0, 1.0, 1.0]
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
    metric: Callable[[PyTree], PyTree] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "bounds", as_box(self.bounds, self.x0))
        object.__setattr__(self, "noise", checks.whole("noise", (self.noise or 0) + 0, 0, MAX_DIM))
        if self.metric is not None and not callable(self.metric):
            raise TypeError(
                f"metric={self.metric!r:.200}: give a function from a point to a number."
            )
        if self.objectives is None and self.maximize:
            raise ValueError(
                "A Problem with one objective is minimised. Change its function's sign."
            )

    @property
    def dim(self) -> int:
        """The number of variables."""
        return self.bounds.layout.dim

    def __call__(self, x: PyTree, key: Seed | None = None) -> Array:
        """Evaluate the objective at one point.

        Args:
            x: The point.
            key: A seed or JAX key for the noise. A `noisy` problem needs one. Without one, `noise`
                is not added.

        Returns:
            The value, or one for each objective.
        """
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
