"""Time and peak memory of GDE on the sphere as the dimension, population and runs grow.

Each point is measured in a process of its own. Writes scaling.png to the folder given.
"""

import argparse
import concurrent.futures
import multiprocessing
import resource
import time
from pathlib import Path

BASE = {"dim": 30, "pop_size": 100, "runs": 2}
AXES = {
    "dim": [2, 10, 100, 1000],
    "pop_size": [20, 100, 1000, 10_000],
    "runs": [1, 10, 100, 1000, 10_000],
}


def measure(dim: int, pop_size: int, runs: int, generations: int) -> tuple[float, float]:
    """Return the seconds per generation, at the best of some tries, and the peak megabytes."""
    import jaxgde

    problem, algorithm, times = (
        jaxgde.problems.get("sphere", dim),
        jaxgde.GDE(pop_size=pop_size),
        [],
    )
    jaxgde.minimize(problem, algorithm=algorithm, runs=min(runs, 2), generations=1, dtype="float64")
    while len(times) < 5 and sum(times) < 1.5:
        started = time.perf_counter()
        jaxgde.minimize(
            problem,
            algorithm=algorithm,
            runs=runs,
            generations=generations,
            dtype="float64",
            progress=False,
        )
        times.append(time.perf_counter() - started)
    return min(times) / generations, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def main() -> None:
    from jaxgde.core.panels import panels

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path())
    folder = parser.parse_args().folder
    figure, axes = panels(
        [f"{what} by {axis}" for what in ("time", "peak memory") for axis in AXES], columns=3
    )
    for column, (axis, sizes) in enumerate(AXES.items()):
        points = []
        for size in sizes:
            setting = BASE | {axis: size}
            generations = (
                60
                if axis == "runs"
                else max(20, min(2000, 20_000_000 // (setting["dim"] * setting["pop_size"])))
            )
            with concurrent.futures.ProcessPoolExecutor(
                1, multiprocessing.get_context("spawn")
            ) as pool:
                points.append(pool.submit(measure, **setting, generations=generations).result())
            seconds, megabytes = points[-1]
            cost = 1e9 * seconds / (setting["runs"] * setting["pop_size"])
            print(
                f"{axis}={size}: {1e3 * seconds:.4g} ms a generation, "
                f"{cost:.0f} ns an evaluation, {megabytes:.0f} MB",
                flush=True,
            )
        times, memory = zip(*points, strict=True)
        axes[column].loglog(sizes, times, "o-")
        axes[column].loglog(
            sizes, [times[-1] * size / sizes[-1] for size in sizes], ":", color="grey"
        )
        axes[column].set(xlabel=axis, ylabel="seconds a generation")
        axes[3 + column].semilogx(sizes, memory, "o-")
        axes[3 + column].set(xlabel=axis, ylabel="MB", ylim=(0, 1.2 * max(memory)))
    figure.savefig(folder / "scaling.png", dpi=100)


if __name__ == "__main__":
    main()
