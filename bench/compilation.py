"""How a study's compilation grows with its problems, in processor seconds and with no cache on disk.

python bench/compilation.py              # CEC 2022 at a tiny budget, on both paths
gpu/bin/python bench/compilation.py a100 # CEC 2017 compiled for an A100; see gpu_census.py

With `--sample`, the second compiles only so many functions, one by one, and scales their time to the
suite. That is for comparing with jaxgde 0.1.0, which must then be the one installed.
"""

import argparse
import importlib
import os
import subprocess
import sys
import time

import numpy as np

ALGORITHMS = ["lshade", "jso", "lsrtde"]
PROGRAM = f"""
import sys, time, jax, jaxgde
jax.config.update("jax_enable_x64", True)
problems = [f"cec2022-f{{number}}" for number in sys.argv[1:]]
study = jaxgde.Study({ALGORITHMS}, problems, runs=4, dims=10, max_evals=1000)
started = time.process_time()
study.run()
print(time.process_time() - started)
"""


def seconds(numbers: list[int], accelerator: bool) -> float:
    switches = {"JAX_ENABLE_COMPILATION_CACHE": "0", "JAXGDE_ACCELERATOR_PATH": f"{accelerator:d}"}
    command = [sys.executable, "-c", PROGRAM, *map(str, numbers)]
    return float(subprocess.check_output(command, env=os.environ | switches))


def cpu() -> None:
    """One function is the mean of a simple one, a hybrid and a composition. Each is followed by the suite."""
    print("| Path | One function, s | Twelve, s | Ratio |\n" + "| --- " * 4 + "|")
    for name, accelerator in [("CPU", False), ("accelerator", True)]:
        plans = [([number], list(range(1, 13))) for number in (1, 6, 10)]
        one, twelve = np.mean([[seconds(each, accelerator) for each in two] for two in plans], 0)
        print(f"| {name} | {one:.1f} | {twelve:.1f} | {twelve / one:.2f} |", flush=True)


def a100(sample: int | None) -> None:
    import gpu_census  # before JAX, whose flags it sets

    # isort: split
    import jax

    import jaxgde
    from jaxgde.runtime import accelerator_path, devices

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    names = [f"cec2017-f{number}" for number in (1, *range(3, 31))]
    chosen = names if sample is None else names[3 :: len(names) // sample + 1]
    study = jaxgde.Study(ALGORITHMS, chosen, dims=30)
    device = gpu_census.a100()
    devices.slots, devices.memory_of = lambda: [device], lambda _: 48 * 2**30
    started = time.process_time()
    with accelerator_path(True):
        jobs = [study._job(*cell) for cell in study._cells]
        if sample is None:
            from jaxgde.study.running.jobs import share_programs

            share_programs(jobs)
        families = {}
        for job in jobs:
            families.setdefault(job.family, []).append(job)
        for family in families.values():
            compile_family(family, device, sample is None)
    spent = (time.process_time() - started) * len(names) / len(chosen)
    print(f"{spent:.0f} processor seconds, in {len(families)} batches of {51 * len(family)} runs")


def compile_family(jobs: list, device: object, current: bool) -> None:
    """Compile what a driver would. Nothing can run on a device that is only described."""
    stepper = importlib.import_module(f"jaxgde.runtime{'.steppers' * current}.stepper")

    kind, given = stepper.Stepper, [job.ready for job in jobs]
    if current:
        from jaxgde.runtime.steppers.alternating import AlternatingStepper

        kind = AlternatingStepper if given[0].objective.apart else kind
        given = [stepper.Task(j.ready, range(51), j.verifier) for j in jobs]
    kind(given, 51 * len(jobs), device, True, 51 * len(jobs), 32).wait()
    if current:  # the program that identifies a problem and checks its results
        for job in jobs:
            job.ready.objective.function.compiled((np.zeros((64, 30)), None)).wait()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", nargs="?", choices=["cpu", "a100"], default="cpu")
    parser.add_argument("--sample", type=int)
    options = parser.parse_args()
    cpu() if options.what == "cpu" else a100(options.sample)
