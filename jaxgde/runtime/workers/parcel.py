"""A function as it is now, packed for a process that has only its source files, or not even those.

A worker imports the user's modules, and is sent the present values of their variables. If it cannot
import them, or then still has another function than the caller, it is sent their code.
"""

import contextlib
import dataclasses
import functools
import importlib
import inspect
import pickle
import sys
import types
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxgde.runtime.tracing import bytecode
from jaxgde.runtime.tracing.fingerprint import (
    Crawler,
    digest,
    fingerprint,
    is_installed,
    package_of,
)
from jaxgde.runtime.tracing.loaded import is_key_array
from jaxgde.runtime.workers import pickling
from jaxgde.runtime.workers.surroundings import Surroundings

Call = Callable[[Any], Any]
Variable = tuple[object, str, object]  # a module or class, a name, and its value

_JAX_PACKAGES = ("jax", "jaxlib", "equinox", "flax")
_JAX_NAMES = frozenset(
    ["at", "block_until_ready", "grad", "jax.numpy", "jit", "jnp", "lax", "vmap"]
)


class NotSentError(TypeError):
    """A function cannot reach the workers."""

    def __init__(self, cause: object) -> None:
        super().__init__(
            f"The function cannot be sent to the workers: {cause}. Open files, locks and "
            "connections inside your function, or compute in this process."
        )


@dataclasses.dataclass(frozen=True)
class WithArgs:
    """Calls `fn(*given, *args)`."""

    fn: Callable[..., Any]
    args: Sequence[object]

    def __call__(self, given: tuple[object, ...]) -> object:
        return self.fn(*given, *self.args)


@dataclasses.dataclass(frozen=True)
class Parcel:
    """What a worker is sent once.

    Attributes:
        imports: The modules that the function imports as it runs, to be loaded beforehand.
        writes: Whether its code assigns to anything that outlasts a call.
        expected: A hash of all that the function reads, if the worker is to compare.
    """

    key: str
    content: bytes
    surroundings: Surroundings
    imports: tuple[str, ...]
    computes_with_jax: bool
    writes: bool
    expected: str | None


@dataclasses.dataclass
class Opened:
    """A parcel's function in a worker."""

    call: Call
    reads: Sequence[object]
    entered: Callable[[], contextlib.AbstractContextManager]
    named: pickling.Pickled
    differs: bool = False
    state: str | None = None  # a hash from before its first call, if it may change itself

    def has_changed(self) -> bool:
        """Tell whether the function has changed what it reads."""
        return self.state is not None and self.state != _state_of(self.reads)


def packed(
    call: Call, reads: Sequence[object], as_numpy: bool, by_value: bool
) -> tuple[Parcel, pickling.Pickled]:
    """Pack a function that is made of the user's objects in `reads`.

    With `as_numpy`, JAX arrays arrive as NumPy's, unless the function computes with JAX.
    """
    crawler = Crawler(reads)
    things = [thing for _, thing in crawler.seen.values()]
    found = [each for each in (crawler.found, crawler.found.indirect) if each]
    code = [each for part in found for each in part.code]
    imports = {name for each in code for name in bytecode.imports(each) if name in sys.modules}
    words = {word for part in found for word in part.words}.union(*map(bytecode.words, code))
    with_jax = not as_numpy or bool(words & _JAX_NAMES) or any(map(_is_jax_code, things))
    writes = bool(crawler.written) or any(isinstance(each, Iterator) for each in things)
    with pickling.own_modules_sent(by_value):
        holders = _holders(crawler, things)
        importable = list(filter(pickling.is_importable, holders))
        variables = [each for holder in importable for each in _variables(holder, words)]
        copies = (
            _with_parents(imports, [m for m in things if inspect.ismodule(m)]) if by_value else {}
        )
        try:
            pickled = pickling.dumps((variables, copies, call, reads), not with_jax)
        except (TypeError, ValueError, AttributeError, RuntimeError, pickle.PicklingError) as error:
            raise NotSentError(error) from error
    expected = None if by_value else fingerprint(*reads).exact()
    loaded = tuple(sorted(imports - set(copies)))
    here = Surroundings.here(words if words & {"environ", "getenv", "expandvars"} else ())
    traits = loaded, with_jax, writes, expected
    return Parcel(uuid.uuid4().hex, pickled.content, here, *traits), pickled


