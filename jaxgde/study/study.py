"""A plan of algorithms, problems and runs."""

import contextlib
import dataclasses
import inspect
import os
import tempfile
import weakref
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxgde.algorithms import registry
from jaxgde.core import checks
from jaxgde.core.types import Precision
from jaxgde.objectives.constraints import EQUALITY_TOLERANCE
from jaxgde.optimize import precision
from jaxgde.optimize.arguments import BudgetArgs, MethodArgs, ProblemArgs
from jaxgde.optimize.progress import progress_bar
from jaxgde.optimize.setup import make_search
from jaxgde.problems import Benchmark, Problem
from jaxgde.ranking.choice import objective_names
from jaxgde.runtime import devices
from jaxgde.runtime.driver import MAX_RUNS
from jaxgde.study.analysis.rivals import Rival
from jaxgde.study.plan import entries as plan
from jaxgde.study.plan import files as plan_files
from jaxgde.study.results import Results
from jaxgde.study.running import complexity, runner
from jaxgde.study.running.catalogue import Catalogue
from jaxgde.study.running.cluster import check_locks
from jaxgde.study.running.executors import Workers, environment
from jaxgde.study.running.jobs import Job, SearchJob
from jaxgde.study.running.store import Store

if TYPE_CHECKING:
    from distributed import Client

# The results are one frame, with a row for each run of each cell.
_MOST_ROWS = 100_000_000


