"""A user's function and its arguments, evaluated on many points at once."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core import checks
from jaxgde.core.space import Layout
from jaxgde.core.tree import Node, is_traced, static
from jaxgde.core.types import Numbers, PyTree
from jaxgde.optimize.explaining import UntraceableError, explained, one_value, pair
from jaxgde.optimize.frozen_draws import watching_for_draws
from jaxgde.optimize.host import HostObjective
from jaxgde.problems.problem import Problem
from jaxgde.runtime.devices import settings, slots
from jaxgde.runtime.jaxprs import Survey
from jaxgde.runtime.programs import program
from jaxgde.runtime.tracing import Traced, trace
from jaxgde_kernels.random import as_key

_PURE_MODULES = ("jaxgde.problems.", "jaxgde.optimize.constraints")

__all__ = ["Function", "TracedFunction", "UntraceableError", "is_built_in"]


@dataclasses.dataclass(frozen=True, eq=False)
class _Identity:
    """Makes any object a static argument of `jit`, equal only to itself."""

    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def _hashable(value: Any) -> Any:
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value


def _unwrap(value: Any) -> Any:
    return value.value if isinstance(value, _Identity) else value


class Function(Node):
    """`fun(x, *args)` as a pytree. Arrays and floats in `args` are traced; the rest is static."""

    arrays: list[Any]
    fun: Any = static()
    treedef: Any = static()
    constants: tuple[Any, ...] = static()  # None where a leaf is in `arrays`
    # If the user named no dtype, host code gets float64, and runs in this 64-bit mode of JAX.
    mode: bool | None = static(default=None)
    keyed: bool = static(default=False)  # it takes a key after the point
    has_aux: bool = static(default=False)

    @classmethod
    def of(
        cls,
        fun: Callable[..., Any],
        args: tuple[Any, ...],
        dtype: np.dtype,
        mode: bool | None = None,
    ) -> "Function":
        """Split `args`, converting floating-point data to `dtype`."""
        on_host = isinstance(fun, HostObjective)
        leaves, treedef = jax.tree.flatten(args)
        if not on_host:
            checks.held_by("args", leaves, dtype)
        arrays, constants = list[Any](), list[Any]()
        for leaf in leaves:
            is_array = isinstance(leaf, float | np.ndarray | np.floating | jax.Array)
            is_text = isinstance(leaf, np.ndarray) and leaf.dtype.kind not in "biufc"
            if is_array and not is_text and not on_host:
                floating = isinstance(leaf, float) or jnp.issubdtype(leaf.dtype, jnp.floating)
                xp = jnp if isinstance(leaf, jax.Array) else np
                array: Any = xp.asarray(leaf, dtype) if floating else leaf
                arrays.append(array.view() if xp is np else array)  # see `runtime.forgetting`
                constants.append(None)
            elif is_traced(leaf):
                arrays.append(leaf)
                constants.append(None)
            else:
                constants.append(_hashable(leaf))
        return cls(
            arrays=arrays,
            fun=_hashable(fun),
            treedef=treedef,
            constants=tuple(constants),
            mode=mode if on_host else None,
        )

    @property
    def callable(self) -> Any:
        """The user's function."""
        return _unwrap(self.fun)

    @property
    def on_host(self) -> bool:
        """Whether the function runs in Python."""
        return isinstance(self.fun, HostObjective)

    @property
    def args(self) -> tuple[Any, ...]:
        """The arguments as they were given."""
        arrays = iter(self.arrays)
        leaves = [next(arrays) if leaf is None else _unwrap(leaf) for leaf in self.constants]
        return jax.tree.unflatten(self.treedef, leaves)

    def traced(
        self, layout: Layout, dtype: np.dtype, scalar: bool = False, rules: bool = False
    ) -> "Function | TracedFunction":
        """Return the function as it is now, with the data that it reads. Host code stays as it is."""
        if self.on_host:
            return self
        if is_built_in(self.callable):
            shapes = self.replace(arrays=tuple(map(jax.typeof, self.arrays)))
            found = _trace_built_in(shapes, layout, dtype, settings())
            arrays = [*self.arrays, *found.arrays[len(self.arrays) :]]
            return TracedFunction(traced=found.replace(arrays=arrays))
        retrace = functools.partial(_trace, self, layout, dtype, True, scalar, rules)
        with explained(self.callable):
            found = watching_for_draws(self.callable, retrace)
        return TracedFunction(traced=found, keyed=self.keyed, has_aux=self.has_aux)

    def eager(
        self, points: np.ndarray, layout: Layout, keys: np.ndarray | None = None
    ) -> np.ndarray:
        """Evaluate concrete points in Python."""
        more = (keys, self.has_aux) if self.keyed or self.has_aux else ()
        with self._in_python(points) as given:
            return self.fun.evaluate(given, layout, self.args, *more).astype(points.dtype)

    def eager_aux(self, points: np.ndarray, layout: Layout, keys: np.ndarray | None) -> PyTree:
        """Return the second results at concrete points."""
        with self._in_python(points) as given:
            return self.fun.aux(given, layout, self.args, keys)

    @contextlib.contextmanager
    def _in_python(self, points: np.ndarray) -> Iterator[np.ndarray]:
        mode = contextlib.nullcontext() if self.mode is None else jax.enable_x64(self.mode)
        with np.errstate(over="ignore"), mode:
            yield points.astype(float) if self.mode is not None else points


