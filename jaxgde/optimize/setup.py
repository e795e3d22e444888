"""From the arguments of `minimize` and `solve` to a checked search."""

from typing import Any

import numpy as np

from jaxgde.algorithms import registry
from jaxgde.core import checks
from jaxgde.core.algorithm import Algorithm
from jaxgde.core.sampling import STARTS
from jaxgde.core.search import Search
from jaxgde.core.space import make_space
from jaxgde.core.state import make_budget, seed_words
from jaxgde.core.tree import cast
from jaxgde.optimize.constraints import EQUALITY_TOLERANCE, as_list, make_constraint
from jaxgde.optimize.explaining import check_key_argument
from jaxgde.optimize.function import Function
from jaxgde.optimize.host import HostObjective
from jaxgde.optimize.objective import Objective
from jaxgde.problems.problem import Problem

_MOST_KEPT_BYTES = 2**28


def make_search(
    fun: Any,
    bounds: Any,
    *,
    algorithm: Any,
    seed: Any,
    dtype: np.dtype,
    generations: Any = None,
    max_evals: Any = None,
    target: Any = None,
    tol: Any = None,
    args: Any = (),
    x0: Any = None,
    init: str = "uniform",
    constraints: Any = (),
    maximize: bool = False,
    equality_tol: float = EQUALITY_TOLERANCE,
    noisy: bool = False,
    has_aux: bool = False,
    mode: bool | None = None,
) -> Search[Objective]:
    """Check every argument, before anything is traced or compiled.

    `mode` is the caller's 64-bit mode if the caller named no dtype. Host code keeps that mode.
    """
    args, noise = args if isinstance(args, tuple) else (args,), 0
    constraints = as_list(constraints)
    if isinstance(fun, Problem):
        bounds = fun.bounds if bounds is None else bounds
        constraints += as_list(fun.constraints)
        noisy, has_aux = noisy or fun.noisy, has_aux or fun.has_aux
        fun, args, noise = fun.fun, fun.args + args, fun.noise
    if not callable(fun):
        raise TypeError(f"fun={fun!r}: give a function, or a Problem from jaxgde.problems.get.")
    checks.one_of("init", init, STARTS)
    space = make_space(bounds, dtype)
    rows = None if x0 is None else space.rows(x0)
    check_key_argument(fun.fn if isinstance(fun, HostObjective) else fun, len(args), noisy)
    algorithm = registry.get(algorithm)
    algorithm = algorithm.for_constraints() if constraints else algorithm
    if noisy:
        sized = algorithm.for_noise(max_evals, space.dim)
        if rows is not None and algorithm.pop_size is None and sized.pop_size is not None:
            sized = sized.replace(pop_size=max(sized.pop_size, len(rows)))
        algorithm = sized
    algorithm = algorithm.configured(space, generations, max_evals, rows)
    sign = -1 if maximize else 1
    if target is not None:
        checks.within("target", target)
    if tol is not None:
        checks.within("tol", tol, 0)
    checks.within("equality_tol", equality_tol, 0)
    limits = [
        make_constraint(each, args, space.dim, dtype, mode, equality_tol) for each in constraints
    ]
    function = Function.of(fun, args, dtype, mode).replace(keyed=bool(noisy), has_aux=bool(has_aux))
    functions = [fun, *(each.function.callable for each in limits)]
    objective = Objective(
        function=function,
        constraints=limits,
        relaxes=any(each.equality for each in limits),
        sign=cast(sign, dtype),
        noise=noise,
        noisy=bool(noisy),
        forgives=any(isinstance(f, HostObjective) and f.on_error == "worst" for f in functions),
    )
    if algorithm.loop_schedule().gradient_cost:
        _check_for_gradients(algorithm, objective, tol)
    return Search(
        algorithm=algorithm,
        objective=objective,
        space=space,
        budget=make_budget(generations, max_evals, algorithm.first_cost, space.dim),
        seed=seed_words(seed),
        x0=rows,
        target=None if target is None else cast(sign * target, dtype),
        tol=cast(tol, dtype),
        start=init,
    )


def traced(search: Search[Objective], gradients: bool = False) -> Search[Objective]:
    """Return a search that optimises what its functions read now."""
    gradients |= bool(search.algorithm.loop_schedule().gradient_cost)
    return search.replace(objective=search.objective.traced(search.space, gradients))


def keeping_members(search: Search[Objective], runs: int) -> Search[Objective]:
    """Let each result hold as many members as `_MOST_KEPT_BYTES` allows for all runs."""
    row = (search.space.dim + 1) * search.space.lower.dtype.itemsize
    fitting = max(1, _MOST_KEPT_BYTES // (runs * row))
    return search.replace(kept=min(search.algorithm.capacity, fitting))


def _check_for_gradients(algorithm: Algorithm, objective: Objective, tol: object) -> None:
    if objective.on_host:
        raise ValueError(
            "A gradient algorithm cannot differentiate a HostObjective. Write the function in "
            'JAX, or use "auto" with polish=True, which takes finite differences.'
        )
    if objective.constrained:
        raise ValueError(
            "A gradient algorithm takes bounds, but no constraints. Add a penalty to the "
            'objective, or use "auto" with polish=True, which follows gradients along them.'
        )
    if tol is not None and algorithm.capacity == 1:
        raise ValueError(
            f"tol={tol} compares members, and this descent has one. Use restarts=False to stop "
            "when it stalls."
        )
