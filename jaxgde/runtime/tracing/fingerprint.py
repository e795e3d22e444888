"""What Python code is made of: its instructions, its helpers, and the values that they read.

This stands in for a trace where there is none: for host code, algorithms and optimisers.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import importlib.util
import inspect
import itertools
import os
import re
import sys
import types
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxgde.runtime.tracing import bytecode
from jaxgde.runtime.tracing.loaded import is_a, is_key_array

# Objects of these packages hold fitted data. Those of others, such as loggers, are only named.
_DATA_PACKAGES = frozenset(["scipy", "sklearn", "flax", "equinox", "optax", "argparse", "types"])
# Their arrays may be far larger than memory.
_LAZY_PACKAGES = frozenset(["dask", "h5py", "netCDF4", "zarr"])
_TOOLS = frozenset(["jax", "jaxgde", "jaxgde_kernels", "jaxlib", "numpy", "optax"])
_DEEPEST, _MOST_OBJECTS = 24, 100_000


@dataclasses.dataclass
class Fingerprint:
    """The parts of some code, in the order in which they were found.

    Attributes:
        code: The code objects of the user's own functions.
        words: Names, text, whole numbers and the shapes of containers.
        data: Floats and arrays.
        indirect: The parts that are reached only through a function's attributes, an import inside
            a function, a derivative's rule or a table's index. Work stored by 0.1 lacks them.
    """

    code: list[types.CodeType] = dataclasses.field(default_factory=list)
    words: list[str] = dataclasses.field(default_factory=list)
    data: list[Any] = dataclasses.field(default_factory=list)
    indirect: "Fingerprint | None" = None

    def instructions(self) -> str:
        """Return a hash of the code, which another version of Python would change."""
        return digest(repr(list(map(bytecode.instructions, self.code))).encode())

    def sources(self) -> str:
        """Return a hash of the code's source text, where there is any."""
        return digest(repr(list(map(bytecode.source, self.code))).encode())

    def exact(self) -> str:
        """Return a hash of everything, to the last bit."""
        rest = self.instructions(), self.words, self.indirect and self.indirect.exact()
        hashed = hashlib.sha256(repr(rest).encode())
        for array in map(np.asarray, self.data):
            hashed.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        return hashed.hexdigest()[:16]


def digest(content: bytes) -> str:
    """Return a short, stable hash."""
    return hashlib.sha256(content).hexdigest()[:16]


def fingerprint(*things: object) -> Fingerprint:
    """Walk from functions, classes or objects to all that they read.

    What the code itself writes to, such as a counter or a log, is no setting and is left out.
    """
    # The first pass learns what is written.
    first = Crawler(things)
    return Crawler(things, frozenset(first.written)).found if first.written else first.found


def reachable(*things: object) -> list[object]:
    """List the functions, containers, arrays and other objects that some code may read."""
    return [thing for _, thing in Crawler(things).seen.values()]


def code_hash(algorithm: object) -> str:
    """Return a hash of the user's own code in an algorithm, and of what that reads; or ""."""
    found = own_code(algorithm)
    return fingerprint(*found).exact() if found else ""


def own_code(node: Any) -> list[object]:
    """List the user's own classes in an algorithm and its parts, and the objects in their fields."""
    if not is_a(node, "jaxgde.core.tree", "Node"):
        return []
    held = [each for value in vars(node).values() for each in own_code(value)]
    if package_of(type(node)) == "jaxgde":
        optimizer = getattr(node, "optimizer", "")
        return held if isinstance(optimizer, str) else [optimizer, *held]
    fields = dataclasses.fields(node)
    fixed = [getattr(node, field.name) for field in fields if field.metadata.get("static")]
    return [
        type(node),
        *(value for value in fixed if not isinstance(value, int | str | None)),
        *held,
    ]


def own_modules() -> list[types.ModuleType]:
    """List the imported top-level modules that are the user's own source files."""
    return [
        module
        for name, module in list(sys.modules.items())
        if "." not in name
        and name == getattr(module, "__name__", None) != "__main__"
        and name not in _TOOLS | sys.stdlib_module_names
        and str(getattr(module, "__file__", "")).endswith(".py")
        and not is_installed(name)
    ]


