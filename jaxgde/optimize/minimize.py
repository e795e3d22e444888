"""`minimize`, and its traceable twin `solve`."""

import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxgde.core import checks
from jaxgde.core.algorithm import Algorithm
from jaxgde.core.history import HISTORY_POINTS
from jaxgde.core.loop import SCAN
from jaxgde.core.result import Result
from jaxgde.core.tree import is_traced
from jaxgde.optimize import ending, precision
from jaxgde.optimize.checkpoint import Checkpoint, stored_dtype
from jaxgde.optimize.constraints import EQUALITY_TOLERANCE
from jaxgde.optimize.progress import progress_bar
from jaxgde.optimize.rounds import interrupted, run_in_rounds, steps_per_generation
from jaxgde.optimize.setup import keeping_members, make_search, traced
from jaxgde.runtime import devices
from jaxgde.runtime.driver import MAX_RUNS, Driver
from jaxgde.runtime.inline import run_inline

_NOT_TRACEABLE = (
    "minimize was given a traced value, or a function that closes over one, and cannot run inside "
    "jit, vmap or grad. Use jaxgde.solve there."
)


def minimize(
    fun: Any,
    bounds: Any = None,
    algorithm: str | Algorithm = "gde",
    *,
    runs: int | None = None,
    seed: Any = 0,
    generations: int | None = None,
    max_evals: int | None = None,
    target: float | None = None,
    tol: float | None = None,
    args: Any = (),
    x0: Any = None,
    init: str = "uniform",
    constraints: Any = (),
    equality_tol: float = EQUALITY_TOLERANCE,
    maximize: bool = False,
    noisy: bool = False,
    has_aux: bool = False,
    max_seconds: float | None = None,
    polish: bool = False,
    dtype: Any = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[Result], Any] | None = None,
    callback_every: int = 1,
) -> Result:
    """Minimise a function in a box, in independent runs on every core and local device.

    Args:
        fun: `fun(x, *args)`, a JAX function from one point to one number; or a `HostObjective`;
            or a `Problem`, which brings its own bounds. Values that are not finite rank worst.
        bounds: (low, high) pairs, a pytree of `Real`, `Integer` and `Choice`, a `Box`, or
            `scipy.optimize.Bounds`.
        algorithm: A registry name or an instance. "auto" is the recommended one.
        runs: The number of runs. None makes one run, and results without a leading axis.
        seed: An int or a JAX key. Run k depends only on the seed and k.
        generations: The most generations after the first population.
        max_evals: The most evaluations per run; never exceeded. With neither limit, it is
            10,000 per variable.
        target: Stop a run when its best value reaches this.
        tol: Stop a run when its population's values differ by at most this.
        args: Further arguments of `fun`. What `fun` reads is read again at every call, and new
            data of the same shape compiles nothing.
        x0: A starting point, or several stacked. The rest of the population is drawn, and so are
            repeated rows.
        init: How to draw the first population: "uniform", "sobol" or "lhs".
        constraints: Functions with `g(x, *args) <= 0`, or SciPy's `NonlinearConstraint`,
            `LinearConstraint` or `Bounds`. Feasible points beat infeasible ones.
        equality_tol: How far from its value an equality constraint may be.
        maximize: Maximise instead. The result, history and target keep your sign.
        noisy: Call `fun(x, key, *args)`, with a new key for every evaluation.
        has_aux: `fun` returns `(value, aux)`, and the result holds `aux` at `x`.
        max_seconds: Stop after about this long, not counting compilation, if the budget lasts.
        polish: Refine each result by L-BFGS, with up to 1,000 of the evaluations.
        dtype: "float32" or "float64". None follows JAX's mode, but is float64 for host code, and
            for bounds or data that float32 cannot hold.
        progress: Whether to show a bar. None shows one on a terminal or in a notebook.
        checkpoint: A file in which to keep the runs' state. The same call resumes from it.
            An algorithm that follows no schedule can go on with a larger budget.
        callback: Called with the `Result` so far; returning True stops every run.
        callback_every: The generations between two calls of the callback.

    Returns:
        A `Result` of NumPy arrays. After Ctrl-C, the `KeyboardInterrupt` holds the result so far
        as `result`, which is None if nothing was evaluated.
    """
    if is_traced((bounds, algorithm, seed, args, x0, target, tol, generations, max_evals)):
        raise TypeError(_NOT_TRACEABLE)
    count = 1 if runs is None else checks.whole("runs", runs, 1, MAX_RUNS)
    every = checks.whole("callback_every", callback_every, 1)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback={callback!r}: give a function that takes a Result.")
    if max_seconds is not None:
        checks.within("max_seconds", max_seconds, 0)
    mode = jax.enable_x64.value if dtype is None else None
    if (
        dtype is None
        and checkpoint is not None
        and not mode
        and stored_dtype(checkpoint) == "float32"
    ):
        dtype, mode = "float32", None
    dtype = precision.choose(dtype, fun, bounds, args, constraints)
    with devices.precision(dtype), progress_bar(progress, count) as report:
        search = make_search(
            fun,
            bounds,
            algorithm=algorithm,
            seed=seed,
            dtype=dtype,
            generations=generations,
            max_evals=max_evals,
            target=target,
            tol=tol,
            args=args,
            x0=x0,
            init=init,
            constraints=constraints,
            equality_tol=equality_tol,
            maximize=maximize,
            noisy=noisy,
            has_aux=has_aux,
            mode=mode,
        )
        search, allowance = ending.reserve(keeping_members(search, count), polish)

        def present(result: Result) -> Result:
            if runs is None:
                result = jax.tree.map(lambda leaf: leaf[0], result)
            return search.present(result, search.history_length())

        ready = traced(search, gradients=polish)
        if is_traced(ready):
            raise TypeError(_NOT_TRACEABLE)
        pause = SCAN if callback is None else every * steps_per_generation(search)
        driver = Driver(ready, range(count), report=report, pause=pause)
        store = None if checkpoint is None else Checkpoint(checkpoint, search, ready, count)
        watch = None if callback is None else lambda so_far: callback(present(so_far))
        result = None
        try:
            if watch is None and store is None and max_seconds is None:
                result = driver.complete()[0]
            else:
                result = run_in_rounds(driver, watch, every, store, max_seconds)
            return present(
                ending.with_aux(ready, ending.conclude(driver, result, polish, allowance))
            )
        except KeyboardInterrupt as interrupt:
            result = result or interrupted(driver)
            vars(interrupt)["result"] = result and present(result)
            raise


