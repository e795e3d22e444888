"""Problems of many yes-or-no variables, beside pymoo's algorithms with binary operators.

    python bench/selection.py knapsack   # a front of two values, against the exact one
    python bench/selection.py            # one objective, on problems that auto was not tuned on
    python bench/selection.py --tuning   # and on those that it was

pymoo's GA runs with two crossovers and two population sizes. All values are minimised.
"""

import argparse
import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import moocore
import numpy as np
import pandas as pd
from scipy.optimize import Bounds, LinearConstraint, milp

import jaxgde

#: A function of one point, written for NumPy or JAX alike, and its number of variables.
Selection = tuple[Callable[[Any, Any], Any], int]


def knapsack(seed: int, items: int = 300) -> tuple[np.ndarray, np.ndarray, int]:
    """Return two rows of values, the weights, and the room, which is a tenth of their sum."""
    *values, weights = np.random.default_rng(seed).integers(10, 100, (3, items))
    return np.array(values), weights, weights.sum() // 10


def exact_front(values: np.ndarray, weights: np.ndarray, room: int) -> np.ndarray:
    """Maximise the first value again and again, each time with a larger second one."""
    front, least, whole = [], 0, {"integrality": np.ones(len(weights)), "bounds": Bounds(0, 1)}
    while True:
        limits = LinearConstraint([weights, values[1]], [0, least], [room, np.inf])
        found = milp(-values[0], constraints=limits, options={"mip_rel_gap": 0}, **whole)
        if found.x is None:
            return np.array(front)
        front.append(values @ found.x.round())
        least = front[-1][1] + 1


def _packing(rng: np.random.Generator) -> Selection:
    values, weights, room = knapsack(100, 200)
    return lambda xp, x: 5 * xp.maximum(x @ weights - room, 0) - x @ values[0], 200


def _cut(rng: np.random.Generator) -> Selection:
    edges = np.triu(rng.normal(size=(80, 80)) * (rng.uniform(size=(80, 80)) < 0.1), 1)
    return lambda xp, x: -x @ (edges + edges.T) @ (1 - x), 80


def _sparse(rng: np.random.Generator) -> Selection:
    atoms = rng.normal(size=(150, 60))
    signal = atoms[:15].sum(axis=0) + rng.normal(size=60)
    return lambda xp, x: xp.sum((x @ atoms - signal) ** 2) + 20 * x.sum(), 150


def _depots(rng: np.random.Generator) -> Selection:
    """Which of 120 depots to open, for their rents and the ways to 200 customers."""
    ways = np.linalg.norm(rng.uniform(size=(120, 1, 2)) - rng.uniform(size=(200, 2)), axis=-1)
    rents = rng.uniform(0.5, 1.5, 120)
    return lambda xp, x: x @ rents + xp.min(ways + 2 * (1 - x)[:, None], axis=0).sum(), 120


def _cover(rng: np.random.Generator) -> Selection:
    """Which of 250 sets to buy, with a fine for each of 150 elements that none covers."""
    sets, prices = 1.0 * (rng.uniform(size=(250, 150)) < 0.04), rng.uniform(1, 3, 250)
    return lambda xp, x: x @ prices + 2 * xp.sum(x @ sets == 0), 250


def _features(rng: np.random.Generator) -> Selection:
    """Which of 60 correlated columns a linear regression should use, by the BIC."""
    table = rng.normal(size=(120, 60)) + rng.normal(size=(120, 6)) @ rng.normal(size=(6, 60))
    target = table[:, :12] @ rng.normal(size=12) + 2 * rng.normal(size=120)
    gram, right = table.T @ table, table.T @ target

    def criterion(xp: Any, x: Any) -> Any:
        weights = xp.linalg.solve(gram * xp.outer(x, x) + xp.diag(1 - x), right * x)
        return 120 * xp.log((target @ target - weights @ right) / 120) + np.log(120) * x.sum()

    return criterion, 60


def _team(rng: np.random.Generator) -> Selection:
    """Which of 150 people to hire, for what pairs of them achieve, with a fine for overspending."""
    pairs = np.triu(rng.uniform(size=(150, 150)) * (rng.uniform(size=(150, 150)) < 0.2))
    wages = rng.uniform(1, 5, 150)
    return lambda xp, x: 10 * xp.maximum(x @ wages - 90, 0) - x @ pairs @ x, 150


TUNING = {"packing": _packing, "cut": _cut, "sparse": _sparse, "cover": _cover}
HELD_OUT = {"depots": _depots, "features": _features, "team": _team}


