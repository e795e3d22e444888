"""Keys for the parameters of traced code. Equal keys promise equal behaviour."""

import dataclasses
import enum
import functools
import hashlib
import types
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

_PLAIN = (type(None), bool, int, str, bytes, type, np.dtype, enum.Enum)
_DEEPEST = 12


class Held:
    """Stands for an object, such as a callback, that a program keeps and uses when it runs.

    Two functions are the same if their code is, and so is what they close over. That is compared
    at each look-up, since a closed-over variable can be bound again.
    """

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Held) and _same(self.value, other.value, _DEEPEST)

    def __repr__(self) -> str:
        return getattr(self.value, "__qualname__", type(self.value).__qualname__)


def key_of(value: Any, of_jaxpr: Callable[[Jaxpr | ClosedJaxpr], Hashable]) -> Hashable:
    """Return a key for one parameter."""
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, Jaxpr | ClosedJaxpr):
        return of_jaxpr(value)
    if isinstance(value, tuple | list):
        return tuple(key_of(item, of_jaxpr) for item in value)
    if isinstance(value, jax.core.Tracer):
        return Held(value)
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, float | complex) or hasattr(value, "__array__"):
        array = np.asarray(value)
        return array.dtype.name, array.shape, hashlib.sha256(array.tobytes()).digest()[:16]
    return Held(value)


def _same(first: Any, second: Any, depth: int) -> bool:
    if first is second:
        return True
    if type(first) is not type(second) or depth == 0:
        return False
    ours, theirs = _parts(first), _parts(second)
    if ours is not None and theirs is not None:
        pairs = zip(ours, theirs, strict=False)
        return len(ours) == len(theirs) and all(_same(a, b, depth - 1) for a, b in pairs)
    # A mutable object that is equal now may not be so later, and a callback may write to it.
    try:
        return hash(first) == hash(second) and bool(first == second)
    except (TypeError, ValueError):
        return False


def _parts(value: Any) -> list[Any] | None:
    """List what decides the behaviour of a function or an immutable container."""
    if isinstance(value, types.FunctionType):
        try:
            cells = [cell.cell_contents for cell in value.__closure__ or ()]
        except ValueError:
            return None
        if value.__module__ == "equinox._errors":
            # Its callbacks only word an error, from a new list of messages and the call stack.
            messages = dict(zip(value.__code__.co_freevars, cells, strict=True)).get("msgs", ())
            cells = list(messages)
        keywords = tuple((value.__kwdefaults__ or {}).items())
        return [value.__code__, value.__globals__, value.__defaults__, keywords, *cells]
    if isinstance(value, functools.partial):
        return [value.func, value.args, tuple(value.keywords.items())]
    if isinstance(value, tuple):
        return list(value)
    if dataclasses.is_dataclass(value) and value.__dataclass_params__.frozen:  # type: ignore[union-attr]
        return [getattr(value, field.name) for field in dataclasses.fields(value)]
    return None
