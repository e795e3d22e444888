"""`minimize`: independent runs of one search, on every core and device."""

import contextlib
import functools
import itertools
import os
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from jaxgde.core import checks, cut_short
from jaxgde.core.each import marks_in
from jaxgde.core.loop import SCAN
from jaxgde.core.outcome import Outcome
from jaxgde.core.space import Bounds
from jaxgde.core.tree import is_traced
from jaxgde.core.types import Precision, PyTree, Seed
from jaxgde.objectives.constraints import EQUALITY_TOLERANCE, ConstraintsLike
from jaxgde.optimize import each, precision
from jaxgde.optimize.arguments import ObjectiveLike, gathered
from jaxgde.optimize.final_stage import FinalStage, reserve
from jaxgde.optimize.landscape import with_landscape
from jaxgde.optimize.metric import Metric
from jaxgde.optimize.problems import Problems
from jaxgde.optimize.progress import progress_bar
from jaxgde.optimize.setup import keeping_members, make_search, traced
from jaxgde.optimize.solve import solve
from jaxgde.protocol.algorithm import Algorithm
from jaxgde.ranking.choice import Objectives
from jaxgde.results.result import Result
from jaxgde.results.runs import Runs, timed
from jaxgde.runtime.driver import MAX_RUNS, Driver
from jaxgde.runtime.rounds import drive, interrupted
from jaxgde.storage.checkpoint import Checkpoint, continued, stored_workers

__all__ = ["minimize", "solve"]

_NOT_TRACEABLE = (
    "minimize was given a traced value, or a function that closes over one, and cannot run inside "
    "jit, vmap or grad. Use jaxgde.solve there."
)


def minimize(
    fun: ObjectiveLike,
    bounds: Bounds | None = None,
    algorithm: str | Algorithm | None = None,
    *,
    runs: int | None = None,
    seed: Seed = 0,
    generations: int | None = None,
    max_evals: int | None = None,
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
    max_seconds: float | None = None,
    polish: bool = False,
    eval_batch: int | None = None,
    diversity: bool = False,
    dtype: Precision = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[Result], object] | None = None,
    callback_every: int = 1,
) -> Result:
    """Minimise a function, in independent runs on every core and local device.

    Args:
        fun: `fun(x, *args)`, a JAX function from one point to one number; or a `HostObjective`;
            or a `Problem`, which brings its own bounds. Values that are not finite rank worst.
        bounds: (low, high) pairs, a pytree of `Real`, `Integer` and `Choice`, a `Box`, or
            `scipy.optimize.Bounds`. With an `x0`, any of them may be None or infinite, or all left out.
        algorithm: A registry name or an instance. "auto" is the recommended one. None is "gde" in a
            box, and "auto" without one or with several objectives.
        runs: The number of runs. None makes one run, and results without a leading axis.
        seed: An int or a JAX key. Run k depends only on the seed and k.
        generations: The most generations after the first population.
        max_evals: The most evaluations per run; never exceeded. With neither limit, it is
            10,000 per variable.
        target: Stop a run when its best value reaches this.
        tol: Stop a run when its population's values differ by at most this.
        args: Further arguments of `fun`. What `fun` reads is read again at every call, and new
            data of the same shape compiles nothing. With `Each(rows)` here, in `x0` or in `bounds`,
            there is one problem for each row, and the result has an axis of problems first.
        x0: A starting point, or several: stacked, as a list of dicts, or as a DataFrame. The rest of
            the population is drawn, and so are repeated rows. Of more than `pop_size`, the best stay.
            A JAX function of a key, such as one that makes a model, gives each run its own start.
            That depends only on the seed and the run, and is moved inside the bounds.
        known: Points whose values you have: `(points, values)`, followed by each constraint's values,
            or a table such as `result.evaluated`. They cost nothing, seed the search, and can be its
            result.
        scale: The first population's spread around `x0`: a number, or a pytree like `x0`. None fills
            the box, and where that is open takes a spread from the sizes in `x0`.
        init: How to draw the first population: "uniform", "sobol" or "lhs".
        constraints: Functions with `g(x, *args) <= 0`, or SciPy's `NonlinearConstraint`,
            `LinearConstraint` or `Bounds`. Feasible points beat infeasible ones.
        equality_tol: How far from its value an equality constraint may be.
        maximize: Maximise instead. The result, history and target keep your sign. With several
            objectives it may be a list of flags.
        objectives: For a Pareto front, the number of values that `fun` returns, from 2 to 10, or
            their names. The result is then a `Front`.
        front_size: The most points of each run's front. None is 100.
        noisy: Call `fun(x, key, *args)`, with a new key for every evaluation.
        has_aux: `fun` returns `(value, aux)`, and the result holds `aux` at `x`.
        max_seconds: Stop after about this long, not counting compilation, if the budget lasts.
        polish: Refine each result by L-BFGS, with up to 1,000 of the evaluations.
        eval_batch: The most points of a run that are evaluated at once. None chooses from the device.
        diversity: Record how spread out the population is, as `paths["diversity"]`: the members'
            standard deviation as a share of the box's side. Uniform members have about 0.29.
        dtype: "float32" or "float64". None follows JAX's mode, but is float64 for host code, and
            for bounds or data that float32 cannot hold.
        progress: Whether to show a bar. None shows one on a terminal or in a notebook.
        checkpoint: A file in which to keep the runs' state. The same call resumes from it.
            An algorithm that follows no schedule can go on with a larger budget.
        callback: Called with the `Result` so far; returning True stops every run.
        callback_every: The generations between two calls of the callback.

    Returns:
        A `Result` of NumPy arrays. Any exception during the search, such as Ctrl-C, holds the
            result so far as `result`, which is None if nothing was evaluated.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxgde
        >>> def bowl(x):
        ...     return jnp.sum((x - 1) ** 2)
        >>> result = jaxgde.minimize(bowl, [(-5, 5)] * 3, runs=4, generations=50)
        >>> result.best().x.round(1).tolist()
        [1.0, 1.0, 1.0]
    """
    if is_traced((bounds, algorithm, seed, args, x0, scale, target, tol, generations, max_evals)):
        raise TypeError(_NOT_TRACEABLE)
    problem, budget, method = gathered(locals())
    if checkpoint is not None and Path(checkpoint).exists():
        method.continued = functools.partial(continued, checkpoint)
        method.workers = stored_workers(checkpoint)
    example = each.example_of(problem)
    with precision.entered(dtype, each.row(problem, example), checkpoint) as (chosen, mode):
        problems = Problems.of(
            lambda one: make_search(one, budget, method, chosen, mode), problem, example, chosen
        )
        limits = max_seconds, checkpoint, callback, callback_every
        return run_search(problems, runs, checks.flag("polish", polish), progress, *limits)


