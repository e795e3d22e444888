"""The tuner beside a grid and random search, all with the same number of runs.

    python bench/tuning.py de      # F and CR, on twelve BBOB functions in 5 dimensions
    python bench/tuning.py adam    # the learning rate and both decays, on a small network

Each method is repeated with several seeds, and its winners are then run with fresh ones. A grid or
random search gives all its settings the same runs, and takes the best mean rank, as the tuner does.
"""

import argparse
import functools
import itertools
import json
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jax import Array
from scipy import stats

import jaxgde

FRESH_SEED, FRESH_RUNS, FLOOR = 1000, 50, 1e-8
Setting = dict[str, float]


class Adam(jaxgde.Gradient):
    """Adam with its decays as fields, each as its distance from 1."""

    forget1: float = 0.1
    forget2: float = 0.001

    @property
    def rule(self) -> optax.GradientTransformation:
        return optax.adam(self.learning_rate, 1 - self.forget1, 1 - self.forget2)


class Case(NamedTuple):
    algorithm: jaxgde.Algorithm
    ranges: dict[str, jaxgde.Real]
    problems: list[jaxgde.Problem]
    max_evals: int
    total_runs: int
    sides: tuple[int, ...]  # of the grids


def de() -> Case:
    problems = [jaxgde.problems.get(f"bbob-f{number}", 5) for number in range(2, 25, 2)]
    ranges = {"F": jaxgde.Real(0.1, 1), "CR": jaxgde.Real(0, 1)}
    return Case(jaxgde.DE(pop_size=30), ranges, problems, 5000, 2000, (5, 9))


def adam() -> Case:
    inputs = np.random.default_rng(0).uniform(-1, 1, (64, 2))
    targets = np.sin(3 * inputs[:, 0]) * np.cos(2 * inputs[:, 1])

    def loss(weights: dict[str, Array]) -> Array:
        hidden = jnp.tanh(inputs @ weights["first"] + weights["bias"][None])
        return jnp.mean((hidden @ weights["last"] - targets) ** 2)

    shapes = {"first": (2, 12), "bias": (12,), "last": (12,)}
    start = {name: np.zeros(shape) for name, shape in shapes.items()}
    box = jaxgde.Box(-4, jax.tree.map(lambda leaf: leaf + 4, start))
    ranges = {
        "learning_rate": jaxgde.Real(1e-4, 1, log=True),
        "forget1": jaxgde.Real(0.005, 0.9, log=True),
        "forget2": jaxgde.Real(1e-4, 0.5, log=True),
    }
    return Case(
        Adam(restarts=False), ranges, [jaxgde.Problem("net", loss, box, 0)], 1500, 1000, (3, 5)
    )


def errors(case: Case, settings: list[Setting], runs: int, seed: int) -> np.ndarray:
    """Return the final errors by setting, problem and run."""
    numbers = {name: np.repeat([each[name] for each in settings], runs) for name in case.ranges}
    seeds = np.tile(seed * 10_000 + np.arange(runs), len(settings))
    found = []
    for problem in case.problems:
        search = searcher(case.algorithm, problem, case.max_evals)
        values = [
            search({k: v[i] for k, v in numbers.items()}, seeds[i]) for i in range(len(seeds))
        ]
        found.append(np.reshape(values, (-1, runs)) - problem.optimum)
    return np.maximum(np.nan_to_num(np.stack(found, axis=1), nan=np.inf), FLOOR)


@functools.cache
def searcher(
    algorithm: jaxgde.Algorithm, problem: jaxgde.Problem, max_evals: int
) -> Callable[[Setting, int], Array]:
    """Make single runs through `solve`, which shares no batching with the tuner."""

    def search(setting: Setting, seed: int) -> Array:
        chosen = algorithm.replace(**setting)
        return jaxgde.solve(problem, algorithm=chosen, seed=seed, max_evals=max_evals).fun

    return jax.jit(search)


def best_of(case: Case, points: np.ndarray, seed: int) -> Setting:
    """Share the runs among some points of the unit cube."""
    settings = [
        {
            name: float(r.low * (r.high / r.low) ** u if r.log else r.low + u * (r.high - r.low))
            for (name, r), u in zip(case.ranges.items(), point, strict=True)
        }
        for point in points
    ]
    runs = -(-case.total_runs // (len(settings) * len(case.problems)))  # rounded in their favour
    ranks = stats.rankdata(errors(case, settings, runs, seed), axis=0)
    return settings[np.argmin(ranks.mean(axis=(1, 2)))]


def winners(case: Case, seed: int) -> dict[str, Setting]:
    options = {"max_evals": case.max_evals, "total_runs": case.total_runs, "seed": seed, "runs": 2}
    found = {"tune": jaxgde.tune(case.algorithm, case.ranges, case.problems, **options).settings}
    dim, rng = len(case.ranges), np.random.default_rng(seed)
    for side in case.sides:
        grid = np.array(list(itertools.product(np.linspace(0, 1, side), repeat=dim)))
        found[f"grid of {len(grid)}"] = best_of(case, grid, seed)
        found[f"random {len(grid)}"] = best_of(case, rng.uniform(size=grid.shape), seed)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["de", "adam"])
    parser.add_argument("--repeats", type=int, default=6)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jaxgde.cache_compilations()
    case, rows = {"de": de, "adam": adam}[options.case](), []
    for seed in range(options.repeats):
        found = winners(case, seed) | {
            "defaults": {k: getattr(case.algorithm, k) for k in case.ranges}
        }
        print(json.dumps(found), flush=True)
        fresh = errors(case, list(found.values()), FRESH_RUNS, FRESH_SEED + seed)
        ranks, logs = stats.rankdata(fresh, axis=0), np.log10(fresh)
        beats = (fresh[:1] < fresh) + 0.5 * (fresh[:1] == fresh)
        columns = [each.mean(axis=(1, 2)) for each in (ranks, logs, beats)]
        rows += zip(found, *columns, strict=True)
    frame = pd.DataFrame(rows, columns=["method", "mean rank", "log10 error", "tune wins"])
    print(frame.groupby("method", sort=False).agg(["mean", "sem"]).round(3))


if __name__ == "__main__":
    main()
