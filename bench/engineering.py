"""Mean ranks on engineering problems at 50,000 evaluations, beside minionpy's champions.

    python bench/engineering.py            # the problems that auto was not tuned on
    python bench/engineering.py --tuning   # those that it was
    python bench/engineering.py --tuning --ours auto cma-es "auto final_share=0"

Each of ours is ranked by itself against the three peers, whose runs are kept under results/.
"""

import argparse
import ast
import itertools
from pathlib import Path

import jax
import loky
import numpy as np
import pandas as pd

import jaxgde
from engineering_problems import HELD_OUT, TUNING

BUDGET = 50_000
PEERS, KEPT = ["ARRDE", "LSRTDE", "jSO"], Path("results/engineering.csv")
PROBLEMS = {each.name: each for each in TUNING + HELD_OUT}
_ROWS = 32


def by_peer(job: tuple[str, str, int]) -> float:
    """Make one run at the peer's defaults, without its early stop."""
    import minionpy

    (name, algorithm, run), box = job, PROBLEMS[job[0]].bounds

    jax.config.update("jax_enable_x64", True)
    compiled = jax.jit(jax.vmap(PROBLEMS[name].fun))

    def values(rows: list[list[float]]) -> list[float]:
        padded = np.resize(rows, (-(-len(rows) // _ROWS), _ROWS, len(box.lower)))
        found = np.concatenate([compiled(each) for each in padded])[: len(rows)]
        return np.nan_to_num(found, nan=1e300, posinf=1e300).tolist()

    bounds = list(zip(box.lower.tolist(), box.upper.tolist(), strict=True))
    options = {"convergence_tol": 0.0, "x_tol": -1.0, "f_tol": -1.0}
    search = minionpy.Minimizer(
        values, bounds, None, algorithm, BUDGET, seed=run + 1, options=options
    )
    return search.optimize().fun


def peers(names: list[str], runs: int) -> pd.DataFrame:
    columns = ["problem", "algorithm", "run", "fun"]
    rows = pd.read_csv(KEPT).to_numpy().tolist() if KEPT.exists() else []
    held = {tuple(row[:3]) for row in rows}
    if jobs := [job for job in itertools.product(names, PEERS, range(runs)) if job not in held]:
        found = loky.get_reusable_executor().map(by_peer, jobs)
        rows += [[*job, value] for job, value in zip(jobs, found, strict=True)]
        KEPT.parent.mkdir(exist_ok=True)
        pd.DataFrame(rows, columns=columns).to_csv(KEPT, index=False)
    frame = pd.DataFrame(rows, columns=columns)
    return frame[frame["problem"].isin(names) & (frame["run"] < runs)]


def ours(algorithm: jaxgde.Algorithm, names: list[str], runs: int, seed: int) -> pd.DataFrame:
    rows = []
    for name in names:
        options = {"runs": runs, "seed": seed, "max_evals": BUDGET, "dtype": "float64"}
        result = jaxgde.minimize(PROBLEMS[name], algorithm=algorithm, **options)
        rows += [(name, "ours", *run) for run in enumerate(result.fun)]
    return pd.DataFrame(rows, columns=["problem", "algorithm", "run", "fun"])


def ranks(frame: pd.DataFrame, runs: int) -> pd.DataFrame:
    """Rank the pooled runs on each problem, on a scale from 1 to the number of algorithms."""
    pooled = frame["fun"].map(lambda value: float(f"{value:.9g}")).groupby(frame["problem"]).rank()
    frame = frame.assign(rank=(pooled - 0.5) / runs + 0.5)
    table = frame.pivot_table("rank", "algorithm", "problem", sort=False)
    return table.assign(mean=table.mean(axis=1)).round(2)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--tuning", action="store_true")
    parser.add_argument("--ours", nargs="*", default=["auto"])
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--seed", type=int, default=2026)
    given = parser.parse_args()
    names = [each.name for each in (TUNING if given.tuning else HELD_OUT)]
    theirs = peers(names, given.runs)
    for label in given.ours:
        name, *pairs = label.split()
        options = {
            key: ast.literal_eval(value) for key, value in (each.split("=") for each in pairs)
        }
        own = ours(jaxgde.algorithms.get(name, **options), names, given.runs, given.seed)
        print(
            label,
            ranks(pd.concat([own, theirs], ignore_index=True), given.runs).to_string(),
            sep="\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
