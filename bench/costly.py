"""Searches with 50 known points and 200 further evaluations, beside Optuna and pycma's lq-CMA-ES.

    python bench/costly.py                # the problems that auto was not tuned on
    python bench/costly.py auto --tuning  # those that it was

Under one seed, all contenders get the same known points. Optuna's "gp" needs PyTorch.
"""

import argparse
import contextlib
import json
import os
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import costly_problems
import jaxgde
import labels
from costly_problems import Costly, Point

KNOWN, FURTHER = 50, 200
CONTENDERS = ["auto", "tpe", "lq-cma-es", "gp"]


class SpentError(Exception):
    """The evaluations are used up."""


def point_at(problem: Costly, unit: np.ndarray) -> Point:
    """Map a point of the unit cube, with one side for each variable, to the problem's space."""

    def value(variable: Any, share: float) -> Any:
        if isinstance(variable, jaxgde.Choice):
            return variable.options[int(min(share, 0.999999) * len(variable.options))]
        low, high = variable.low, variable.high
        if isinstance(variable, jaxgde.Integer):
            return low + int(min(share, 0.999999) * (high - low + 1))
        return float(low * (high / low) ** share if variable.log else low + share * (high - low))

    pairs = zip(problem.space.items(), np.clip(unit, 0, 1), strict=True)
    return {name: value(variable, share) for (name, variable), share in pairs}


def by_optuna(
    name: str, problem: Costly, points: list[Point], values: list[float], seed: int
) -> None:
    import optuna
    from optuna import distributions

    def distribution(variable: Any) -> Any:
        if isinstance(variable, jaxgde.Choice):
            return distributions.CategoricalDistribution(variable.options)
        whole = isinstance(variable, jaxgde.Integer)
        kind = distributions.IntDistribution if whole else distributions.FloatDistribution
        return kind(variable.low, variable.high, log=variable.log)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    space = {key: distribution(variable) for key, variable in problem.space.items()}
    if name == "gp":
        sampler = optuna.samplers.GPSampler(seed=seed, deterministic_objective=True)
    else:
        sampler = optuna.samplers.TPESampler(seed=seed, multivariate=True)
    study = optuna.create_study(sampler=sampler)
    for point, value in zip(points, values, strict=True):
        study.add_trial(optuna.trial.create_trial(params=point, distributions=space, value=value))
    while True:
        trial = study.ask(space)
        study.tell(trial, problem.fun(trial.params))


def by_pycma(problem: Costly, units: np.ndarray, values: list[float], seed: int) -> None:
    """It starts at the best known point, and its model gets them all. A choice is a whole number."""
    import cma

    def sides(variable: Any) -> int:
        if isinstance(variable, jaxgde.Choice):
            return len(variable.options)
        return variable.high - variable.low + 1 if isinstance(variable, jaxgde.Integer) else 0

    counts = np.array([sides(each) for each in problem.space.values()])
    span, low = np.maximum(counts, 1), -0.5 * (counts > 0)
    known = np.where(counts > 0, np.floor(units * span), units)
    settings = {
        "bounds": [list(low), list(low + span)],
        "CMA_stds": span,
        "integer_variables": np.flatnonzero(counts).tolist(),
        "verbose": -9,
    }
    for restart in range(100):
        start = known[np.argsort(values)[restart % KNOWN]]
        search = cma.CMAEvolutionStrategy(start, 0.2, settings | {"seed": 1 + 100 * seed + restart})
        ranked = cma.fitness_models.SurrogatePopulation(
            lambda x: problem.fun(point_at(problem, (x - low) / span))
        )
        ranked.model.add_data(list(known), values)
        while not search.stop():
            trials = search.ask()
            search.tell(trials, ranked(trials))
            search.inject([ranked.model.xopt])


def run(contender: str, problem: Costly, seed: int) -> tuple[float, float]:
    """Return the best value, and the contender's own seconds for an evaluation."""
    units = np.random.default_rng(seed).uniform(size=(KNOWN, len(problem.space)))
    points = [point_at(problem, each) for each in units]
    values, seen, gaps = [float(problem.fun(each)) for each in points], list[float](), [0.0]

    def counted(point: Point) -> float:
        if len(seen) == FURTHER:
            raise SpentError
        gaps[-1] += time.perf_counter()
        seen.append(float(problem.fun(point)))
        gaps.append(-time.perf_counter())
        return seen[-1]

    ways: dict[str, Callable[[Costly], object]] = {
        "tpe": lambda own: by_optuna("tpe", own, points, values, seed),
        "gp": lambda own: by_optuna("gp", own, points, values, seed),
        "lq-cma-es": lambda own: by_pycma(own, units, values, seed),
    }
    with contextlib.suppress(SpentError), warnings.catch_warnings(action="ignore"):
        if contender in ways:
            ways[contender](Costly(counted, problem.space))
        else:
            host = jaxgde.HostObjective(counted, remember=True)
            options = {"known": (points, values), "max_evals": FURTHER, "seed": seed}
            jaxgde.minimize(host, problem.space, labels.algorithm(contender), **options)
    return min(values + seen), float(np.mean(gaps[1:-1]))


def report(runs: pd.DataFrame) -> None:
    print(runs.pivot_table("best", "problem", "contender", "median", sort=False).to_string())
    for rivals in (runs[runs["contender"] != "gp"], runs):
        ranks = rivals.groupby(["problem", "seed"])["best"].rank()
        print("mean rank:", ranks.groupby(rivals["contender"]).mean().round(2).to_dict())
    own = 1000 * runs.pivot_table("seconds", "problem", "contender", "median")
    print("its own milliseconds for an evaluation, over the problems:")
    print(own.agg(["median", "max"]).round(1).to_string())


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("contenders", nargs="*", default=CONTENDERS)
    parser.add_argument("--tuning", action="store_true")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--keep", type=Path, help="a file of finished runs, which are not repeated")
    given, rows = parser.parse_args(), []
    lines = given.keep.read_text().splitlines() if given.keep and given.keep.exists() else []
    kept = {tuple(row[:3]): row for row in map(json.loads, lines)}
    problems = costly_problems.TUNING if given.tuning else costly_problems.HELD_OUT
    for contender in given.contenders:
        for name, problem in problems.items():
            for seed in range(given.seeds):
                if (key := (contender, name, seed)) not in kept:
                    kept[key] = [*key, *run(contender, problem, seed)]
                    with open(given.keep or os.devnull, "a") as file:
                        print(json.dumps(kept[key]), file=file)
                rows.append(kept[key])
    report(pd.DataFrame(rows, columns=["contender", "problem", "seed", "best", "seconds"]))


if __name__ == "__main__":
    main()