class TracedFunction(Node):
    """A function of one flat point, known by its trace."""

    traced: Traced
    keyed: bool = static(default=False)
    has_aux: bool = static(default=False)
    on_host: ClassVar = False

    @property
    def survey(self) -> Survey:
        """What its code holds."""
        return self.traced.structure.survey

    def at(self, x: Array, key: Array | None) -> Array:
        """Evaluate one point."""
        returned = self.traced(x, key)
        return (returned[0] if self.has_aux else returned).astype(x.dtype)

    def __call__(self, points: Array, layout: Layout, keys: Array | None = None) -> Array:
        """Evaluate rows of points inside a program."""
        return jax.vmap(self.at)(points, keys)

    def eager(
        self, points: np.ndarray, layout: Layout, keys: np.ndarray | None = None
    ) -> np.ndarray:
        """Evaluate concrete points. Their number is rounded up, so that few sizes are compiled."""
        rows = np.arange(1 << (len(points) - 1).bit_length()).clip(max=len(points) - 1)
        if self.keyed and keys is None:
            keys = np.zeros((len(points), 2), np.uint32)
        padded = points[rows], None if keys is None else keys[rows]
        compiled = program(_values, False, self, padded, effort="plain", layout=layout)
        return np.asarray(compiled(jax.device_put(self, slots()[0]), padded))[: len(points)]


def _values(function: TracedFunction, at: tuple[Array, Array | None], layout: Layout) -> Array:
    return function(at[0], layout, at[1])


def _trace(
    function: Function,
    layout: Layout,
    dtype: np.dtype,
    lift: bool,
    scalar: bool = False,
    rules: bool = True,
) -> Traced:
    def at_point(arrays: list[Numbers], x: Array, words: Array | None) -> PyTree:
        args, key = function.replace(arrays=arrays).args, [] if words is None else [as_key(words)]
        returned = function.callable(layout.unravel(x), *key, *args)
        if not function.has_aux:
            return one_value(returned, scalar)
        value, aux = pair(returned)
        return one_value(value, scalar), aux

    return trace(
        at_point,
        function.arrays,
        jax.ShapeDtypeStruct((layout.dim,), dtype),
        jax.ShapeDtypeStruct((2,), np.uint32) if function.keyed else None,
        lift=lift,
        rules=rules,
        reads=[function.callable, *map(_unwrap, function.constants)],
    )


@functools.lru_cache(64)
def _trace_built_in(function: Function, layout: Layout, dtype: np.dtype, _: Hashable) -> Traced:
    """These functions read nothing but their arguments, so one trace serves for each shape."""
    return _trace(function, layout, dtype, lift=False)


def is_built_in(thing: object) -> bool:
    """Tell whether a function is one of jaxgde's own, which read nothing but their arguments."""
    wraps = hasattr(thing, "__wrapped__") or isinstance(thing, Problem)
    return (getattr(thing, "__module__", None) or "").startswith(_PURE_MODULES) and not wraps