class Crawler:
    """A walk from some objects to all that they read, except the `ignored` names.

    Attributes:
        seen: By their ids, the objects that were met, each with its number.
        written: The variables, and with a dot the attributes, that the code changes.
    """

    def __init__(self, roots: Iterable[object], ignored: frozenset[str] = frozenset()) -> None:
        self.found, self.ignored, self.written = Fingerprint(), ignored, set[str]()
        self.seen: dict[int, tuple[int, object]] = {}
        # The module that defines a root counts as the user's, even if it is installed.
        self._own = {
            getattr(root, "__module__", None) for root in roots if package_of(root) not in _TOOLS
        }
        self._indirect: list[object] = []
        for root in roots:
            self.visit(root, _DEEPEST)
        direct, self.found = self.found, Fingerprint()
        for thing in self._indirect:  # which grows meanwhile
            self.visit(thing, _DEEPEST)
        self.found = dataclasses.replace(direct, indirect=self.found)

    def visit(self, value: Any, depth: int) -> None:
        if isinstance(value, float | complex | np.inexact):
            self.found.data.append(value)
        elif isinstance(
            value, int | str | bytes | np.generic | enum.Enum | os.PathLike | range | None
        ):
            self.found.words.append(str(value))
        elif id(value) in self.seen:
            self.found.words.append(f"as number {self.seen[id(value)][0]}")
        else:
            if not isinstance(value, tuple | frozenset):  # equal ones may or may not be one object
                self.seen[id(value)] = len(self.seen), value
            parts: list[object] = []
            depth *= len(self.seen) < _MOST_OBJECTS
            # An object may refuse to be looked into, as a tensor on another device does.
            with contextlib.suppress(Exception):
                parts.extend(self._parts(value) if depth else ())
            for part in parts:
                self.visit(part, depth - 1)

    def _parts(self, value: Any) -> Iterator[object]:
        if isinstance(value, types.FunctionType):
            yield from self._of_function(value)
        elif isinstance(value, type):
            yield from self._of_class(value)
        elif isinstance(value, types.ModuleType):
            yield value.__name__
        elif is_a(value, "jax", "core.Tracer"):
            yield "traced"
        elif hasattr(type(value), "__array__"):
            yield from self._of_array(value)
        elif isinstance(value, Mapping):
            yield from itertools.chain([len(value)], *value.items())
        elif isinstance(value, tuple | list) and set(map(type, value)) == {float}:
            self.found.data.append(np.array(value))
        elif isinstance(value, tuple | list):
            yield from (len(value), *value)
        elif isinstance(value, set | frozenset):
            yield from sorted(value, key=repr)
        elif isinstance(value, types.MethodType):
            yield from (value.__func__, value.__self__)
        elif isinstance(value, functools.partial):
            yield from (value.func, value.args, value.keywords)
        elif isinstance(value, property):
            yield value.fget
        else:
            yield from self._of_object(value)

    def _of_function(self, function: types.FunctionType) -> Iterator[object]:
        code, own = function.__code__, self.is_own(function)
        if own:
            self.found.code.append(code)
            self.written |= bytecode.written(code)
            self._indirect += self._attributes(function)
            for module in filter(self.is_own, _imported(function)):
                self._indirect += self._with_attributes(module, code)
        else:
            yield function.__qualname__
            if package_of(function) == "numpy":
                return
        yield from (function.__defaults__, function.__kwdefaults__)
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):
                if name not in self.ignored:
                    yield from self._with_attributes(cell.cell_contents, code)
        for name in bytecode.names(code, "LOAD_GLOBAL") if own else ():
            if name in function.__globals__ and name not in self.ignored:
                yield from self._with_attributes(function.__globals__[name], code)

    def _attributes(self, function: object) -> Iterator[object]:
        for name, part in sorted(getattr(function, "__dict__", {}).items()):
            if not name.startswith("_") and f".{name}" not in self.ignored:
                yield from (name, part)

    def _with_attributes(self, value: object, code: types.CodeType) -> Iterator[object]:
        """Of one of the user's modules, only what the code names counts."""
        yield value
        if isinstance(value, types.ModuleType) and self.is_own(value):
            for name in bytecode.names(code, "LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM"):
                if name in vars(value) and f".{name}" not in self.ignored:
                    inner = vars(value)[name]
                    deeper = getattr(inner, "__name__", None) == f"{value.__name__}.{name}"
                    yield from self._with_attributes(inner, code) if deeper else [inner]

    def _of_class(self, kind: type) -> Iterator[object]:
        yield kind.__name__
        if self.is_own(kind):
            yield from kind.__bases__
            made = getattr(kind, "__dataclass_fields__", {})
            for name, value in vars(kind).items():
                # Of the special names, only methods that the user wrote count.
                path = getattr(getattr(value, "__code__", None), "co_filename", "<string>")
                special = name.startswith(("__", "_abc_")) and (
                    path == "<string>" or not self.is_own(value)
                )
                special = special and name != "__call__"
                if not (special or name in made or f".{name}" in self.ignored):
                    yield from (name, value)
                elif name in made and isinstance(value, bool):  # a switch, such as `keeps_scores`
                    self._indirect += [name, value]

    def _of_array(self, value: Any) -> Iterator[object]:
        if package_of(type(value)) == "pandas" and hasattr(value, "index"):
            self._indirect.append(value.index)
        if is_a(value, "jax", "Array"):
            keyed = is_key_array(value)
            self.found.data.append(sys.modules["jax"].random.key_data(value) if keyed else value)
        elif hasattr(value, "columns") and package_of(type(value)) == "pandas":
            yield from itertools.chain(*((str(name), column) for name, column in value.items()))
        elif package_of(type(value)) in _LAZY_PACKAGES:
            yield str(getattr(value, "shape", ""))
        elif (array := np.asarray(value)).dtype.kind in "biufc":
            self.found.data.append(array)
        else:
            yield digest(str(array.tolist()).encode())

    def _of_object(self, value: Any) -> Iterator[object]:
        yield type(value)
        if is_a(value, "jax", "custom_jvp") or is_a(value, "jax", "custom_vjp"):
            self._indirect += [getattr(value, name, None) for name in ("jvp", "fwd", "bwd")]
        wrapped = getattr(value, "__wrapped__", None)
        if isinstance(wrapped, types.FunctionType) and not self.is_own(type(value)):
            yield wrapped  # a decorator's own state, such as a cache, is no setting
            return
        for name in ("__wrapped__", "func", "pyfunc", "py_func", "__name__"):
            if name in dir(value):
                yield getattr(value, name, None)
        package = package_of(type(value))
        if self.is_own(type(value)) or package in _DATA_PACKAGES or dataclasses.is_dataclass(value):
            slots = {name: getattr(value, name, None) for name in getattr(value, "__slots__", ())}
            for name, part in sorted((getattr(value, "__dict__", {}) | slots).items()):
                if f".{name}" not in self.ignored:
                    yield from (name, part)

    def is_own(self, thing: Any) -> bool:
        """Tell whether a module, class or function is the user's own."""
        package = package_of(thing)
        if package in _TOOLS or package in sys.stdlib_module_names:
            return False
        return _module(thing) in self._own or not is_installed(package)


