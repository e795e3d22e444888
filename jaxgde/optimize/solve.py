"""`solve`, the traceable twin of `minimize`."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxgde.core import checks
from jaxgde.core.algorithm import Algorithm
from jaxgde.core.history import HISTORY_POINTS
from jaxgde.core.result import Result
from jaxgde.core.space import Bounds
from jaxgde.core.tree import is_traced
from jaxgde.core.types import Limit, Precision, PyTree, Seed
from jaxgde.objectives.constraints import EQUALITY_TOLERANCE, ConstraintsLike
from jaxgde.objectives.verification import Verifier
from jaxgde.optimize.final_stage import FinalStage, reserve
from jaxgde.optimize.fronts import Objectives
from jaxgde.optimize.precision import host_mode
from jaxgde.optimize.setup import ObjectiveLike, keeping_members, make_search, traced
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

    Its arguments mean what they do in `minimize`. Those that need Python between steps are refused:
    `progress`, `checkpoint`, `max_seconds` and the callback. The seed, bounds, `args`, `x0`, budget
    and the algorithm's numbers may be traced. Runs are batched by `vmap` on one device.

    Returns:
        A `Result` of JAX arrays.
    """
    for name in refused:
        if name in _ONLY_MINIMIZE:
            raise TypeError(f"solve takes no {name}, since it may be traced. Use jaxgde.minimize.")
        raise TypeError(f"solve() got an unexpected keyword argument {name!r}")
    count = 1 if runs is None else checks.whole("runs", runs, 1, MAX_RUNS)
    search = make_search(
        fun,
        bounds,
        algorithm=algorithm,
        seed=seed,
        dtype=checks.available_dtype(dtype),
        generations=generations,
        max_evals=max_evals,
        target=target,
        tol=tol,
        args=args,
        x0=x0,
        scale=scale,
        eval_batch=eval_batch,
        init=init,
        constraints=constraints,
        equality_tol=equality_tol,
        maximize=maximize,
        objectives=objectives,
        front_size=front_size,
        noisy=noisy,
        has_aux=has_aux,
        diversity=diversity,
        mode=host_mode(dtype),
    )
    if polish and search.objective.on_host:
        raise ValueError("solve cannot polish a HostObjective. Use jaxgde.minimize.")
    if search.objective.function.on_host and search.objective.function.has_aux:
        raise ValueError(
            "solve cannot know the shape of a HostObjective's aux. Use jaxgde.minimize."
        )
    search, allowance = reserve(keeping_members(search, count), polish)
    final = FinalStage.of(search, ready := traced(search), allowance, polish)
    numbers = np.zeros((), np.uint32) if runs is None else np.arange(count, dtype=np.uint32)
    result = run_inline(ready, numbers, FinalStage.of_run, final)
    if not is_traced(result) and (verifier := Verifier.of(search, ready)):
        result = _verified(result, verifier)
    length = HISTORY_POINTS if is_traced(search.budget) else search.history_length()
    return search.present(final.with_aux(result), length)


def _verified(result: Result, verifier: Verifier) -> Result:
    batched = np.ndim(result.status) > 0
    rows = jax.tree.map(lambda leaf: np.asarray(leaf)[... if batched else None], result)
    if (checked := verifier.verified(rows)) is rows:
        return result
    return jax.tree.map(lambda leaf: jax.device_put(leaf[... if batched else 0]), checked)
