"""Every size on the manual's page of limits is refused quickly, before anything is built.

Run as a program, this file tries them all under a cap on memory, and prints what happened.
"""

import itertools
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import jaxgde
from jaxgde import Box, Study, data, differential_evolution, fuzzy, minimize, problems, tune

HUGE, BOX, X = 10**12, [(-1, 1)] * 2, np.random.default_rng(0).uniform(size=(50, 2))
Y, HUNDRED = X.sum(axis=1), list(np.linspace(0, 1, 100))
GRID = {"name": "gde", **dict.fromkeys(["F", "CR", "F_min", "F_superior"], HUNDRED)}


def bowl(x):
    return (x * x).sum()


def wide(dim):
    return Box(-1, np.broadcast_to(1.0, dim))


def own(**keys):
    return {"function": bowl, **keys}


def written(name, text="", size=None):
    Path(name).write_text(text)
    os.truncate(name, size or len(text))
    return name


def command(*words):
    from jaxgde.cli import main

    main(list(map(str, words)), standalone_mode=False)


def series():
    return written("series.csv", "y\n" + "\n".join(map(str, Y)))


def plan():
    return written("plan.toml", 'algorithms = ["de"]\nproblems = ["sphere"]\n')


def rival(runs):
    table = written("means.csv", "problem,dim,mean,std\nsphere,30,1,1\n")
    return {"results": table, "runs": runs}


