"""Quality on COCO's 24 BBOB functions, through ioh, beside minionpy and pycma.

    python bench/bbob.py              # the share of 51 targets reached, against the peers
    python bench/bbob.py auto "pycma lq" --budget 100   # few evaluations, against lq-CMA-ES
    python bench/bbob.py --parity     # JADE, L-SHADE and jSO against minionpy's, at equal settings
    python bench/bbob.py --ablation   # auto with each phase left out in turn

Every contender gets 10,000 evaluations per variable, or `--budget`, and stops at 1e-8.
With `--compiled`, ours run on jaxgde's copies of the functions, four times on each instance.
"""

import argparse
import contextlib
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import ioh
import loky
import numpy as np
import pandas as pd

import labels

TARGETS = 10.0 ** np.linspace(2, -8, 51)
OURS = ["auto"]
PEERS = ["minionpy jSO", "minionpy LSHADE", "pycma BIPOP"]
PHASES = ["first", "probe,apart", "grouped", "wide", "near", "main", "small", "mixed"]
ABLATIONS = ["auto", *(f"auto without={names}" for names in PHASES)]
# minionpy's JADE shrinks its population by default, and its repair differs by algorithm.
PARITY = {"jade": ("JADE", 100), "lshade": ("LSHADE", 180), "jso": ("jSO", 182)}


class FinishedError(RuntimeError):
    """The budget is spent or the last target is reached."""


class Counted:
    """The function of the run in progress. One instance serves all, so jaxgde compiles once."""

    def start(self, function: int, instance: int, dim: int, budget: int) -> None:
        self.problem = ioh.get_problem(function, instance, dim)
        self.left, self.error = budget * dim, np.inf

    @property
    def finished(self) -> bool:
        return self.left <= 0 or self.error <= TARGETS[-1]

    @contextlib.contextmanager
    def until_finished(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError:  # minionpy wraps our exception in its own
            if not self.finished:
                raise

    def __call__(self, points: Any, *_: Any) -> np.ndarray:
        if self.finished:
            raise FinishedError
        values = np.array(self.problem(np.asarray(points).tolist()))
        self.error = min(self.error, values[: self.left].min() - self.problem.optimum.y)
        self.left -= len(values)
        return values


@functools.cache
def objective() -> tuple[Counted, Any]:
    import jax

    import jaxgde

    jax.config.update("jax_cpu_enable_async_dispatch", False)  # the steps are tiny
    counted = Counted()
    return counted, jaxgde.HostObjective(counted, vectorized=True)


def final_error(contender: str, function: int, instance: int, dim: int, per_variable: int) -> float:
    """Run a contender, written as a name and then `option=value` words."""
    counted, host = objective()
    counted.start(function, instance, dim, per_variable)
    (name, options), words = labels.parsed(contender), contender.split()[1:]
    bounds, budget, seed = [(-5.0, 5.0)] * dim, counted.left, 100 * instance + function
    with counted.until_finished():
        if name == "minionpy":
            import minionpy

            def listed(points: Any, *_: Any) -> list[float]:
                return counted(points).tolist()

            minionpy.Minimizer(
                listed, bounds, None, words[0], budget, None, seed, options or None
            ).optimize()
        elif contender == "pycma lq":
            import cma

            generator = np.random.default_rng(seed)
            # As in Hansen's own experiments: no bounds, and restarts with twice the population.
            settings = {"seed": seed, "verbose": -9, "verb_log": 0}
            settings["conditioncov_alleviate"] = [np.inf, np.inf]
            start = functools.partial(generator.uniform, -4, 4, dim)
            cma.fmin_lq_surr2(lambda x: counted([x])[0], start, 2, settings, restarts=9)
        elif name == "pycma":
            import cma

            generator = np.random.default_rng(seed)
            settings = {
                "bounds": [-5, 5],
                "maxfevals": budget,
                "seed": seed,
                "verbose": -9,
                "verb_log": 0,
            }
            cma.fmin2(
                None,
                lambda: generator.uniform(-4, 4, dim),
                2,
                settings,
                restarts=9,
                bipop=True,
                parallel_objective=lambda x: counted(x).tolist(),
            )
        elif name == "scipy":
            from scipy.optimize import differential_evolution

            settings = {"vectorized": True, "updating": "deferred", "tol": 0, "maxiter": 10**6}
            differential_evolution(
                lambda x: counted(x.T), bounds, seed=seed, polish=False, **settings, **options
            )
        else:
            import jaxgde

            algorithm = labels.algorithm(contender)
            jaxgde.minimize(host, bounds, algorithm, max_evals=budget, seed=seed, dtype="float64")
    return max(counted.error, TARGETS[-1])


def measure(
    contenders: list[str],
    functions: list[int],
    instances: range,
    dim: int,
    workers: int,
    budget: int = 10_000,
) -> pd.DataFrame:
    """Return one row per run."""
    jobs = list(itertools.product(contenders, functions, instances, [dim]))
    pool = loky.get_reusable_executor(
        workers, env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}, timeout=600
    )
    runs = pd.DataFrame(jobs, columns=["algorithm", "problem", "instance", "dim"])
    runs["error"] = list(pool.map(_job, [(*job, budget) for job in jobs], chunksize=len(instances)))
    runs["share"] = (runs["error"].to_numpy()[:, None] <= TARGETS * (1 + 1e-9)).mean(axis=1)
    return runs


