"""`tune`: from its arguments to a race, and then to a comparison with the defaults."""

import contextlib
import dataclasses
import functools
import inspect
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxgde.algorithms import registry
from jaxgde.core import checks
from jaxgde.optimize.progress import progress_bar
from jaxgde.problems import Problem
from jaxgde.protocol.algorithm import Algorithm
from jaxgde.runtime import devices
from jaxgde.runtime.driver import MAX_RUNS
from jaxgde.study.plan import entries as plan
from jaxgde.study.plan import files as plan_files
from jaxgde.study.results import Results
from jaxgde.study.running.jobs import SearchJob
from jaxgde.study.running.store import Store
from jaxgde.study.study import Study
from jaxgde.study.tuning.contests import Track
from jaxgde.study.tuning.journal import Journal
from jaxgde.study.tuning.racing import Contest, Entrant, Racing, Schedule
from jaxgde.study.tuning.settings import Setting, Settings
from jaxgde.study.tuning.tuned import Tuned


def tune(
    algorithm: plan.Entry,
    settings: Mapping[str, object],
    problems: plan.Entries,
    *,
    total_runs: int = 2000,
    held_out: plan.Entries | None = None,
    runs: int = 20,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **study: Any,
) -> Tuned:
    """Find an algorithm's best settings on some problems, by racing.

    Many settings run side by side with the same seeds. Those that are clearly worse are dropped, and
    new ones are drawn near the survivors. The best has the lowest mean rank by final error.
    The races never use a problem's metric, but the comparisons with the defaults do.

    Args:
        algorithm: A name, class or instance, or a dict as in a `Study`. Its other fields stay as given.
        settings: The fields to tune, each with a (low, high) pair, a `Real`, an `Integer` or a
            `Choice`. A field that shapes the program, such as `pop_size`, compiles for each of its
            values, so a range of those is tried at eight values.
        problems: The problems to tune on, as in a `Study`.
        total_runs: The most runs that the races make, over all settings and problems.
        held_out: Further problems, on which the winner is only compared with the defaults.
        runs: The runs on each problem in those comparisons, which come on top of `total_runs`.
        seed: Decides the settings that are drawn and all runs.
        out: A folder in which to keep the work. The same call resumes from it.
        progress: Whether to show a bar. None shows one on a terminal or in a notebook.
        **study: Further arguments of `Study`, such as `max_evals`, `dims` and `target`.

    Returns:
        The winner, every setting that was tried, and the comparisons with the defaults.

    Examples:
        >>> import jaxgde
        >>> tuned = jaxgde.tune(
        ...     "de", {"F": (0.3, 2)}, "sphere", dims=3, generations=50, total_runs=100, runs=4
        ... )
        >>> tuned.algorithm.F < 0.7
        True
    """
    folder = Path(study.get("folder", "."))
    first, *others = plan.contenders([algorithm], [], folder)
    if others or not isinstance(first, plan.Contender):
        raise ValueError(
            f"algorithm={algorithm!r}: give one algorithm, and put what should vary in settings."
        )
    searched = Settings(registry.get(first.method, **first.options), settings)

    def planned(entries: plan.Entries, **algorithms: Algorithm) -> Study:
        labelled = [{"class": each, "label": name} for name, each in algorithms.items()]
        return Study(labelled, entries, runs, seed=seed, **study)

    course = planned(problems, defaults=searched.base)
    if held_out is not None:  # a mistake there should not come to light only at the end
        planned(held_out, defaults=searched.base)
    total_runs = checks.whole("total_runs", total_runs, 1, MAX_RUNS)
    schedule = Schedule.of(total_runs, len(searched.variables), len(course._tasks))
    winner, *rest = _race(course, searched, schedule, seed, out, progress)
    best = searched.algorithm(winner.setting)

    def compared(entries: plan.Entries, name: str) -> Results:
        both = planned(entries, tuned=best, defaults=searched.base)
        return both.run(None if out is None else Path(out, name), progress)

    rows = [[*e.setting.values(), e.race, e.runs, e.entered, e.left] for e in [winner, *rest]]
    frame = pd.DataFrame(rows, columns=[*searched.variables, "race", "runs", "entered", "left"])
    refused = [(each.setting, each.refusal) for each in rest if each.refusal]
    fresh = compared(problems, "comparison")
    unseen = None if held_out is None else compared(held_out, "held-out")
    return Tuned(best, winner.setting, frame, fresh, unseen, searched, refused)


