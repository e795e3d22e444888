"""A user's function and its arguments, evaluated on many points at once."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core.space import Layout
from jaxgde.core.tree import Node, is_traced, static
from jaxgde.optimize.host import HostObjective

_TRACING_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)


class UntraceableError(TypeError):
    """JAX cannot trace a function."""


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

    @classmethod
    def of(cls, fun: Callable[..., Any], args: tuple[Any, ...], dtype: np.dtype) -> "Function":
        """Split `args`, converting floating-point data to `dtype`."""
        on_host = isinstance(fun, HostObjective)
        leaves, treedef = jax.tree.flatten(args)
        arrays, constants = list[Any](), list[Any]()
        for leaf in leaves:
            is_array = isinstance(leaf, float | np.ndarray | np.floating | jax.Array)
            is_text = isinstance(leaf, np.ndarray) and leaf.dtype.kind not in "biufc"
            if is_array and not is_text and not on_host:
                floating = isinstance(leaf, float) or jnp.issubdtype(leaf.dtype, jnp.floating)
                xp = jnp if isinstance(leaf, jax.Array) else np
                arrays.append(xp.asarray(leaf, dtype) if floating else leaf)
                constants.append(None)
            elif is_traced(leaf):
                arrays.append(leaf)
                constants.append(None)
            else:
                constants.append(_hashable(leaf))
        return cls(arrays=arrays, fun=_hashable(fun), treedef=treedef, constants=tuple(constants))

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

    def __call__(self, points: Array, layout: Layout) -> Array:
        """Trace the function over rows of flat points."""
        args = self.args
        try:
            values = jax.vmap(lambda x: jnp.asarray(self.callable(layout.unravel(x), *args)))(
                points
            )
        except _TRACING_ERRORS as error:
            name = getattr(self.callable, "__name__", "fun")
            raise UntraceableError(
                f"JAX cannot trace {name} ({type(error).__name__}). Write it with jax.numpy and "
                f"without Python branches on x, or pass jaxgde.HostObjective({name}) to call it "
                "with NumPy arrays."
            ) from error
        if jnp.iscomplexobj(values):
            raise TypeError("The function returned a complex number. Make it return a real one.")
        return values.astype(points.dtype)

    def eager(self, points: np.ndarray, layout: Layout) -> np.ndarray:
        """Evaluate concrete points, whether or not the function can be traced."""
        if self.on_host:
            with np.errstate(over="ignore"):
                return self.fun.evaluate(points, layout, self.args).astype(points.dtype)
        return np.asarray(_compiled(self, points, layout))


_compiled = jax.jit(Function.__call__, static_argnums=2)