class Study:
    """Every algorithm on every problem, in many runs with equal budgets.

    The whole plan is checked here, before anything runs. Run k of a cell is run k of `minimize`
    with the same seed.

    Args:
        algorithms: Names, instances, classes, or dicts of a `name` or `class`, an optional `label`,
            and options. An option given as a list makes a grid. A dict with `results` names a
            file of another program's errors.
        problems: Names of problems or suites, `Problem`s, or dicts as in a plan file.
        runs: The runs per cell. None is the most that any problem's suite prescribes, or 50.
        seed: The seed of every cell.
        generations: The most generations per run.
        max_evals: The most evaluations per run. With neither limit, a CEC suite's budget applies.
        dims: The dimensions of named problems that give none.
        target: Stop a run at this error above a problem's known optimum. For CEC it is 1e-8.
        tol: Stop a run when its population's values differ by at most this.
        equality_tol: How far from its value an equality constraint may be. None is 1e-4.
        dtype: "float32" or "float64". None follows JAX's mode, but is float64 for a problem that
            needs it, as in `minimize`.
        memory_gib: The working memory for the runs in progress on one device. None asks the device.
        eval_batch: The most points of a run that are evaluated at once. None chooses from the device.
        diversity: Record how spread out each population is, as in `minimize`.
        folder: Where the paths in `problems` and `algorithms` start.

    Examples:
        >>> import jaxgde
        >>> study = jaxgde.Study(["gde", "de"], ["sphere"], runs=4, dims=3, generations=50)
        >>> list(study.run().ranking()["algorithm"])
        ['gde', 'de']
    """

    def __init__(
        self,
        algorithms: plan.Entries,
        problems: plan.Entries,
        runs: int | None = None,
        *,
        seed: int = 0,
        generations: int | None = None,
        max_evals: int | None = None,
        dims: int | Sequence[int] | None = None,
        target: float | None = None,
        tol: float | None = None,
        equality_tol: float | None = None,
        dtype: Precision = None,
        memory_gib: float | None = None,
        eval_batch: int | None = None,
        diversity: bool = False,
        folder: str | os.PathLike[str] = ".",
    ) -> None:
        self.dtype, self._named_dtype = checks.float_dtype(dtype), dtype
        if memory_gib is not None:
            checks.within("memory_gib", memory_gib, 1e-6, 1e6)
        if target is not None:
            checks.within("target", target, 0)
        self._eval_batch, self._diversity = eval_batch, diversity
        self._memory = None if memory_gib is None else int(memory_gib * 2**30)
        with devices.precision(self.dtype):
            self._tasks = plan.tasks(problems, dims, Path(folder))
            self._contenders = plan.contenders(algorithms, self._tasks, Path(folder))
        if runs is None:
            runs = max(_benchmark(task).runs or 0 for task in self._tasks) or 50
        cells = len(self._tasks) * len(self._contenders)
        self.runs = checks.whole("runs", runs, 1, min(MAX_RUNS, _MOST_ROWS // cells))
        self._plan: dict[str, Any] = {
            "runs": self.runs,
            "seed": checks.whole("seed", seed, 0, 2**64 - 1),
            "generations": generations,
            "max_evals": max_evals,
            "target": target,
            "tol": tol,
            "equality_tol": equality_tol,
            "dtype": self.dtype.name,
        }
        with devices.precision(self.dtype):
            own = [each for each in self._contenders if isinstance(each, plan.Contender)]
            self._cells = [(contender, task) for task in self._tasks for contender in own]
            for cell in self._cells:
                self._job(*cell)

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str], **overrides: Any) -> "Study":
        """Read a plan file, whose keys are this class's arguments.

        Its dtype, if unsaid, is float64, or float32 on a TPU.

        Args:
            path: The TOML file. Paths within it start from its folder.
            **overrides: Arguments to use in place of the file's.

        Returns:
            The study, checked and not yet run.
        """
        path = Path(path)
        known = [name for name in inspect.signature(cls).parameters if name != "folder"]
        required = dict.fromkeys(["algorithms", "problems"], '["..."]')
        options = plan_files.arguments(path, known, required)
        return cls(**options | overrides, folder=path.parent)

    def run(
        self,
        out: str | os.PathLike[str] | None = None,
        progress: bool | None = None,
        executor: "Executor | Client | None" = None,
    ) -> Results:
        """Compute the runs that the folder `out` does not hold yet, and return all results.

        Args:
            out: The study's folder. None keeps the runs in a temporary one while they are in use.
            progress: Whether to show a bar. None shows one on a terminal or in a notebook.
            executor: A Dask client or a `concurrent.futures.Executor` to compute on.

        Returns:
            The results of the whole plan, both stored and new.
        """
        if out is None:
            with contextlib.ExitStack() as stack:
                folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="jaxgde-"))
                results = self.run(folder, progress, executor)
                weakref.finalize(results, stack.pop_all().close)
            return results
        with contextlib.nullcontext() if executor is None else Workers(executor) as workers:
            return self._run(Store(out), progress, workers)

    def complexity(self, progress: bool | None = None) -> pd.DataFrame:
        """Time the algorithms on this machine, for the complexity table that CEC 2026 asks for.

        Nothing is stored, and other programs' results are left out.

        Args:
            progress: Whether to show a bar. None shows one on a terminal or in a notebook.

        Returns:
            A row for each algorithm and dimension, with times in seconds, as means over the
                problems. `T1` is that of 10,000 evaluations alone, and `T2` that of one run of so
                many. `complexity` is (T2 - T1) / T1. `compilation` is in neither.
        """
        jobs, budget = [], {"generations": None, "max_evals": complexity.EVALUATIONS}
        for contender, task in self._cells:
            short = dataclasses.replace(task, overrides=task.overrides | budget)
            with devices.precision(self.dtype):
                job = self._job(contender, short) if _benchmark(task).suite else None
            if not isinstance(job, SearchJob) or job.search.objective.on_host:
                raise ValueError(
                    f"problems has {task.label}, but complexity is measured on the functions of "
                    'the CEC and BBOB suites. Use a plan with only those, such as "cec2026".'
                )
            jobs.append((contender.label, task.problem, job))
        with progress_bar(progress, len(jobs), "complexity") as report:
            return complexity.table(jobs, report)

    def _run(self, store: Store, progress: bool | None, workers: Workers | None) -> Results:
        catalogue = Catalogue(store, self.runs)
        check_locks(store)
        total = len(self._cells) * self.runs
        with devices.precision(self.dtype), progress_bar(progress, total, "study") as report:
            cells = [self._cell(*each, catalogue) for each in self._cells]
            records = iter(record for record, _ in cells)
            manifest = {
                "plan": self._plan,
                "environment": environment() | ({} if workers is None else workers.environment),
                "cells": [
                    _record(each, task) if isinstance(each, Rival) else next(records)
                    for task in self._tasks
                    for each in self._contenders
                ],
                "earlier": catalogue.earlier([record for record, _ in cells]),
                "tables": {},
            }
            with store.lock("folder"):
                store.write_manifest(manifest)
                store.save_fronts(self._known_fronts())
                for each in self._contenders:
                    if isinstance(each, Rival):
                        store.save_imported(each.recorded)
                # Until this plan has finished, an earlier plan's table would pass for its results.
                (store.folder / "results.csv").unlink(missing_ok=True)
            compute = runner.compute if workers is None else workers.compute
            computed = compute(store, cells, self.runs, report)
        results = Results(store, manifest)
        results.computed = computed
        results.save()
        _ = results._distinct  # which warns of copies
        return results

    def _known_fronts(self) -> dict[tuple[str, int], np.ndarray]:
        """Return the problems' own Pareto fronts, with every objective minimised."""
        return {
            (task.label, task.problem.dim): task.problem.front()
            * np.where(task.problem.maximize, -1, 1)
            for task in self._tasks
            if getattr(task.problem, "front", None)
        }

    def _job(self, contender: plan.Contender, task: plan.Task, dtype: Precision = None) -> Job:
        budget = {key: self._plan[key] for key in ("generations", "max_evals")}
        if set(budget) & set(task.overrides):
            budget = {key: task.overrides.get(key) for key in budget}
        protocol, allowed = _benchmark(task), self._plan["equality_tol"]
        if set(budget.values()) == {None}:
            budget["max_evals"] = protocol.max_evals
        options = dict(contender.options)
        if "pop_size" in task.overrides:
            options["pop_size"] = task.overrides["pop_size"]
        if "total_ss" in task.overrides and hasattr(registry.get(contender.method), "total_ss"):
            options["total_ss"] = task.overrides["total_ss"]
        problem, seed, target = task.problem, self._plan["seed"], self._plan["target"]
        try:
            if not isinstance(problem, Problem):
                from jaxgde.study.running.regression import RegressionJob

                return RegressionJob(problem, contender.method, options, budget, seed, self.dtype)
            target = protocol.floor if target is None and protocol.stops else target
            if target is not None and problem.optimum is None:
                raise ValueError("target is an error above the optimum; give its `optimum`.")
            if dtype is None and (self._named_dtype is not None or self.dtype == np.float64):
                dtype = self.dtype
            posed = ProblemArgs(
                problem,
                equality_tol=EQUALITY_TOLERANCE if allowed is None else allowed,
                front_size=task.overrides.get("front_size"),
            )
            mode, dtype = precision.host_mode(dtype), precision.choose(dtype, posed)
            if target is not None and problem.optimum is not None:
                if protocol.floor:
                    precision.check_error(target, problem.optimum, dtype)
                target += problem.optimum
            limits = BudgetArgs(**budget, target=target, tol=self._plan["tol"])
            algorithm = registry.get(contender.method, **options)
            method = MethodArgs(
                algorithm, seed, eval_batch=self._eval_batch, diversity=self._diversity
            )
            with devices.precision(dtype):
                search = make_search(posed, limits, method, dtype, mode)
        except ValueError as error:
            raise ValueError(f"{contender.label} on {task.label}: {error}") from None
        return SearchJob(search, problem, self._memory, self.runs)

    def _cell(
        self, contender: plan.Contender, task: plan.Task, catalogue: Catalogue
    ) -> tuple[dict[str, Any], Job]:
        """Look at a cell as it is now, and find its stored runs."""
        job = self._job(contender, task)
        cell = _record(contender, task)
        try:
            # A cell that was begun in float32 goes on so, if float32 can hold it.
            if job.dtype != self.dtype and catalogue.lists(cell):
                with contextlib.suppress(ValueError):
                    narrow = self._job(contender, task, self.dtype)
                    if catalogue.holds(cell | {"settings": narrow.settings()}, narrow):
                        job = narrow
            with devices.precision(job.dtype):
                cell["settings"] = job.settings()
        except Exception as error:
            runner.record_failure(cell, error)
        else:
            cell |= job.terms
            cell["id"] = catalogue.identify(cell, job)
        return cell, job


