"""How often a study claims a difference where there is none.

    python bench/verdicts.py alarms    # an algorithm against itself, on other random numbers
    python bench/verdicts.py starts    # Adam against L-BFGS under five seeds

Every simulated study is a real one: its runs are computed, and its rivals are read from files.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import jaxgde
from jaxgde.study import Results, Study

RUNS, RIVAL_RUNS, GENERATIONS, ALPHA = 10, 30, 60, 0.05
DE = jaxgde.DE(pop_size=12)
Weights = dict[str, Array]


def one_minimum(x: Array, level: float) -> Array:
    return level + jnp.sum((x - 0.3) ** 2)


def two_minima(x: Array, level: float) -> Array:
    """Most runs end in the one, and the rest in the other."""
    return level + jnp.minimum(jnp.sum((x - 2) ** 2), 1 + 0.3 * jnp.sum((x + 2) ** 2))


def problem_sets() -> dict[str, list[jaxgde.Problem]]:
    names = "sphere rastrigin ackley griewank rosenbrock schwefel-2.22 step schwefel-1.2".split()  # noqa: SIM905
    box, levels = [(-5, 5)], [229.284383, 0.0123456, 31415.9, 1.0049, 99.96, 7.77777]

    def start(key: Array) -> Array:
        return 3 * jax.random.normal(key, (4,))

    return {
        "eight": [jaxgde.problems.get(name, 4, shift=1) for name in names],
        "one minimum": [jaxgde.Problem(f"p{c}", one_minimum, box, args=(c,)) for c in levels],
        "two minima": [jaxgde.Problem("two", two_minima, box * 2, args=(229.284383,))],
        "own starts": [jaxgde.Problem("drawn", jaxgde.problems.get("rastrigin", 4), x0=start)],
    }


def pool(problems: list[jaxgde.Problem], studies: int) -> pd.DataFrame:
    """Make the runs of every study's five rivals."""
    rows = []
    for problem in problems:
        limits = {"generations": GENERATIONS, "seed": 10**6 + 1, "dtype": "float64"}
        values = jaxgde.minimize(problem, None, DE, runs=studies * RIVAL_RUNS, **limits).fun
        study, run = np.divmod(np.arange(len(values)), RIVAL_RUNS)
        errors = values - (problem.optimum or 0)
        rows.append(
            pd.DataFrame({"study": study, "run": run, "error": errors, "problem": problem.name})
        )
    return pd.concat(rows)


def rivals(runs: pd.DataFrame, folder: Path) -> dict[str, list[dict[str, object]]]:
    """Write some runs as other programs would have, and return the entries of each kind of study."""
    means = runs.groupby("problem")["error"].agg(["mean", "std"])
    means.to_csv(folder / "means.csv", float_format="%.2E")
    three = runs.assign(algorithm=runs["run"] // RUNS)[["algorithm", "problem", "error"]]
    three.to_csv(folder / "runs.csv", float_format="%.6g", index=False)
    twin = {"class": DE.replace(random="jax"), "label": "twin"}
    return {
        "its own runs": [twin],
        "means of three digits": [{"results": folder / "means.csv", "runs": RIVAL_RUNS}],
        "four twins, three with six digits": [twin, {"results": folder / "runs.csv"}],
    }


def claims(results: Results) -> Iterator[tuple[str, float]]:
    """Tell whether the verdict claims a difference, and which share of each kind of test does."""
    ranking = results.ranking(ALPHA)
    yield "verdict", bool(ranking["behind"].any() or ranking[["better", "worse"]].sum(axis=None))
    for name, tests in results.compare().groupby("test"):
        yield str(name), np.mean(tests["p"] < ALPHA)
        yield f"{name}'s interval", np.mean((tests["a12_low"] > 0.5) | (tests["a12_high"] < 0.5))
    if len(results.problems) > 1:
        yield "Friedman", (test := results.friedman()).pvalue < ALPHA
        yield "Iman-Davenport", test.iman_davenport_pvalue < ALPHA
        yield "signed-rank", np.mean(results.signed_rank()["p"] < ALPHA)


def alarms(studies: int) -> None:
    for name, problems in problem_sets().items():
        others, found = pool(problems, studies), []
        for seed, runs in others.groupby("study"):
            with tempfile.TemporaryDirectory() as folder:
                for kind, entries in rivals(runs, Path(folder)).items():
                    limits = {
                        "generations": GENERATIONS,
                        "seed": 1000 + int(seed),
                        "dtype": "float64",
                    }
                    study = Study([DE, *entries], problems, RUNS, **limits)
                    found += [
                        (kind, *each) for each in claims(study.run(Path(folder, kind), False))
                    ]
        table = pd.DataFrame(found, columns=["against", "test", "alarm"]).astype({"alarm": float})
        shares = 100 * table.groupby(["test", "against"], sort=False)["alarm"].mean().unstack()
        print(
            f"\n{name}: false alarms in % of {studies} studies\n{shares.round(1).to_string()}",
            flush=True,
        )


def network() -> jaxgde.Problem:
    """Forty noisy rows, which a network of 80 weights can learn by heart."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(240, 3))
    y = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] / 2 + 0.3 * rng.normal(size=240)

    def start(key: Array) -> Weights:
        first, second = jax.random.split(key)
        w, v = jax.random.normal(first, (3, 16)) / 2, jax.random.normal(second, (16,)) / 4
        return {"w": w, "b": jnp.zeros(16), "v": v}

    def error(p: Weights, rows: slice = slice(40)) -> Array:
        return jnp.mean((jnp.tanh(x[rows] @ p["w"] + p["b"]) @ p["v"] - y[rows]) ** 2)

    def test_error(p: Weights) -> Array:
        return error(p, slice(40, None))

    return jaxgde.Problem("network", error, x0=start, metric=test_error)


def starts(_: int) -> None:
    for budget in (30, 300, 3000):
        for seed in range(5):
            results = Study(["adam", "lbfgs"], [network()], 8, seed=seed, max_evals=budget).run(
                None, False
            )
            said = []
            for by in ("metric", "objective"):
                test = results.by(by).compare("adam").iloc[0]
                said.append(f"by the {by} a {test['outcome']} (p = {test['p']:.2g})")
            print(f"{budget} evaluations, seed {seed}: for Adam, {', '.join(said)}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=["alarms", "starts"])
    parser.add_argument("--studies", type=int, default=200)
    given = parser.parse_args()
    globals()[given.what](given.studies)