def measure_compiled(
    contenders: list[str], functions: list[int], instances: range, dim: int, budget: int
) -> pd.DataFrame:
    """Like `measure`, for jaxgde's algorithms, with no call to Python."""
    import jaxgde
    import suites

    rows = []
    for contender, instance in itertools.product(contenders, instances):
        problems = [jaxgde.problems.get(f"bbob-f{f}", dim, instance=instance) for f in functions]
        algorithm = labels.algorithm(contender)
        for problem, errors in suites.errors(algorithm, problems, 4, 100 * instance, budget * dim):
            rows.append([contender, problem.benchmark.number, (errors[:, None] <= TARGETS).mean()])
    return pd.DataFrame(rows, columns=["algorithm", "problem", "share"])


def _job(job: Any) -> float:
    import bbob  # by name, so that a worker keeps its compiled programs between jobs

    return bbob.final_error(*job)


def parity(functions: list[int], instances: range, dim: int, workers: int) -> None:
    from jaxgde.study.analysis.statistics import rank_sum

    for name, (theirs, size) in PARITY.items():
        ours = f"{name} pop_size={size} repair='resample'"
        peer = f"minionpy {theirs} population_size={size} bound_strategy='random' x_tol=0.0"
        peer += f" minimum_population_size={size}" if name == "jade" else ""
        runs = measure([ours, peer], functions, instances, dim, workers)
        print(runs.groupby("algorithm")["share"].mean().round(3).to_string(header=False))
        tests = rank_sum(runs, ours)
        differs = tests[tests["p"] < 0.05]
        worse, better = (
            differs["problem"][side].tolist()
            for side in (differs["a12"] < 0.5, differs["a12"] > 0.5)
        )
        print(
            f"{name}: at p < 0.05, uncorrected, worse on {worse} and better on {better}", flush=True
        )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("contenders", nargs="*", default=OURS + PEERS)
    parser.add_argument("--parity", action="store_true")
    parser.add_argument("--compiled", action="store_true")
    parser.add_argument("--ablation", action="store_true")
    parser.add_argument("--budget", type=int, default=10_000, help="evaluations per variable")
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--instances", type=int, nargs=2, default=[1, 5], metavar=("FIRST", "LAST"))
    parser.add_argument("--functions", type=int, nargs="+", default=list(range(1, 25)))
    parser.add_argument("--workers", type=int, default=loky.cpu_count())
    given = parser.parse_args()
    setting = (
        given.functions,
        range(given.instances[0], given.instances[1] + 1),
        given.dim,
        given.workers,
    )
    if given.parity:
        return parity(*setting)
    contenders = ABLATIONS if given.ablation else given.contenders
    if given.compiled:
        runs = measure_compiled(contenders, *setting[:3], given.budget)
    else:
        runs = measure(contenders, *setting, given.budget)
    table = runs.pivot_table("share", "algorithm", "problem", sort=False)
    print(table.round(2).assign(all=table.mean(axis=1).round(3)).to_string())


if __name__ == "__main__":
    main()