# What is tried, and words of its refusal that give the limit.
SIZES = {
    "variables": (lambda: minimize(bowl, wide(HUGE)), "100,000,000"),
    "variables of Sobol": (lambda: minimize(bowl, wide(30_000), init="sobol"), "21,200"),
    "options": (lambda: jaxgde.Choice(itertools.count()), "1,000,000"),
    "pop_size": (lambda: minimize(bowl, BOX, jaxgde.DE(pop_size=HUGE)), "16 GiB"),
    "pop_size by default": (lambda: minimize(bowl, wide(10**5), "lshade"), "16 GiB"),
    "pop_size of init": (lambda: jaxgde.DE(pop_size=HUGE).init(0, BOX), "16 GiB"),
    "runs": (lambda: minimize(bowl, BOX, runs=HUGE), "10,000,000"),
    "generations": (lambda: minimize(bowl, BOX, generations=HUGE), "to 10,737,418"),
    "max_evals": (lambda: minimize(bowl, BOX, max_evals=HUGE), "1,073,741,823"),
    "objectives": (lambda: minimize(bowl, BOX, objectives=HUGE), "2 to 10"),
    "workers": (lambda: jaxgde.HostObjective(bowl, workers=HUGE), "4,096"),
    "known": (
        lambda: minimize(
            bowl, BOX, known=(np.broadcast_to(0.0, (HUGE, 2)), np.broadcast_to(0.0, HUGE))
        ),
        "1,000,000",
    ),
    "batch": (lambda: jaxgde.QuadraticES(batch=HUGE), "4,096"),
    "variables of the model": (lambda: minimize(bowl, wide(101), "quadratic-es"), "up to 100"),
    "popsize": (lambda: differential_evolution(bowl, BOX, popsize=HUGE), "16 GiB"),
    "maxiter": (lambda: differential_evolution(bowl, BOX, maxiter=HUGE), "1,073,741,824"),
    "phases": (lambda: jaxgde.Portfolio([jaxgde.Phase("gde")] * 33), "32"),
    "size of a phase": (lambda: jaxgde.Phase("gde", size=HUGE), "10,000,000"),
    "slots": (lambda: jaxgde.SHADE(slots=HUGE), "10,000"),
    "archive": (lambda: jaxgde.Auto(archive=HUGE), "0 to 10"),
    "final_size": (lambda: jaxgde.LSHADE(final_size=HUGE), "9,999,999"),
    "final_size of LSRTDE": (lambda: jaxgde.LSRTDE(final_size=HUGE), "9,999,999"),
    "final_size of RDEx": (lambda: jaxgde.RDEx(final_size=HUGE), "9,999,999"),
    "slots of ARRDE": (lambda: jaxgde.ARRDE(slots=HUGE), "10,000"),
    "period": (lambda: jaxgde.SaDE(period=HUGE), "10,000"),
    "period of DynamicGDE": (lambda: jaxgde.DynamicGDE(period=HUGE), "999,999"),
    "elite": (lambda: jaxgde.GA(elite=HUGE), "9,999,999"),
    "neighbours": (lambda: minimize(bowl, BOX, jaxgde.DEGL(pop_size=10**6)), "16 GiB"),
    "covariance": (lambda: minimize(bowl, wide(10**5), jaxgde.CMAES(diagonal=False)), "use True"),
    "patience": (lambda: jaxgde.Restarts(patience=HUGE), "9,999,999"),
    "limit": (lambda: jaxgde.Restarts(limit=HUGE), "1,000,000,000"),
    "gradient_cost": (lambda: jaxgde.Gradient(gradient_cost=HUGE), "999,999"),
    "patience of Gradient": (lambda: jaxgde.Gradient(patience=HUGE), "999,999,999"),
    "restarts": (lambda: jaxgde.Gradient(restarts=HUGE), "1,000,000,000"),
    "classic": (lambda: problems.get("sphere", HUGE), "100,000,000"),
    "rotated": (lambda: problems.get("sphere", 10**6, rotate=1), "10,000"),
    "BBOB": (lambda: problems.get(problems.names("bbob")[9], HUGE), "1,000"),
    "instance": (lambda: problems.get(problems.names("bbob")[0], instance=HUGE), "1,000,000"),
    "ZDT": (lambda: problems.get("zdt1", HUGE), "1,000,000"),
    "DTLZ": (lambda: problems.get("dtlz2", HUGE), "1,000,000"),
    "WFG": (lambda: problems.get("wfg1", HUGE), "10,000"),
    "CEC": (lambda: problems.get("cec2022-f1", HUGE), "[10, 20]"),
    "objectives of DTLZ": (lambda: problems.get("dtlz2", objectives=HUGE), "2 to 10"),
    "noise": (lambda: jaxgde.Problem("bowl", bowl, BOX, noise=HUGE), "100,000,000"),
    "grid": (lambda: Study([GRID], "sphere"), "100,000,000 cells; the limit is 100,000"),
    "grid on a suite": (lambda: Study([GRID | {"F": 1, "CR": 1}], "thesis"), "limit is 100,000"),
    "instances": (lambda: Study("de", {"suite": "bbob", "instance": range(1, 10**5)}), "100,000"),
    "dims": (lambda: Study("de", "sphere", dims=range(1, HUGE)), "100,000"),
    "large dims": (lambda: Study("de", "sphere", dims=range(1, 10**5)), "16 GiB"),
    "rotations": (lambda: Study("de", "bbob", dims=range(2, 1000)), "16 GiB"),
    "dim of a function": (lambda: Study("de", own(bounds=[0, 1], dim=HUGE)), "10,000,000"),
    "dim of a start": (lambda: Study("de", own(x0=1, dim=HUGE)), "10,000,000"),
    "runs of a study": (lambda: Study("de", "sphere", HUGE), "10,000,000"),
    "runs of all cells": (lambda: Study(["de", "gde"], "thesis", 10**7), "3,846,153"),
    "runs of a rival": (lambda: Study(["de", rival(HUGE)], "sphere"), "10,000,000"),
    "memory_gib": (lambda: Study("de", "sphere", memory_gib=1e300), "1e+06"),
    "total_runs": (lambda: tune("de", {"F": (0, 1)}, "sphere", total_runs=HUGE), "10,000,000"),
    "tuned range": (lambda: tune("shade", {"slots": (1, HUGE)}, "sphere"), "10,000"),
    "rules": (lambda: fuzzy.train(X, Y, HUGE), "200"),
    "weights": (lambda: fuzzy.train(X.repeat(10, axis=1), Y, 200), "5,000"),
    "runs of train": (lambda: fuzzy.train(X, Y, runs=HUGE), "100,000"),
    "range of runs": (lambda: fuzzy.train(X, Y, runs=range(HUGE)), "100,000"),
    "pop_size of train": (lambda: fuzzy.FLFSRegressor(pop_size=10**9).fit(X, Y), "100,000"),
    "pop_size of a method": (lambda: fuzzy.train(X, Y, 2, jaxgde.DE(pop_size=HUGE)), "100,000"),
    "pop_size of TS": (lambda: fuzzy.TSRegressor(pop_size=HUGE).fit(X, Y), "100,000"),
    "populations": (lambda: fuzzy.train(X, Y, 2, "de", runs=10**5, pop_size=10**5), "16 GiB"),
    "generations of train": (lambda: fuzzy.train(X, Y, generations=HUGE), "1,073,741,824"),
    "generations of TS": (lambda: fuzzy.TSRegressor(generations=HUGE).fit(X, Y), "1,073,741,824"),
    "clusters": (lambda: fuzzy.agglomerative(X, HUGE), "1,024"),
    "steps": (lambda: fuzzy.forecast(Y, HUGE), "100,000"),
    "season": (lambda: fuzzy.forecast(Y, season=HUGE), "to 49"),
    "a lag": (lambda: fuzzy.forecast(Y, lags=[HUGE]), "to 49"),
    "lags": (lambda: fuzzy.forecast(Y, lags=range(1, HUGE)), "10,000"),
    "table of lags": (lambda: data.lagged(np.zeros(10**6), range(1, 10**4)), "to 1,000."),
    "file": (lambda: data.read_table(written("large.csv", size=10**9)), "500 MB"),
    "header": (lambda: data.read_table(series(), header=HUGE), "header"),
    "logistic_map": (lambda: data.logistic_map(HUGE), "100,000,000"),
    "mackey_glass": (lambda: data.mackey_glass(HUGE), "10,000,000"),
    "tau": (lambda: data.mackey_glass(5, np.inf), "10,000,000"),
    # The commands come last, since they switch on 64-bit mode.
    "--processes": (lambda: command("study", plan(), "--processes", HUGE), "100000"),
    "--runs": (lambda: command("study", plan(), "--runs", HUGE), "10,000,000"),
    "--steps": (lambda: command("forecast", series(), "--steps", HUGE), "100000"),
}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_sizes_beyond_the_limits_are_refused_within_seconds_in_4_gb(tmp_path):
    settings = {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "0", "MALLOC_ARENA_MAX": "2"}
    done = subprocess.run(
        [sys.executable, __file__],
        cwd=tmp_path,
        env=os.environ | settings,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stdout[-500:] + done.stderr[-2000:]
    outcomes = [json.loads(line) for line in done.stdout.splitlines()]
    assert [name for name, *_ in outcomes] == list(SIZES)
    assert [each for each in outcomes if SIZES[each[0]][1] not in each[1] or each[2] > 15] == []


if __name__ == "__main__":
    import resource

    import click

    resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
    if hasattr(
        os, "sched_setaffinity"
    ):  # each core's threads reserve addresses, which the cap counts
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    for name, (attempt, _) in SIZES.items():
        started, message = time.process_time(), "It was accepted."
        try:
            attempt()
        except (ValueError, click.ClickException) as error:
            message = str(error)
        print(json.dumps([name, message, time.process_time() - started]), flush=True)
