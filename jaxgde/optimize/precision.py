"""Which precision a search gets, and what float32 cannot hold."""

import contextlib
import os
from collections.abc import Iterator

import jax
import numpy as np

from jaxgde.core import checks
from jaxgde.core.space import Bounds, make_space
from jaxgde.core.types import Precision, PyTree
from jaxgde.objectives.constraints import ConstraintsLike, as_list
from jaxgde.objectives.function import is_built_in
from jaxgde.objectives.host import HostObjective
from jaxgde.problems.problem import Problem
from jaxgde.runtime import devices
from jaxgde.runtime.tracing.fingerprint import fingerprint
from jaxgde.storage.checkpoint import stored_dtype

_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)


@contextlib.contextmanager
def entered(
    dtype: Precision,
    fun: object,
    bounds: Bounds | None,
    args: PyTree,
    constraints: ConstraintsLike,
    checkpoint: str | os.PathLike[str] | None,
    x0: PyTree = None,
) -> Iterator[tuple[np.dtype, bool | None]]:
    """Enter a search's precision, and yield it with the `host_mode`. A checkpoint keeps its own."""
    if host_mode(dtype) is False and checkpoint and stored_dtype(checkpoint) == "float32":
        dtype = _FLOAT32
    chosen, mode = choose(dtype, fun, bounds, args, constraints, x0), host_mode(dtype)
    with devices.precision(chosen):
        yield chosen, mode


def host_mode(dtype: Precision) -> bool | None:
    """Return the 64-bit mode that host code keeps: the caller's, unless the caller named a dtype."""
    return jax.enable_x64.value if dtype is None else None


def choose(
    dtype: Precision,
    fun: object,
    bounds: Bounds | None,
    args: PyTree,
    constraints: ConstraintsLike,
    x0: PyTree = None,
) -> np.dtype:
    """Return `dtype`; or JAX's own, unless the problem needs float64.

    Host code does, and so do bounds or data that 32 bits cannot hold, and a suite's tiny errors.
    """
    usual = checks.float_dtype(dtype)
    if dtype is not None or usual == _FLOAT64:
        return usual
    limits = as_list(constraints)
    if isinstance(fun, Problem):
        if fun.benchmark and fun.benchmark.floor:
            return np.dtype(devices.widest_float())
        bounds, limits = fun.bounds if bounds is None else bounds, limits + as_list(fun.constraints)
        x0 = fun.x0 if x0 is None else x0
        args, fun = (fun.args, args), fun.fun
    functions = [fun, *(getattr(each, "fun", each) for each in limits)]
    if any(isinstance(each, HostObjective) for each in functions):
        return _FLOAT64
    try:
        make_space(bounds, _FLOAT32, x0)
        checks.held_by("args", jax.tree.leaves(args), _FLOAT32)
        own = [each for each in functions if not is_built_in(each)]
        # JAX would wrap these around without a word.
        whole = [
            a
            for a in fingerprint(*own, args).data
            if isinstance(a, np.ndarray) and a.dtype.kind in "iu"
        ]
        checks.held_by("data", whole, _FLOAT32)
    except checks.TooCoarseError:
        return _FLOAT64
    return usual