def run_search(
    problems: Problems,
    runs: int | None = None,
    polish: bool = False,
    progress: bool | None = None,
    max_seconds: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    callback: Callable[[Result], object] | None = None,
    callback_every: int = 1,
) -> Result:
    """Trace a search, drive its runs, and end them. The other arguments are those of `minimize`."""
    count = 1 if runs is None else checks.whole("runs", runs, 1, MAX_RUNS)
    every = checks.whole("callback_every", callback_every, 1)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback={callback!r}: give a function that takes a Result.")
    if max_seconds is not None:
        checks.within("max_seconds", max_seconds, 0)
    total = problems.runs_in_all(count)
    search, allowance = reserve(keeping_members(problems.example, total), polish)
    if is_traced(ready := traced(search)):
        raise TypeError(_NOT_TRACEABLE)
    metric = Metric(search)
    store = (
        None
        if checkpoint is None
        else Checkpoint(checkpoint, search, ready, count, marks_in(problems.search))
    )
    generation, result = search.steps_per_generation, None

    def present(result: Outcome) -> Result:
        found = problems.presented(search, result, runs and count)
        if objective.remembers:
            evaluated = objective.evaluated(search.space, search.ranking.columns)
            found = found.replace(_evaluated=evaluated)
        return timed(found, driver.times)

    def asks_to_stop(step: int) -> bool:
        so_far = driver.collect()
        if callback is None or np.max(so_far.nit) + 1 < step // generation:
            return False  # every run had stopped before this call was due
        if objective.session is not None:
            objective.session.edition += 1
        try:
            return bool(np.all(callback(present(so_far))))  # type: ignore[call-overload]
        except StopIteration:
            return True

    in_session = ready.objective.in_session(ready.space)
    with progress_bar(progress, total) as report, in_session as objective:
        landscape, ready = problems.within(ready), ready.replace(objective=objective)
        final = FinalStage.of(search, ready, allowance, polish)
        final = final.replace(search=problems.within(final.search))
        tasks, verifier = problems.tasks(search, ready, count)
        pause, watch = (SCAN, None) if callback is None else (every * generation, asks_to_stop)
        stops = () if watch is None else itertools.count(generation + pause, pause)
        driver = Driver(tasks, report=report, pause=pause)
        seconds = max_seconds and max_seconds * (1 - final.time_share)
        try:
            with contextlib.nullcontext() if store is None else store.keeping(driver) as save:
                result = drive(driver, stops=stops, watch=watch, save=save, seconds=seconds)
                if save is not None and driver.between_steps:
                    save(driver.snapshot())
                result = result.replace(problem=tasks.task_of if tasks.several else None)
                result = final.with_aux(final.of_runs(result, verifier, seconds=max_seconds))
                return with_landscape(present(metric.measured(result)), landscape, result)
        except BaseException as error:
            with contextlib.suppress(Exception):  # which would hide the first one
                finished = cut_short.detach(error)
                result = (
                    finished if isinstance(finished, Outcome) else result or interrupted(driver)
                )
            if isinstance(vars(error).get("result"), Runs | None):
                vars(error)["result"] = result and present(result)
            raise
