"""jaxgde's fronts beside pymoo's and pygmo's.

    python bench/fronts.py ranks     # auto against NSGA-II, SMS-EMOA and GDE3, on unseen problems
    python bench/fronts.py tuning    # the same on the problems that it was tuned on
    python bench/fronts.py parity    # our nsga2 and gde3 against pymoo's, on ZDT and DTLZ
    python bench/fronts.py speed     # fifty runs of 100,000 evaluations on ZDT1

Runs have 20,000 evaluations and 100 points. pymoo's are kept under results/. A problem that jaxgde
lacks is pymoo's own, called from Python. A run of SMS-EMOA on five objectives takes about twenty minutes.
"""

import argparse
import itertools
import time
from pathlib import Path

import loky
import numpy as np
import pandas as pd
from scipy import stats

import jaxgde
from jaxgde.study.analysis.fronts import Yardstick

BUDGET, KEPT = 20_000, Path("results/fronts")
PEERS = ["NSGA2", "SMSEMOA", "GDE3"]
Case = tuple[str, int]  # a name, and the number of objectives
TUNING = {
    "2": [("zdt1", 2), ("zdt4", 2), ("wfg5", 2), ("wfg8", 2)],
    "3": [("dtlz1", 3), ("dtlz2", 3), ("dtlz7", 3)],
}
UNSEEN = {
    "2": [("zdt3", 2), ("zdt6", 2), ("wfg2", 2), ("wfg4", 2), ("wfg9", 2)],
    "3": [("dtlz3", 3), ("dtlz4", 3), ("wfg1", 3), ("wfg6", 3)],
    "5": [("wfg4", 5), ("wfg7", 5)],
    "constrained": [("osy", 2), ("tnk", 2), ("mw3", 2), ("carside", 3)],
}
PARITY = [(n, 2 if s == "zdt" else 3) for s in ("zdt", "dtlz") for n in jaxgde.problems.names(s)]


def theirs(case: Case) -> object:
    from pymoo.problems import get_problem

    name, count = case
    if not name.startswith(("dtlz", "wfg")):
        return get_problem(name)
    return get_problem(name, n_var=jaxgde.problems.get(name, objectives=count).dim, n_obj=count)


def by_pymoo(job: tuple[Case, str, int, int]) -> np.ndarray:
    """Return one run's feasible front, at pymoo's defaults."""
    from pymoo.algorithms.moo import gde3, nsga2, sms
    from pymoo.optimize import minimize

    case, name, seed, budget = job
    kind = {"NSGA2": nsga2.NSGA2, "SMSEMOA": sms.SMSEMOA, "GDE3": gde3.GDE3}[name]
    found = minimize(theirs(case), kind(pop_size=100), ("n_eval", budget), seed=seed).F
    return np.empty((0, case[1])) if found is None else found


def kept(
    cases: list[Case], names: list[str], runs: int
) -> dict[tuple[Case, str], list[np.ndarray]]:
    def path(case: Case, name: str, seed: int, _: int = BUDGET) -> Path:
        return KEPT / f"{case[0]}-{case[1]}-{name}-{seed}.npy"

    KEPT.mkdir(parents=True, exist_ok=True)
    jobs = [
        job
        for job in itertools.product(cases, names, range(runs), [BUDGET])
        if not path(*job).exists()
    ]
    for job, front in zip(jobs, loky.get_reusable_executor().map(by_pymoo, jobs), strict=True):
        np.save(path(*job), front)
    return {
        key: [np.load(path(*key, k)) for k in range(runs)]
        for key in itertools.product(cases, names)
    }