def opened(parcel: Parcel) -> Opened:
    """Rebuild a function, and do all the slow work that its first call would otherwise do."""
    with parcel.surroundings.entered():
        (variables, copies, call, reads), named = pickling.loads(parcel.content)
    entered = functools.partial(parcel.surroundings.entered, copies)
    with entered():
        for holder, name, value in variables:
            with contextlib.suppress(AttributeError, TypeError):
                setattr(holder, name, value)
        for name in parcel.imports:
            with contextlib.suppress(ImportError):
                importlib.import_module(name)
        if parcel.computes_with_jax:
            importlib.import_module("jax").local_devices()
        differs = parcel.expected is not None and parcel.expected != fingerprint(*reads).exact()
        state = _state_of(reads) if parcel.writes else None
    return Opened(call, reads, entered, named, differs, state)


def _state_of(reads: Sequence[object]) -> str:
    """Hash all that a function reads, with what it writes to."""
    crawler, places = Crawler(reads), []
    for _, thing in crawler.seen.values():
        if isinstance(thing, Iterator) and pickling.can_pickle(thing):
            places.append(digest(pickling.dumps(thing, False).content))
    return str([crawler.found.exact(), places])


def _is_jax_code(thing: object) -> bool:
    return is_key_array(thing) or (callable(thing) and package_of(thing) in _JAX_PACKAGES)


def _holders(crawler: Crawler, things: Sequence[object]) -> list[Any]:
    """List the user's modules and classes whose variables the code can read."""
    holders = {}
    for thing in things:
        if isinstance(thing, types.FunctionType | types.ModuleType | type) and crawler.is_own(
            thing
        ):
            if isinstance(thing, types.FunctionType):
                module = sys.modules.get(str(thing.__globals__.get("__name__")))
                thing = module if getattr(module, "__dict__", None) is thing.__globals__ else None
            holders[id(thing)] = thing
    return [each for each in holders.values() if each is not None]


def _variables(holder: Any, words: set[str]) -> Iterator[Variable]:
    """Yield the variables that the code names, except those that a worker must make for itself."""
    installed = is_installed(package_of(holder))
    for name, value in list(vars(holder).items()):
        if name not in words or name.startswith("__") or type(value) is object:
            continue
        if isinstance(holder, type) and hasattr(value, "__get__"):
            continue
        defined_here = getattr(value, "__module__", None) == holder.__name__
        if defined_here and getattr(value, "__qualname__", None) == name:
            continue
        if _is_plain(value) or (not installed and pickling.can_pickle(value)):
            yield holder, name, value


def _is_plain(value: object) -> bool:
    if type(value) in (tuple, list, dict):
        return all(map(_is_plain, value.items() if isinstance(value, dict) else value))  # type: ignore[call-overload]
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind != "O"
    return type(value) in (bool, int, float, complex, str, bytes, type(None))


def _with_parents(
    imports: set[str], modules: list[types.ModuleType]
) -> dict[str, types.ModuleType]:
    """Return the modules, sent as code, that an import inside the function may look for."""
    packages = {name.partition(".")[0] for name in imports}
    names = imports | {each.__name__ for each in modules if package_of(each) in packages}
    names |= {name.rsplit(".", cut)[0] for name in names for cut in range(name.count(".") + 1)}
    found = {name: sys.modules[name] for name in sorted(names) if name in sys.modules}
    return {name: module for name, module in found.items() if not pickling.is_importable(module)}