def _imported(function: types.FunctionType) -> Iterator[types.ModuleType]:
    """Yield the modules that a function imports when it runs, except installed ones."""
    for name in bytecode.imports(function.__code__):
        with contextlib.suppress(Exception):
            name = importlib.util.resolve_name(name, function.__globals__.get("__package__"))
            top = name.partition(".")[0]
            spec = None if top in sys.modules else importlib.util.find_spec(top)
            if top not in sys.stdlib_module_names and not is_installed(top, spec and spec.origin):
                yield importlib.import_module(name)


def _module(thing: Any) -> str:
    if isinstance(thing, types.FunctionType):  # a wrapper may have borrowed another's `__module__`
        name = thing.__globals__.get("__name__")
    else:
        name = thing.__name__ if inspect.ismodule(thing) else getattr(thing, "__module__", None)
    return name if isinstance(name, str) else "__main__"


def package_of(thing: Any) -> str:
    """Name the top-level package of a module, class or function."""
    return _module(thing).partition(".")[0]


def is_installed(package: str, origin: object = None) -> bool:
    """Tell whether a package lies among the installed ones."""
    module = sys.modules.get(package)
    paths = [getattr(module, "__file__", origin), *getattr(module, "__path__", ())]
    return package != "__main__" and any(
        re.search("(site|dist)-packages", str(path)) for path in paths
    )
