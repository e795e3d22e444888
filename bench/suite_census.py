"""What a study of a whole suite asks of an H100, over a whole run. Needs no GPU.

    gpu/bin/python bench/suite_census.py lshade auto    # in the environment of gpu_census.py

The study's own programs are compiled for the card, and their kernels counted. A few runs of each
problem are made on the CPU, and kept under results/. Their populations' sizes stand for those of all
runs, and are replayed through the stepper's choice of stage and windows. Each figure is a total, divided
by the generations of the longest run. The last two columns are estimates, and the rest are counts.
"""

import argparse
import collections
import functools

import gpu_census  # before JAX, whose flags it sets

# isort: split
import jax
import numpy as np

import jaxgde
from jaxgde.core.loop import SCAN
from jaxgde.runtime import accelerator_path, devices, objective_apart
from jaxgde.runtime.programs import Program
from jaxgde.runtime.steppers.apart import ApartStepper
from jaxgde.runtime.steppers.flight import Setting
from jaxgde.runtime.steppers.tasks import Task, Tasks
from jaxgde.study.running.jobs import share_programs

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_enable_compilation_cache", False)

BYTES_A_SECOND = 3.35e12  # NVIDIA's figure
LAUNCH_SECONDS = 4.3e-6  # about the measured generation of fifty GDE runs, over its kernels
CALL_SECONDS = 1e-4


def compiled(name: str, suite: str, dim: int, runs: int) -> tuple[ApartStepper, Setting]:
    """Compile what a study would. Nothing can run on a device that is only described."""
    study, device, slots = (
        jaxgde.Study([name], [suite], runs, dims=dim),
        gpu_census.h100(),
        devices.slots,
    )
    memory_of = devices.memory_of
    devices.slots, devices.memory_of = lambda: [device], lambda _: 48 * 2**30
    try:
        with accelerator_path(True):
            share_programs(jobs := [study._job(*cell) for cell in study._cells])
            assert len({job.family for job in jobs}) == 1, "the suite is not one batch"
            for job in jobs:
                job.settings()  # which compiles the function's check, for the host
            searches = np.repeat(np.arange(len(jobs)), runs)
            tasks = [Task(job.ready, range(runs), job.verifier) for job in jobs]
            stepper = ApartStepper(Tasks(tasks), len(searches), device, True, len(searches), SCAN)
            stepper.wait(searches)
            return stepper, stepper._setting(searches)
    finally:
        devices.slots, devices.memory_of = slots, memory_of


def generations(
    name: str, suite: str, dim: int, samples: int, capacity: int
) -> list[list[np.ndarray]]:
    """For each problem and run, give each generation's members, with 0 where a run waits to restart."""
    with objective_apart(True):
        study = jaxgde.Study([name], [suite], samples, dims=dim)
        results = study.run(f"results/census-{name}-{suite}-{dim}")
    found = []
    for problem, _ in results.problems:
        arrays, own = results.arrays(results.algorithms[0], problem), []
        shares = arrays.get("path:size", np.ones_like(arrays["history"]))
        phases = arrays.get("path:phase", 0 * shares)
        for counts, share, phase, end in zip(
            arrays["history_nfev"], shares, phases, arrays["nfev"], strict=True
        ):
            sizes, spent, last = [], 0, phase[0]
            while spent < end:
                point = min(np.searchsorted(counts, spent), len(counts) - 1)
                sizes += [0] * (-len(sizes) % SCAN if phase[point] != last else 0)
                sizes.append(max(1, round(share[point] * capacity)))
                spent, last = spent + sizes[-1], phase[point]
            own.append(np.array(sizes))
        found.append(own)
    return found


@functools.cache
def counted(program: Program) -> np.ndarray:
    """Return 1 for a call, with its kernels, waits and written bytes."""
    launches, waits = gpu_census.Module(program.compiled.as_text()).walk()
    return np.array([1, len(launches), waits, sum(gpu_census.written(*each) for each in launches)])


def census(name: str, suite: str, dim: int, runs: int, samples: int) -> str:
    stepper, setting = compiled(name, suite, dim, runs)
    sampled = generations(name, suite, dim, samples, stepper.search.algorithm.capacity)
    lanes = [own[run % samples] for own in sampled for run in range(runs)]
    sizes = np.array([np.pad(a, (0, max(map(len, lanes)) + SCAN - len(a))) for a in lanes])
    tiles, calls, measured = np.repeat(np.arange(len(sampled)), runs), collections.Counter(), 0
    for first in range(0, sizes.shape[1] - SCAN, SCAN):
        burst = sizes[:, first : first + SCAN]
        stage = max(k for k, each in enumerate(stepper.stages) if each.rows >= burst.max())
        calls[setting.steps[stage]] += SCAN + 1
        for number, _ in setting.pool.windows(setting.pool.placed(tiles, burst.max(axis=1))[0]):
            calls[setting.pool.programs[number]] += SCAN
            measured += SCAN * len(sampled) * setting.pool.sizes[number]
        if setting.restart and np.any((burst[:, -1] == 0) & (sizes[:, first + SCAN] > 0)):
            calls[setting.restart] += 1
    longest = np.count_nonzero(sizes, axis=1).max()
    made, kernels, waits, written = sum(n * counted(each) for each, n in calls.items()) / longest
    floor = 2 * written / BYTES_A_SECOND  # what is written is read at least once
    limits = {"bytes": floor, "launches": kernels * LAUNCH_SECONDS, "calls": made * CALL_SECONDS}
    limit = max(limits, key=limits.get)
    return (
        f"| `{name}` | {longest:,} | {made:.2f} | {kernels:.0f} | {waits:.2g} | "
        f"{sizes.sum() / measured:.0%} | {1e3 * floor:.2f} | {1e3 * limits[limit]:.2f}, by {limit} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="+")
    parser.add_argument("--suite", default="cec2017")
    parser.add_argument("--dim", type=int, default=30)
    parser.add_argument("--runs", type=int, default=51)
    parser.add_argument("--samples", type=int, default=3, help="the runs that the CPU makes")
    given = parser.parse_args()
    heads = "Algorithm, Generations, Calls, Kernels, Waits, Useful rows, Floor by bytes (ms), Estimate (ms)"
    print(f"| {heads.replace(',', ' |')} |\n" + "| --- " * 8 + "|")
    for name in given.names:
        print(census(name, given.suite, given.dim, given.runs, given.samples), flush=True)


if __name__ == "__main__":
    main()