def arguments_of(path: Path) -> dict[str, Any]:
    """Read a plan file, whose keys are the arguments of `tune` and `Study`."""
    known = {*inspect.signature(tune).parameters, *inspect.signature(Study).parameters}
    known -= {"algorithms", "folder", "out", "progress", "study"}
    required = {"algorithm": '"de"', "settings": "{ F = [0.1, 1] }", "problems": '["sphere"]'}
    return plan_files.arguments(path, sorted(known), required) | {"folder": path.parent}


def _race(
    course: Study,
    searched: Settings,
    schedule: Schedule,
    seed: int,
    out: str | os.PathLike[str] | None,
    progress: bool | None,
) -> list[Entrant]:
    tracks = [
        Track(
            functools.partial(_job, course, task),
            searched,
            schedule,
            getattr(task.problem.benchmark, "floor", None),
        )
        for task in _checked(course._tasks, searched)
    ]

    def contest(problem: int, field: list[Setting], numbers: range) -> np.ndarray:
        return tracks[problem].ranks(field, numbers)

    def refusal(setting: Setting) -> str:
        for task in course._tasks:
            try:
                _job(course, task, searched.algorithm(setting))
            except ValueError as error:
                reason = str(error).removeprefix(f"tuned on {task.label}: ")
            else:
                return ""
        return reason

    with contextlib.ExitStack() as stack:
        stack.enter_context(devices.precision(course.dtype))
        report = stack.enter_context(progress_bar(progress, schedule.total_runs, "tuning"))
        answer: Contest = contest
        if out is not None:
            Path(out).mkdir(parents=True, exist_ok=True)
            stack.enter_context(Store(out).lock("race"))
            answer = Journal(Path(out), _identity(course, searched, schedule), contest)

        def reported(problem: int, field: list[Setting], numbers: range) -> np.ndarray:
            ranks = answer(problem, field, numbers)
            if report is not None:
                report(ranks.size)
            return ranks

        return Racing(searched, schedule, len(tracks), seed, refusal).run(reported)


def _checked(tasks: list[plan.Task], searched: Settings) -> list[plan.Task]:
    for task in tasks:
        if not isinstance(task.problem, Problem):
            raise ValueError(f"{task.label} is a table. Compare its training methods in a Study.")
        if fixed := set(task.overrides) & set(searched.variables):
            raise ValueError(
                f"{task.label} sets {fixed.pop()}, which is to be tuned. Leave it out."
            )
    return tasks


def _job(course: Study, task: plan.Task, algorithm: Algorithm) -> SearchJob:
    """No race sees a problem's metric, which would then no longer be held out."""
    blind = dataclasses.replace(task, problem=dataclasses.replace(task.problem, metric=None))
    job = course._job(plan.Contender("tuned", algorithm, {}), blind)
    assert isinstance(job, SearchJob)
    return job


def _identity(course: Study, searched: Settings, schedule: Schedule) -> dict[str, Any]:
    """Describe what decides the races, as a study does for its cells."""
    described = {}
    for task in course._tasks:
        with devices.precision((job := _job(course, task, searched.base)).dtype):
            described[f"{task.label} in {task.problem.dim} dimensions"] = job.settings()
    ranges = {name: repr(each) for name, each in searched.variables.items()}
    return {"race": {"total_runs": schedule.total_runs, "settings": ranges}, "settings": described}
