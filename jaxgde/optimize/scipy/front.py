"""`scipy.optimize.differential_evolution`'s interface on jaxgde's loop."""

import inspect
import warnings
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy import optimize

from jaxgde.algorithms.de import UPDATING
from jaxgde.core import checks
from jaxgde.core.loop import SCAN
from jaxgde.core.search import Search
from jaxgde.core.space import Bounds, Box, as_box, make_space
from jaxgde.core.state import State
from jaxgde.core.tree import cast
from jaxgde.core.types import PyTree
from jaxgde.objectives.constraints import ConstraintsLike, as_list
from jaxgde.objectives.errors import UntraceableError
from jaxgde.objectives.verification import Verifier
from jaxgde.optimize.scipy.result import INFEASIBLE, iterate, judge, refine
from jaxgde.optimize.scipy.terms import (
    Columns,
    Counting,
    Limits,
    first_members,
    make_algorithm,
)
from jaxgde.optimize.setup import make_search, traced
from jaxgde.runtime import devices
from jaxgde.runtime.driver import Driver
from jaxgde.runtime.steppers.stepper import Task

RandomSource: TypeAlias = int | np.random.Generator | np.random.RandomState | None

_FLOAT = np.dtype(np.float64)


class _Unsaid(str):
    """SciPy's default, told apart from the same word passed on purpose."""


_IMMEDIATE = _Unsaid("immediate")


def differential_evolution(
    func: Callable[..., ArrayLike],
    bounds: Bounds,
    args: PyTree = (),
    strategy: str | Callable[..., ArrayLike] = "best1bin",
    maxiter: int | None = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: float | tuple[float, float] = (0.5, 1),
    recombination: float = 0.7,
    rng: RandomSource = None,
    callback: Callable[..., object] | None = None,
    disp: bool = False,
    polish: bool | Callable[..., optimize.OptimizeResult] = True,
    init: str | ArrayLike = "latinhypercube",
    atol: float = 0,
    updating: str = _IMMEDIATE,
    workers: int | Callable[..., Iterable[object]] = 1,
    constraints: ConstraintsLike = (),
    x0: ArrayLike | None = None,
    *,
    integrality: ArrayLike | None = None,
    vectorized: bool = False,
    seed: RandomSource = None,
) -> optimize.OptimizeResult:
    """Take SciPy's arguments and return its `OptimizeResult`, in float64.

    A function that returns a JAX array is compiled, and any other is called from Python. Unless
    `updating="immediate"` is passed, selection is deferred. The manual lists every difference.
    """
    if rng is not None and seed is not None:
        raise TypeError("Give rng or seed, not both.")
    generator = _generator(seed if rng is None else rng)
    checks.one_of("updating", updating, UPDATING)
    checks.within("tol", (tol, atol), 0)
    if vectorized and workers != 1:
        warnings.warn(
            "differential_evolution: the 'workers' argument overrides 'vectorized'.", stacklevel=2
        )
        vectorized = False
    if updating == "immediate" and (vectorized or (workers != 1 and updating is not _IMMEDIATE)):
        name = "vectorized" if vectorized else "workers"
        message = f"differential_evolution: the '{name}' argument implies updating='deferred'."
        warnings.warn(message, stacklevel=2)
    if updating is _IMMEDIATE or vectorized or workers != 1:
        updating = "deferred"
    args, limits = _arguments(func, args), Limits(as_list(constraints), vectorized)
    with devices.in_float64():
        box = as_box(bounds).replace(integer=integrality)
        space = make_space(box, _FLOAT)
        members = first_members(space, init, checks.whole("popsize", popsize, 1), x0, generator)
        host = Counting(Columns(func) if vectorized else func, vectorized, workers)
        settings: dict[str, Any] = {
            "algorithm": make_algorithm(strategy, mutation, recombination, updating, len(members)),
            "seed": int(generator.integers(2**63)),
            "dtype": _FLOAT,
            "generations": checks.whole("maxiter", 1000 if maxiter is None else maxiter, 0),
            "x0": members,
        }
        search = verifier = None
        if workers == 1 and not (vectorized or limits.constraints or callable(strategy)):
            search, verifier = _compiled_search(func, args, box, host, settings)
        if search is None:
            search = make_search(host, box, args=args, constraints=limits.on_host(), **settings)
            objective = search.objective.replace(skip_infeasible=True)
            search = search.replace(objective=objective)
        search = search.replace(tol=cast((atol, tol), _FLOAT), tol_rule=_agreed)
        pause = 1 if callback is not None or disp else SCAN
        with search.objective.in_session() as objective:
            task = Task(search.replace(objective=objective), range(1), verifier)
            result = iterate(
                Driver([task], pause=pause), verifier, host, limits, callback, disp, tol
            )
        if polish and (integrality is None or not np.all(integrality)):
            refine(result, space, host, args, limits, polish)
        result.success = result.message == "Optimization terminated successfully."
        judge(result, limits)
    if result.get("maxcv", 0) != 0:
        result.message = f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}"
    return result


def _generator(source: Any) -> np.random.Generator:
    """As in SciPy, no seed means NumPy's global state."""
    source = np.random if source is None else source
    legacy = source is np.random or isinstance(source, np.random.RandomState)
    return np.random.default_rng(source.randint(2**31) if legacy else source)


def _arguments(func: Callable[..., object], args: PyTree) -> tuple[object, ...]:
    """Unpack `args` as SciPy does. An array that the function cannot take so is one argument."""
    if args is None or isinstance(args, tuple | list):
        return tuple(args or ())
    if np.ndim(args) == 0 or not isinstance(args, np.ndarray | jax.Array):
        return (args,)
    try:
        inspect.signature(func).bind(None, *args)
    except TypeError:
        return (args,)
    except ValueError:  # it has no signature
        pass
    return tuple(args)


def _compiled_search(
    func: Callable[..., object], args: tuple, box: Box, host: Counting, settings: dict[str, Any]
) -> tuple[Search | None, Verifier | None]:
    """Return a traced search if `func` is JAX code. NumPy code might trace too, but lose its effects."""
    search = make_search(lambda x: func(x, *args), box, **settings)
    first = search.space.points(np.array(search.space.rows(settings["x0"][0])))[0]
    host.calls[0] += 1
    if not isinstance(func(first, *args), jax.Array):
        return None, None
    try:
        return (ready := traced(search)), Verifier.of(search, ready)
    except UntraceableError:
        return None, None


def _agreed(state: State, tolerances: tuple[Array, Array]) -> Array:
    """SciPy's rule, at the end of a generation in which every member is feasible."""
    values = state.fitness
    close = jnp.std(values) <= tolerances[0] + tolerances[1] * jnp.abs(jnp.mean(values))
    ended = (state.step % state.steps_per_generation == 0) & (state.generation > 0)
    return close & ended & (jnp.max(values) < INFEASIBLE)
