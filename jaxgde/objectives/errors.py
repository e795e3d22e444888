"""Errors from tracing a user's function, with their causes and remedies."""

import contextlib
import inspect
import math
import traceback
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core.types import PyTree

N = TypeVar("N", Array, np.ndarray)

_TRACING_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
_CAUSES = {
    "TracerArrayConversionError": "passes a traced array to NumPy or SciPy. Use jax.numpy instead",
    "TracerBoolConversionError": "branches in Python on a traced value. Use jax.numpy.where instead",
    "NonConcreteBooleanIndexError": "indexes with a traced mask. Use jax.numpy.where instead",
    "TracerIntegerConversionError": "uses a traced value as a Python index. Index a jax.numpy array instead",
}
_OTHER_CAUSE = (
    "needs the value of a traced array, as float() and math.sin() do. Use jax.numpy instead"
)
_PANDAS = "computes with a pandas object. Give it the values instead, by .to_numpy()"
AUX_ADVICE = "for a pair (loss, aux), give has_aux=True, and for a Pareto front objectives="


class UntraceableError(TypeError):
    """JAX cannot trace a function."""


class ShapeError(ValueError, RuntimeError):
    """A function returned the wrong number of values. SciPy raises a RuntimeError for that."""


@contextlib.contextmanager
def explained(fun: object, remedy: str | None = None) -> Iterator[None]:
    """Turn JAX's complaints about a function into advice. Its own exceptions pass as they are."""
    try:
        yield
    except (TypeError, IndexError, OverflowError) as error:
        name, cause = getattr(fun, "__name__", "fun"), _cause(error)
        if cause is None:
            raise
        name = "fun" if name == "<lambda>" else name
        other = f", or pass jaxgde.HostObjective({name}) to call it with NumPy arrays."
        raise UntraceableError(
            f"JAX cannot trace {name} ({type(error).__name__}): it {cause}"
            + (other if remedy is None else f". {remedy}")
        ) from error


def one_value(returned: PyTree, scalar: bool) -> Array:
    """Check what a function returned for one point."""
    if returned is None:
        raise TypeError("The function returned None. Make it return a number.")
    if scalar and isinstance(returned, tuple | dict) and len(returned) > 1:
        raise ValueError(
            f"The objective returned a {type(returned).__name__} of {len(returned)} values. Return "
            f"one number; {AUX_ADVICE}."
        )
    if isinstance(returned, dict):
        raise TypeError(
            "The function returned a dict. Return its values as a tuple, in their order."
        )
    value = jnp.asarray(returned)
    if jnp.iscomplexobj(value):
        raise TypeError("The function returned a complex number. Make it return a real one.")
    return value


def shaped(values: N, shape: tuple[int, ...]) -> N:
    """Check that the objective gave each point a value of some shape."""
    if values.size != len(values) * math.prod(shape):
        wanted = (
            f"shape {shape}" if shape else "a scalar value. Return for instance a sum of squares"
        )
        raise ShapeError(
            f"The objective returned shape {values.shape[1:]} for one point, but func(x, *args) "
            f"must return {wanted}"
            + (", one value for each objective." if shape else f"; {AUX_ADVICE}.")
        )
    return values.reshape(len(values), *shape)


def pair(returned: PyTree) -> tuple[PyTree, PyTree]:
    """Check what a function returned under `has_aux`."""
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError(
            f"has_aux=True, but the objective returned {returned!r:.200}. Return a pair "
            "(value, aux), or leave has_aux out."
        )
    return returned[0], returned[1]


def check_key_argument(fun: Callable[..., object], count: int, noisy: bool) -> None:
    """Check that a function with so many further arguments takes a key, or needs none."""
    try:
        signature = inspect.signature(fun, follow_wrapped=not inspect.isfunction(fun))
        signature.bind(*[None] * (1 + noisy + count))
    except ValueError:  # it has no signature
        return
    except TypeError:
        name = f"{getattr(fun, '__name__', 'fun')}{signature}"
        if noisy:
            raise TypeError(
                f"With noisy=True the objective is called as fun(x, key, *args), with {count} "
                f"args, but it is {name}. Add a key argument after x, or leave noisy out."
            ) from None
        if list(signature.parameters)[1:2] in (["key"], ["rng"]) and not count:
            raise TypeError(f"{name} needs a key. Give noisy=True, or one in args.") from None


def _cause(error: Exception) -> str | None:
    text, frames = str(error), traceback.walk_tb(error.__traceback__)
    packages = [frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames]
    by_jax = (
        isinstance(error, _TRACING_ERRORS)
        or packages[-1] == "jax"
        or "Tracer" in text
        or "JAX" in text
    )
    if by_jax and (
        "pandas" in packages or any(w in text for w in ("pandas", "Series", "DataFrame"))
    ):
        return _PANDAS
    if isinstance(error, _TRACING_ERRORS):
        return _CAUSES.get(type(error).__name__, _OTHER_CAUSE)
    if by_jax and "item assignment" in text:
        return "assigns into a traced array. Use x.at[i].set(value) instead"
    if by_jax and isinstance(error, OverflowError):
        return 'uses an integer beyond 32 bits. Give dtype="float64"'
    if by_jax and "float32" in text and "float64" in text:
        return (
            "mixes float32 with float64. Take every array's dtype from x, or give the other dtype"
        )
    return None