def by_pymoo(
    fun: Callable[[np.ndarray], Any], dim: int, budget: int, seed: int, **setting: Any
) -> np.ndarray:
    """With `limit`, a function for a constraint, it is NSGA-II on two objectives; otherwise the GA."""
    from pymoo.algorithms.moo.nsga2 import NSGA2
    from pymoo.algorithms.soo.nonconvex.ga import GA
    from pymoo.core.problem import Problem
    from pymoo.operators.crossover import pntx, ux
    from pymoo.operators.mutation.bitflip import BitflipMutation
    from pymoo.operators.sampling.rnd import BinaryRandomSampling
    from pymoo.optimize import minimize

    limit = setting.get("limit")

    class Binary(Problem):
        def _evaluate(self, points: np.ndarray, out: dict[str, Any], *_: Any, **__: Any) -> None:
            for name, own in {"F": fun, "G": limit}.items():
                if own is not None:
                    out[name] = np.array([own(each) for each in points.astype(float)])

    crossover = {"uniform": ux.UniformCrossover, "two-point": pntx.TwoPointCrossover}
    algorithm = (NSGA2 if limit else GA)(
        pop_size=setting["size"],
        sampling=BinaryRandomSampling(),
        crossover=crossover[setting["crossover"]](),
        mutation=BitflipMutation(),
        eliminate_duplicates=True,
    )
    problem = Binary(n_var=dim, n_obj=1 + bool(limit), n_ieq_constr=int(bool(limit)), vtype=bool)
    return minimize(problem, algorithm, ("n_eval", budget), seed=seed).F


def ours(fun: Callable[..., Any], dim: int, name: str, **options: Any) -> Any:
    space = jaxgde.Box(np.zeros(dim), np.ones(dim), np.ones(dim, bool))
    return jaxgde.minimize(fun, space, name, dtype="float64", **options)


def one_objective(tuning: bool, runs: int, peers: bool) -> None:
    rows = {}
    for (name, make), budget in itertools.product(
        (TUNING if tuning else HELD_OUT).items(), (2000, 20_000)
    ):
        fun, dim = make(np.random.default_rng(0))
        found = {
            "auto": ours(lambda x, f=fun: f(jnp, x), dim, "auto", runs=runs, max_evals=budget).fun
        }
        for crossover, size in itertools.product(["uniform", "two-point"] * peers, (30, 100)):
            found[f"{crossover} {size}"] = [
                by_pymoo(
                    lambda x, f=fun: f(np, x), dim, budget, seed, size=size, crossover=crossover
                )
                for seed in range(runs)
            ]
        rows[name, budget] = {label: np.mean(values) for label, values in found.items()}
    print(pd.DataFrame(rows).T.round(2).to_string())


def two_objectives(tuning: bool, runs: int, peers: bool) -> None:
    """Hypervolumes are measured from the origin, and from a tenth of the exact front's range below it."""
    values, weights, room = knapsack(1 if tuning else 0)
    exact = -exact_front(values, weights, room)
    corners = {"origin": np.zeros(2), "near": exact.max(axis=0) + 0.1 * np.ptp(exact, axis=0)}

    def fun(x: Any) -> Any:
        return -(values @ x)

    def limit(x: Any) -> Any:
        return x @ weights - room

    options = {"objectives": 2, "constraints": limit, "max_evals": 40_000, "runs": runs}
    fronts = {name: ours(fun, 300, name, **options).fun for name in ("auto", "nsga2")}
    for crossover in ["uniform", "two-point"] * peers:
        setting = {"limit": limit, "size": 100, "crossover": crossover}
        fronts[f"pymoo {crossover}"] = [
            by_pymoo(fun, 300, 40_000, k, **setting) for k in range(runs)
        ]
    for (name, found), (label, corner) in itertools.product(fronts.items(), corners.items()):
        volumes = [moocore.hypervolume(each, ref=corner) for each in (exact, *found)]
        shares = np.array(volumes[1:]) / volumes[0]
        print(f"{name}, from {label}: mean {shares.mean():.3f}, least {shares.min():.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("kind", nargs="?", choices=["knapsack"])
    parser.add_argument("--tuning", action="store_true")
    parser.add_argument("--alone", action="store_true", help="leave pymoo out")
    parser.add_argument("--runs", type=int, default=10)
    given = parser.parse_args()
    (two_objectives if given.kind else one_objective)(given.tuning, given.runs, not given.alone)


if __name__ == "__main__":
    main()
