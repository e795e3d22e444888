"""A user's model, traced with its slopes, and one data set as the compiled code sees it."""

import functools
import re
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core.each import map_marks, marks_in
from jaxgde.core.tree import Node
from jaxgde.core.types import Numbers, PyTree
from jaxgde.fitting.losses import Loss
from jaxgde.fitting.parameters import Parameter
from jaxgde.objectives.errors import explained
from jaxgde.results.fit import curve_of
from jaxgde.runtime.rewriting import with_costly_terms_once
from jaxgde.runtime.tracing.lifting import Traced, trace
from jaxgde_kernels.linear import matmul

# Up to so many equations, each slope is traced by itself, which spares all products with zero.
_MOST_UNROLLED = 1000
_REMEDY = (
    "In a model, write jnp for np after `import jax.numpy as jnp`, and jax.scipy for scipy. To fit code "
    "that must stay as it is, minimise its sum of squares as a jaxgde.HostObjective."
)


class Model(Node):
    """Functions of the free parameters' coordinates, the fixed parameters and the inputs that differ.

    Attributes:
        values: Gives the model's values, in its own shape.
        slopes: Gives a flat row of derivatives for each coordinate, and then one of the values.
    """

    values: Traced
    slopes: Traced


class Signature:
    """Calls a model with its parameters, of which the free ones come as coordinates."""

    def __init__(
        self,
        f: Callable[..., PyTree],
        parameters: Sequence[Parameter],
        named: bool,
        dtype: np.dtype,
    ) -> None:
        self.f, self.named, self.names = f, named, tuple(each.name for each in parameters)
        self.free = np.array([each.is_free for each in parameters])
        self.log, self.dtype = np.array([each.log for each in parameters])[self.free], dtype

    def values(self, xdata: PyTree) -> tuple[Traced, tuple[int, ...]]:
        """Trace the model, and return its shape too. `xdata` is one data set's, with its marks."""
        shapes = []

        def noted(*given: PyTree) -> Array:
            shapes.append((values := self._at(*given)).shape)
            return values

        return self._traced(noted, xdata), shapes[-1]

    def model(self, values: Traced, xdata: PyTree) -> Model:
        """Add the slopes to such a trace."""
        unrolled = values.structure.survey.equations * len(self.log) <= _MOST_UNROLLED
        try:
            slopes = self._traced(functools.partial(self._forwards, unrolled), xdata)
        except (TypeError, NotImplementedError) as error:
            if not re.search("custom_(vjp|lin)", str(error)):
                raise
            slopes = self._traced(self._backwards, xdata)
        return Model(values=values, slopes=slopes)

    def _traced(self, function: Callable[..., PyTree], xdata: PyTree) -> Traced:
        def call(_: object, point: Array, fixed: Array, own: list[Array]) -> PyTree:
            # Shared inputs stay NumPy's, as in SciPy, so that a model may branch on them.
            rows, copies = iter(own), jax.tree.map(np.copy, xdata)
            return function(point, fixed, map_marks(lambda _: next(rows), copies))

        shapes = [jax.ShapeDtypeStruct((n,), self.dtype) for n in (len(self.log), sum(~self.free))]
        with explained(self.f, _REMEDY), jax.default_matmul_precision("highest"):
            return trace(call, [], *shapes, map_marks(np.asarray, marks_in(xdata)), reads=[self.f])

    def _at(self, point: Array | Sequence[Array], fixed: Array, xdata: PyTree) -> Array:
        free = (jnp.exp(point[k]) if log else point[k] for k, log in enumerate(self.log))
        held = (fixed[k] for k in range(len(fixed)))
        given = [next(free if is_free else held) for is_free in self.free]
        parameters = dict(zip(self.names, given, strict=True))
        return curve_of(self.f, xdata, parameters, self.named).astype(self.dtype)

    def _forwards(self, unrolled: bool, point: Array, *rest: PyTree) -> list[Array]:
        if not unrolled:
            return self._backwards(point, *rest, jacobian=jax.jacfwd)
        parts = [point[k] for k in range(len(point))]
        values, linear = jax.linearize(lambda *own: self._at(own, *rest).ravel(), *parts)
        zeros = [jnp.zeros_like(part) for part in parts]

        def slope(k: int) -> Array:
            def along(move: Array) -> Array:
                return linear(*zeros[:k], move, *zeros[k + 1 :])

            return jax.jvp(along, (zeros[k],), (zeros[k] + 1,))[1]

        return [*map(slope, range(len(parts))), values]

    def _backwards(self, point: Array, *rest: PyTree, jacobian: PyTree = jax.jacrev) -> list[Array]:
        slopes, values = jacobian(lambda p: (self._at(p, *rest).ravel(),) * 2, has_aux=True)(point)
        return [*slopes.T, values]


class Case(Node):
    """One data set with its model. With `Each` in it, it is several.

    Attributes:
        xdata: The inputs that differ by data set. The model holds the others.
        y: The flat data, with zeros where they are missing.
        weights: One over each point's sigma, and zero where it is missing.
        order: Sorts the points by their inputs.
        whitening: If the points are correlated, the matrix that made `y` independent.
        lower: With `upper` and `start`, in the free parameters' coordinates.
        start: Where to begin; NaN in a closed range for which none was given.
    """

    model: Model
    loss: Loss
    xdata: PyTree
    y: PyTree
    weights: PyTree
    order: Numbers
    whitening: Numbers | None
    fixed: Numbers
    lower: Numbers
    upper: Numbers
    start: Numbers
    log: Numbers

    def values(self, point: Array) -> Array:
        """Return the model's flat values."""
        return self._whitened(
            with_costly_terms_once(self.model.values)(point, self.fixed, self.xdata).ravel()
        )

    def slopes(self, point: Array) -> tuple[Array, list[Array]]:
        """Return them with a row of derivatives for each coordinate, and zeros where there are none."""
        *rows, values = with_costly_terms_once(self.model.slopes)(point, self.fixed, self.xdata)
        rows = [self._whitened(jnp.where(jnp.abs(row) < np.inf, row, 0)) for row in rows]
        return self._whitened(values), rows

    def sizes(self, point: Array) -> Array:
        """Return each coordinate's range or, if that is open, its size at a point."""
        sides = self.upper - self.lower
        return jnp.where(sides < np.inf, sides, 1 + jnp.abs(point))

    def _whitened(self, rows: Array) -> Array:
        return rows if self.whitening is None else matmul(rows, self.whitening.T)