def solve(
    fun: Any,
    bounds: Any = None,
    algorithm: str | Algorithm = "gde",
    *,
    runs: int | None = None,
    polish: bool = False,
    dtype: Any = None,
    seed: Any = 0,
    **options: Any,
) -> Result:
    """Make the same search as `minimize`, as one function that `jit`, `vmap` and `scan` can trace.

    It takes the arguments of `minimize` except `progress`, `checkpoint`, `max_seconds` and the
    callback. The seed, bounds, `args`, `x0`, budget and the algorithm's numbers may be traced.
    Runs are batched by `vmap` on one device, and the `Result` holds JAX arrays.
    """
    for name in {"progress", "checkpoint", "callback", "callback_every", "max_seconds"} & set(
        options
    ):
        raise TypeError(f"solve takes no {name}, since it may be traced. Use jaxgde.minimize.")
    options["mode"] = jax.enable_x64.value if dtype is None else None
    dtype = checks.available_dtype(dtype)
    search = make_search(fun, bounds, algorithm=algorithm, seed=seed, dtype=dtype, **options)
    if polish and search.objective.on_host:
        raise ValueError("solve cannot polish a HostObjective. Use jaxgde.minimize.")
    if search.objective.function.on_host and search.objective.function.has_aux:
        raise ValueError(
            "solve cannot know the shape of a HostObjective's aux. Use jaxgde.minimize."
        )
    count = 1 if runs is None else checks.whole("runs", runs, 1, MAX_RUNS)
    numbers = np.zeros((), np.uint32) if runs is None else np.arange(count, dtype=np.uint32)
    search, allowance = ending.reserve(keeping_members(search, count), polish)
    length = HISTORY_POINTS if is_traced(search.budget) else search.history_length()
    ready = traced(search, gradients=polish)
    result = run_inline(ready, numbers, ending.last_stage(search, polish), allowance)
    return search.present(ending.with_aux(ready, result, inline=True), length)
