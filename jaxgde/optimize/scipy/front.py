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
from jaxgde.core.space import Bounds, as_box, make_space
from jaxgde.core.state import State
from jaxgde.core.tree import cast
from jaxgde.core.types import PyTree
from jaxgde.objectives.constraints import ConstraintsLike, as_list
from jaxgde.objectives.errors import UntraceableError
from jaxgde.objectives.verification import Verifier
from jaxgde.optimize.arguments import BudgetArgs, MethodArgs, ProblemArgs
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
from jaxgde.runtime.steppers.tasks import Task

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
    """Minimise a function with the interface of `scipy.optimize.differential_evolution`.

    It works in float64. The manual lists every difference from SciPy.

    Args:
        func: The objective, `func(x, *args)`. One that returns a JAX array is compiled, unless
            there are `constraints`, `workers`, `vectorized` or a function as `strategy`. Any other
            is called from Python.
        bounds: A (low, high) pair for each variable, or `scipy.optimize.Bounds`.
        args: Further arguments of `func`.
        strategy: "best1", "rand1", "randtobest1", "currenttobest1", "best2" or "rand2", followed by
            "bin" or "exp". It may also be a function `strategy(candidate, population, rng)` that
            returns the trial for the member with the index `candidate`.
        maxiter: The most generations.
        popsize: The number of members per variable.
        tol: The search stops when the standard deviation of the members' values is at most `atol +
            tol * abs(mean)`.
        mutation: The scale F of a difference, from 0 to 2, or a (low, high) range from which F is
            drawn at each step.
        recombination: The crossover rate CR, from 0 to 1.
        rng: A seed or a NumPy generator. None uses NumPy's global random state.
        callback: Called after each generation, as `callback(intermediate_result)` or `callback(x,
            convergence)`. It stops the search by returning True or raising `StopIteration`.
        disp: Whether to print the best value after each generation.
        polish: Whether to refine the best point by SciPy's L-BFGS-B, or by trust-constr if there
            are constraints. It may also be a function like `scipy.optimize.minimize`.
        init: How to draw the first population: "latinhypercube", "sobol", "halton" or "random". It
            may also be the population itself, with at least five rows.
        atol: The absolute part of the stopping rule; see `tol`.
        updating: "deferred" updates the population once a generation, and "immediate" after every
            trial. Unlike in SciPy, leaving it out gives "deferred", which is faster.
        workers: How many processes share the evaluations; -1 for one per core. It may also be a
            function like `map`.
        constraints: SciPy's `NonlinearConstraint`, `LinearConstraint` or `Bounds`, or a list of
            them.
        x0: A point that replaces the first member of the first population.
        integrality: Booleans that mark the whole-number variables.
        vectorized: Whether `func` takes one point per column and returns a value for each.
        seed: The older name of `rng`. Give only one of the two.

    Returns:
        SciPy's `OptimizeResult`, with `x`, `fun`, `success`, `message`, `nit`, `nfev`, `population`
            and `population_energies`.

    Examples:
        >>> from scipy.optimize import rosen
        >>> from jaxgde import differential_evolution
        >>> result = differential_evolution(rosen, [(0, 2)] * 2, rng=1)
        >>> result.x.round(2).tolist(), result.success
        ([1.0, 1.0], True)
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
        method = MethodArgs(
            make_algorithm(strategy, mutation, recombination, updating, len(members)),
            int(generator.integers(2**63)),
        )
        budget = BudgetArgs(checks.whole("maxiter", 1000 if maxiter is None else maxiter, 0))
        search = verifier = None
        if workers == 1 and not (vectorized or limits.constraints or callable(strategy)):
            problem = ProblemArgs(lambda x: func(x, *args), box, x0=members)
            search, verifier = _compiled(make_search(problem, budget, method, _FLOAT), host)
        if search is None:
            problem = ProblemArgs(host, box, args, members, constraints=limits.on_host())
            search = make_search(problem, budget, method, _FLOAT)
            objective = search.objective.replace(skip_infeasible=True)
            search = search.replace(objective=objective)
        search = search.replace(tol=cast((atol, tol), _FLOAT), tol_rule=_agreed)
        pause = 1 if callback is not None or disp else SCAN
        with search.objective.in_session(search.space) as objective:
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


def _compiled(search: Search, host: Counting) -> tuple[Search | None, Verifier | None]:
    """Return a traced search if its function is JAX code. NumPy code might trace, but lose its effects."""
    first = search.space.points(np.array(search.x0)[:1])[0]
    host.calls[0] += 1
    if not isinstance(search.objective.function.callable(first), jax.Array):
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