def ours(case: Case, algorithm: object, runs: int) -> tuple[list[np.ndarray], np.ndarray | None]:
    """Return the runs' feasible fronts, and the problem's own if it is known."""
    (name, count), options = (
        case,
        {"runs": runs, "max_evals": BUDGET, "seed": 26, "dtype": "float64"},
    )
    if name in jaxgde.problems.names():
        problem = jaxgde.problems.get(
            name, **({} if name.startswith("zdt") else {"objectives": count})
        )
    else:
        peer = theirs(case)
        values, limits = (
            jaxgde.HostObjective(
                lambda x, k=k: peer.evaluate(x, return_values_of=[k]), vectorized=True
            )
            for k in "FG"
        )
        box = jaxgde.Box(peer.xl, peer.xu)
        problem = jaxgde.Problem(name, values, box, constraints=limits, objectives=count)
    result = jaxgde.minimize(problem, algorithm=algorithm, **options)
    fronts = [
        a[: n * ok] for a, n, ok in zip(result.fun, result.count, result.success, strict=True)
    ]
    return fronts, problem.front and problem.front()


def volumes(
    fronts: dict[str, list[np.ndarray]], known: np.ndarray | None
) -> dict[str, list[float]]:
    every = list(itertools.chain(*fronts.values()))
    yardstick = Yardstick(known, every, every[0].shape[1])
    return {k: [yardstick.hypervolume(a) if len(a) else 0 for a in v] for k, v in fronts.items()}


def ranks(groups: dict[str, list[Case]], runs: int, slow: bool) -> None:
    rows = []
    for group, cases in groups.items():
        names = [name for name in PEERS if slow or (group, name) != ("5", "SMSEMOA")]
        peers = kept(cases, names, runs)
        for case in cases:
            own, known = ours(case, "auto", runs)
            found = volumes({"auto": own} | {name: peers[case, name] for name in names}, known)
            places = stats.rankdata(-np.array(list(found.values()))).reshape(len(found), -1)
            means = (places.mean(axis=1) - 0.5) / runs + 0.5
            rows.append({"objectives": group, **dict(zip(found, means, strict=True))})
            print(case, {k: round(float(np.median(v)), 4) for k, v in found.items()}, flush=True)
    print(pd.DataFrame(rows).groupby("objectives").mean().round(2))


def parity(runs: int) -> None:
    peers = kept(PARITY, ["NSGA2", "GDE3"], runs)
    for name in ("NSGA2", "GDE3"):
        outcomes: dict[str, list[str]] = {"less": [], "greater": []}
        for case in PARITY:
            own, known = ours(case, name.lower(), runs)
            found = volumes({"ours": own, "theirs": peers[case, name]}, known).values()
            for side, names in outcomes.items():
                names += [case[0]] * int(
                    stats.mannwhitneyu(*found, alternative=side).pvalue < 0.025
                )
        print(f"{name}: worse on {outcomes['less']}, better on {outcomes['greater']}", flush=True)


def by_pygmo(seed: int) -> None:
    import pygmo

    population = pygmo.population(pygmo.zdt(1, 30), 100, seed=seed)
    pygmo.algorithm(pygmo.nsga2(999, seed=seed)).evolve(population)


def speed(runs: int) -> None:
    """Time the peers on so many runs, which are independent, and scale their time to fifty."""
    pool = loky.get_reusable_executor()
    list(pool.map(by_pymoo, [(("zdt1", 2), "NSGA2", 0, 200)] * 4))
    jobs = {
        by_pymoo: [(("zdt1", 2), "NSGA2", k, 100_000) for k in range(runs)],
        by_pygmo: range(runs),
    }
    for peer, inputs in jobs.items():
        started = time.perf_counter()
        list(pool.map(peer, inputs))
        print(
            f"{peer.__name__[3:]}: {(time.perf_counter() - started) * 50 / runs:.1f} s", flush=True
        )
    for name in jaxgde.algorithms.names(2):
        started = time.perf_counter()
        jaxgde.minimize(
            jaxgde.problems.get("zdt1"), None, name, runs=50, max_evals=100_000, dtype="float64"
        )
        print(f"{name}: {time.perf_counter() - started:.1f} s with compilation", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=["ranks", "tuning", "parity", "speed"])
    parser.add_argument("--runs", type=int, default=6)
    parser.add_argument("--slow", action="store_true", help="also SMS-EMOA on five objectives")
    given = parser.parse_args()
    if given.what in ("ranks", "tuning"):
        ranks(UNSEEN if given.what == "ranks" else TUNING, given.runs, given.slow)
    else:
        globals()[given.what](given.runs)