def _benchmark(task: plan.Task) -> Benchmark:
    return getattr(task.problem, "benchmark", None) or Benchmark("", 0)


def _record(contender: plan.Contender | Rival, task: plan.Task) -> dict[str, Any]:
    """Begin a cell's entry in the manifest."""
    optimum, labels = getattr(task.problem, "optimum", None), (task.label, task.problem.dim)
    cell: dict[str, Any] = {
        "algorithm": contender.label,
        "problem": task.label,
        "dim": task.problem.dim,
        "optimum": None if optimum is None else float(optimum),
        **dict.fromkeys(["id", "error", "settings"]),
    }
    if (objectives := getattr(task.problem, "objectives", None)) is not None:
        if isinstance(contender, Rival):
            raise ValueError(
                f"{contender.label} has errors, and no fronts to compare on {task.label}."
            )
        cell["objectives"] = list(objective_names(objectives))
    if isinstance(contender, plan.Contender) and contender.grid:
        cell["grid"] = contender.grid
    if metric := getattr(task.problem, "metric", None):
        named = getattr(getattr(metric, "fn", metric), "__name__", "<lambda>")
        cell["metric"] = (
            f"held-out {metric}"
            if isinstance(metric, str)
            else named.replace("<lambda>", "unnamed")
        )
    if _benchmark(task).suite:
        cell["benchmark"] = dataclasses.asdict(_benchmark(task))
    return cell | ({"imported": contender.cells[labels]} if isinstance(contender, Rival) else {})
