"""Functions and algorithms described by what they compute, for work that is stored."""

import platform
from typing import Any

import jax
import numpy as np

from jaxgde.core.types import Numbers
from jaxgde.objectives.function import Function, is_built_in
from jaxgde.objectives.host import HostFunction
from jaxgde.objectives.traced import TracedFunction
from jaxgde.runtime.tracing import bytecode
from jaxgde.runtime.tracing.fingerprint import Fingerprint, digest, fingerprint
from jaxgde.runtime.tracing.lifting import Traced
from jaxgde.storage.checksums import agree, checksum, near
from jaxgde_kernels.fusion import on_accelerator

Description = dict[str, Any]

# The version that last changed how a trace is keyed. Others describe one function alike.
_TRACES_SINCE = "0.3.0"
_CALLBACKS = frozenset(["pure_callback", "io_callback"])


def of_code(*things: object) -> Description:
    """Describe Python code, and the values that it reads."""
    return _of_fingerprint(fingerprint(*things).relied_on())


def _of_fingerprint(found: Fingerprint) -> Description:
    """Another version of Python has other instructions, and compares the source."""
    described: Description = {"exact": {}, "otherwise": {}, "always": {}}
    for prefix, part in zip(["", "indirect ", "other "], found.parts, strict=True):
        described["exact"][f"{prefix}code"] = _hash(list(map(bytecode.instructions, part.code)))
        described["otherwise"][f"{prefix}source"] = _hash(list(map(bytecode.source, part.code)))
        described["always"][f"{prefix}values"] = _hash(part.words)
        described["always"][f"{prefix}data"] = list(map(checksum, part.data))
    return described | {"under": "Python " + ".".join(platform.python_version_tuple()[:2])}


def of_function(given: Function, ready: TracedFunction, values: Numbers | None) -> Description:
    """Describe an objective or a constraint. `values` are its results at some fixed points.

    A trace says exactly what is computed, but only to the versions that made it. Others compare
    the values, the source and the data that the source reads.
    """
    if isinstance(given, HostFunction):
        return of_code(given.callable.fn, given.args)
    probes = {"values": _probes(np.asarray(values))}
    if is_built_in(given.callable):  # its code may be tuned, so long as its values stay
        return {"always": probes | {"data": of_code(given.args)["always"]}}
    described = of_traced(ready.traced, given.callable, given.args)
    described["otherwise"] |= probes
    if ready.derivative is not None:
        described["exact"]["derivative"] = _of_trace(ready.derivative)
        described["under"] += ", derivatives"
    return described


def of_traced(traced: Traced, *things: object) -> Description:
    """Describe a trace, and for other versions the things that it was made from."""
    found = fingerprint(*things)
    exact, code = _of_trace(traced), _of_fingerprint(found)
    if traced.structure.survey.primitives & _CALLBACKS:
        found.relied_on()
        exact |= {"callbacks": code["always"] | code["otherwise"]}
    traits = _TRACES_SINCE, jax.__version__, on_accelerator(), jax.enable_x64.value
    under = "jaxgde {}, JAX {}, accelerator {}, 64 bits {}".format(*traits)
    otherwise = code["otherwise"] | {"data": code["always"]}
    return {"exact": exact, "under": under, "otherwise": otherwise}


def changes(stored: Description, current: Description) -> list[str]:
    """Name the parts of a description that differ by more than rounding."""
    same = stored.get("under") == current.get("under")
    parts = ["always", "exact" if same else "otherwise"]
    return [
        name
        for part in parts
        for name, value in stored.get(part, {}).items()
        if not agree(value, current.get(part, {}).get(name))
    ]


def _hash(value: object) -> str:
    return digest(repr(value).encode())


def _of_trace(traced: Traced) -> Description:
    numbers = [number for _, vector in sorted(traced.numbers.items()) for number in vector]
    return {
        "structure": _hash(traced.structure.key),
        "data": list(map(checksum, [*traced.arrays, *numbers])),
    }


def _probes(values: np.ndarray) -> Description:
    finite, flat = np.isfinite(values).ravel(), np.ravel(values).astype(float)
    flat, share = np.where(finite, flat, 0), 1e-9 if values.dtype == np.float64 else 1e-3
    tolerances = share * (np.abs(flat) + 0.01 * np.median(np.abs(flat)))
    return near(f"{values.shape} {digest(finite.tobytes())}", flat.tolist(), tolerances.tolist())
