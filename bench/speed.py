"""Time the standard workload: 50 runs, 100 members, 30 dimensions, 1,500 generations, float64.

Contenders take turns, and each figure is the median of the rounds, with compilation apart. Slow
peers run fewer generations or runs, which does not change their cost per evaluation. A peer that
is not installed is left out. The script runs unchanged on a GPU or TPU.
"""

import argparse
import functools
import time
from collections import defaultdict
from pathlib import Path

import jax
import numpy as np

import contenders

PEERS = {
    "jaxgde GDE": contenders.ours,
    "plain JAX GDE": contenders.plain_jax,
    "evosax DE": contenders.evosax,
    "mutax DE": contenders.mutax,
    "pygmo DE": contenders.pygmo,
    "jaxgde GDE, one run": functools.partial(contenders.ours, runs=1),
    "pygmo DE, one core": functools.partial(contenders.pygmo, cores=1),
    "SciPy DE, one core": contenders.scipy,
}
VARIANTS = [
    "gde",
    "de",
    "dynamic-gde",
    "fade",
    "jde",
    "mode",
    "ode",
    "degl",
    "sade",
    "jade",
    "shade",
    "lshade",
    "jso",
    "lsrtde",
]


def timed(work: contenders.Work) -> tuple[float, int]:
    started = time.perf_counter()
    evaluations = work()
    return time.perf_counter() - started, evaluations


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variants", nargs="*", help="time our algorithms instead of the peers")
    parser.add_argument("--yardstick", type=Path, help="the C source of the same workload")
    parser.add_argument("--rounds", type=int, default=3)
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    makers, names = PEERS, ["sphere", "rastrigin"]
    if given.variants is not None:
        makers = {
            each: functools.partial(contenders.ours, algorithm=each)
            for each in given.variants or VARIANTS
        }
        names = ["rastrigin"]
    works, first, costs = {}, {}, defaultdict(list)
    for name in names:
        for label, make in makers.items():
            try:
                if work := make(name):
                    first[name, label], works[name, label] = timed(work)[0], work
            except ImportError as error:
                print(f"{label} is left out: {error}")
    seconds = defaultdict(list)
    for _ in range(given.rounds):
        for name, cost in contenders.yardstick(given.yardstick).items() if given.yardstick else []:
            costs[name, "C yardstick"].append(cost)
        for key, work in works.items():
            taken, evaluations = timed(work)
            seconds[key].append(taken)
            costs[key].append(1e9 * taken / evaluations)
    print(f"{jax.devices()[0].device_kind}, JAX {jax.__version__}")
    print(
        f"{'objective':10} {'contender':22} {'ns/evaluation':>13} {'ratio':>8} {'first call extra, s':>20}"
    )
    for (name, label), values in sorted(costs.items(), key=lambda item: item[0][0]):
        cost, reference = np.median(values), np.median(costs[name, next(iter(makers))])
        extra = (
            max(0, first[name, label] - np.median(seconds[name, label]))
            if (name, label) in first
            else 0
        )
        print(f"{name:10} {label:22} {cost:13.0f} {cost / reference:8.2f} {extra:20.1f}")


if __name__ == "__main__":
    main()
