"""`solve`, the traceable twin of `minimize`."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxgde.core import checks
from jaxgde.core.outcome import Outcome
from jaxgde.core.search import Search
from jaxgde.core.space import Bounds
from jaxgde.core.tree import is_traced
from jaxgde.core.types import Limit, Precision, PyTree, Seed
from jaxgde.objectives.constraints import EQUALITY_TOLERANCE, ConstraintsLike
from jaxgde.objectives.objective import Objective
from jaxgde.objectives.verification import Verifier
from jaxgde.optimize import each, implicit
from jaxgde.optimize.arguments import ObjectiveLike, ProblemArgs, gathered
from jaxgde.optimize.final_stage import FinalStage, reserve
from jaxgde.optimize.landscape import with_landscape
from jaxgde.optimize.metric import Metric
from jaxgde.optimize.precision import host_mode
from jaxgde.optimize.setup import keeping_members, make_search, traced
from jaxgde.protocol.algorithm import Algorithm
from jaxgde.ranking.choice import Objectives
from jaxgde.results.result import Result
from jaxgde.runtime.driver import MAX_RUNS
from jaxgde.runtime.inline import run_inline

_ONLY_MINIMIZE = ("progress", "checkpoint", "callback", "callback_every", "max_seconds")


def solve(
    fun: ObjectiveLike,
    bounds: Bounds | None = None,
    algorithm: str | Algorithm | None = None,
    *,
    runs: int | None = None,
    seed: Seed = 0,
    generations: Limit = None,
    max_evals: Limit = None,
    target: float | None = None,
    tol: float | None = None,
    args: PyTree = (),
    x0: PyTree = None,
    known: PyTree = None,
    scale: PyTree = None,
    init: str = "uniform",
    constraints: ConstraintsLike = (),
    equality_tol: float = EQUALITY_TOLERANCE,
    maximize: bool | Sequence[bool] = False,
    objectives: Objectives = None,
    front_size: int | None = None,
    noisy: bool = False,
    has_aux: bool = False,
    polish: bool = False,
    eval_batch: int | None = None,
    diversity: bool = False,
    dtype: Precision = None,
    **refused: object,
) -> Result:
    """Make the same search as `minimize`, as one function that `jit`, `vmap` and `scan` can trace.

    `minimize` explains the arguments more fully. The seed, bounds, `args`, `x0`, budget and the
    algorithm's numbers may be traced. Runs are batched by `vmap` on one device, and so are the
    problems that `Each` marks.

    `grad` and `jacobian` go through the result's `x` and `fun`. They give the implicit derivatives of
    the minimum, with respect to `args`, to what `fun` closes over, and to the bounds.

    Args:
        fun: `fun(x, *args)`, a `HostObjective` or a `Problem`.
        bounds: The variables' limits, in any form that `minimize` takes.
        algorithm: A registry name or an instance.
        runs: The number of runs. None makes one run, and results without a leading axis.
        seed: An int or a JAX key.
        generations: The most generations after the first population.
        max_evals: The most evaluations per run.
        target: Stop a run when its best value reaches this.
        tol: Stop a run when its population's values differ by at most this.
        args: Further arguments of `fun`.
        x0: A starting point, several stacked, or a function of a key that gives each run its own.
        known: Points with their values. They cannot be traced.
        scale: The first population's spread around `x0`.
        init: How to draw the first population: "uniform", "sobol" or "lhs".
        constraints: Functions with `g(x, *args) <= 0`, or SciPy's constraints.
        equality_tol: How far from its value an equality constraint may be.
        maximize: Maximise instead. With several objectives it may be a list of flags.
        objectives: For a Pareto front, the number of values that `fun` returns, or their names.
        front_size: The most points of each run's front.
        noisy: Call `fun(x, key, *args)`, with a new key for every evaluation.
        has_aux: `fun` returns `(value, aux)`, and the result holds `aux` at `x`.
        polish: Refine each result by L-BFGS.
        eval_batch: The most points of a run that are evaluated at once.
        diversity: Record how spread out the population is.
        dtype: "float32", or "float64" if JAX's 64-bit mode is on. None follows that mode.
        **refused: `progress`, `checkpoint`, `max_seconds` and the callback need Python between
            steps, and raise an error here.

    Returns:
        A `Result` of JAX arrays.

    Examples:
        >>> import jax
        >>> import jaxgde
        >>> def bowl(x, centre):
        ...     return ((x - centre) ** 2).sum()
        >>> @jax.jit
        ... def lowest(centre):
        ...     return jaxgde.solve(bowl, [(-5, 5)] * 3, "de", args=centre, generations=100).x
        >>> lowest(2.0).round(1).tolist()
        [2.0, 2.0, 2.0]
    """
    for name in refused:
        if name in _ONLY_MINIMIZE:
            raise TypeError(f"solve takes no {name}, since it may be traced. Use jaxgde.minimize.")
        raise TypeError(f"solve() got an unexpected keyword argument {name!r}")
    count = 1 if runs is None else checks.whole("runs", runs, 1, MAX_RUNS)
    problem, budget, method = gathered(locals())

    def of_problem(problem: ProblemArgs) -> Result:
        search = make_search(
            problem, budget, method, checks.available_dtype(dtype), host_mode(dtype)
        )
        return _solved(keeping_members(search, count), None if runs is None else count, polish)

    if not each.count_of(problem):
        return of_problem(problem)
    return each.stacked(of_problem, problem).replace(_problems=runs is None)


def _solved(search: Search[Objective], runs: int | None, polish: bool) -> Result:
    """Make so many runs; for None, one without an axis."""
    if checks.flag("polish", polish) and search.objective.on_host:
        raise ValueError("solve cannot polish a HostObjective. Use jaxgde.minimize.")
    if search.remembers:
        raise ValueError(
            "solve keeps nothing between steps, as remember=True needs. Use jaxgde.minimize."
        )
    if search.objective.function.on_host and search.objective.function.has_aux:
        raise ValueError(
            "solve cannot know the shape of a HostObjective's aux. Use jaxgde.minimize."
        )
    search, allowance = reserve(search, polish)
    ready, metric = traced(search), Metric(search)
    final = implicit.frozen(FinalStage.of(search, ready, allowance, polish))
    numbers = np.zeros((), np.uint32) if runs is None else np.arange(runs, dtype=np.uint32)
    result = run_inline(implicit.frozen(ready), numbers, FinalStage.of_run, final)
    result = metric.measured(result)
    if is_traced((ready, result)):
        result = implicit.differentiable(final.with_aux(result), search, ready)
        return search.ranking.presented(search, result)
    if verifier := Verifier.of(search, ready):
        result = _verified(result, verifier)
    presented = search.ranking.presented(search, final.with_aux(result))
    return with_landscape(presented, ready, result)


def _verified(result: Outcome, verifier: Verifier) -> Outcome:
    batched = np.ndim(result.status) > 0
    rows = jax.tree.map(lambda leaf: np.asarray(leaf)[... if batched else None], result)
    if (checked := verifier.verified(rows)) is rows:
        return result
    return jax.tree.map(lambda leaf: jax.device_put(leaf[... if batched else 0]), checked)
