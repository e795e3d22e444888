"""Check and time jaxgde on your GPU, in at most eight minutes, and write a table for the manual.

    python bench/gpu.py                 # from a clone, with JAX for CUDA, pandas, SciPy and optax
    python bench/gpu.py gde buffers     # some parts only
    JAXGDE_ACCELERATOR_PATH=1 python bench/gpu.py --small    # the same code on a CPU

Each part runs in processes of its own, with a time limit and no cache on disk. One that fails gets a
row that says why, and the others go on. The parts themselves are in gpu_parts.py.
"""

import argparse
import concurrent.futures
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

HERE = Path(__file__).parent
Rows = Iterator[tuple[str, str]]
ON_CPU = {"JAX_PLATFORMS": "cpu", "JAXGDE_ACCELERATOR_PATH": "0"}
REPEATABLE = "--xla_gpu_deterministic_ops=true --xla_gpu_autotune_level=0"
BUFFERS = {
    "XLA's default": "",
    "none": "--xla_gpu_enable_command_buffer=",
    "with loops": "--xla_gpu_enable_command_buffer=+WHILE,+CONDITIONAL",
}
KINDS = (
    ["gde", "lshade", "auto"],
    ["cma-es", "constraints", "integers", "noise", "front"],
    ["host objective", "host constraint", "polish", "solve", "suite"],
    ["each", "curve fit"],
)


class Runner:
    """Calls the functions of gpu_parts.py, each in a new process that ends by a deadline."""

    def __init__(self, small: bool, seconds: float) -> None:
        self.small, self.deadline = small, time.monotonic() + seconds

    def __call__(self, name: str, *arguments: object, flags: str = "", **settings: str) -> Any:
        paths = [HERE.parent, HERE.parent / "kernels", os.environ.get("PYTHONPATH")]
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(map(str, filter(None, paths))),
            "JAX_ENABLE_COMPILATION_CACHE": "0",
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
            "XLA_FLAGS": f"{os.environ.get('XLA_FLAGS', '')} {flags}".strip(),
        }
        command = [
            sys.executable,
            HERE / "gpu_parts.py",
            name,
            json.dumps([self.small, *arguments]),
        ]
        left = max(self.deadline - time.monotonic(), 0.01)
        try:
            ended = subprocess.run(
                command, env=environment | settings, capture_output=True, text=True, timeout=left
            )
        except subprocess.TimeoutExpired:
            raise RuntimeError("it did not end within its share of the time") from None
        if ended.returncode:
            raise RuntimeError((ended.stderr.splitlines() or [f"exit {ended.returncode}"])[-1])
        return json.loads(ended.stdout.splitlines()[-1])

    def together(self, *calls: tuple[tuple[Any, ...], dict[str, str]]) -> list[Any]:
        """Make several calls at once. Their times mean nothing."""
        with concurrent.futures.ThreadPoolExecutor(len(calls)) as pool:
            return list(pool.map(lambda call: self(*call[0], **call[1]), calls))


def checks(run: Runner) -> Rows:
    """Rounding soon sends two devices' runs apart, so only their first generations must agree."""
    found = run.together(*((("searches", own), where) for own in KINDS for where in ({}, ON_CPU)))
    for ours, theirs in zip(found[::2], found[1::2], strict=True):
        for kind, own in ours.items():
            failure = next((each for each in (own, theirs[kind]) if isinstance(each, str)), None)
            same = failure is None and np.allclose(own, theirs[kind], rtol=1e-4)
            verdict = (
                "begins as on the CPU" if same else f"FAILED: {failure or 'it begins otherwise'}"
            )
            yield f"Check: {kind}", verdict


def timed(label: str, found: dict[str, float]) -> tuple[str, str]:
    return label, (
        f"{found['runs']:,} runs and {found['evaluations']:,} evaluations: "
        f"{found['compiling']:.1f} s compiling, {found['searching']:.1f} s searching"
    )


def gde(run: Runner) -> Rows:
    yield timed("GDE and DE on three functions", run("gde_study"))


def cec2026(run: Runner) -> Rows:
    yield timed("`auto` on CEC 2026", run("cec2026"))


def costs(run: Runner) -> Rows:
    for name, (measured, assumed) in run("constants").items():
        yield f"Cost: {name}", f"{measured:.2g} s, where costs.py assumes {assumed:.2g}"


def buffers(run: Runner) -> Rows:
    for label, flags in BUFFERS.items():
        try:
            yield (
                f"Command buffers: {label}",
                f"{1e6 * run('generation', flags=flags):.0f} µs a generation",
            )
        except RuntimeError as error:
            yield f"Command buffers: {label}", f"FAILED: {error}"


def repeats(run: Runner) -> Rows:
    found = run.together(
        *((("digest",), {"flags": each}) for each in ("", "", REPEATABLE, REPEATABLE))
    )
    yield (
        "A study in two processes",
        "is identical" if found[0] == found[1] else "rounds differently",
    )
    yield (
        f"The same with `{REPEATABLE}`",
        "is identical" if found[2] == found[3] else "FAILED: it differs",
    )


def surroundings(run: Runner) -> Rows:
    platform = {"gpu": "cuda"}.get(name := run("describe")["platform"], name)
    with tempfile.TemporaryDirectory() as folder:
        cached = ("cached", folder), {"JAX_ENABLE_COMPILATION_CACHE": "1"}
        *files, _ = run.together(cached, cached, (("front_study",), {"JAX_PLATFORMS": platform}))
    yield "Two processes with one disk cache", "work" if all(files) else "FAILED: nothing was kept"
    yield f"ZDT1 with `JAX_PLATFORMS={platform}`", "works"


# Each part's share of the time. What one leaves goes to those after it.
PARTS = {checks: 5, gde: 2, costs: 2, buffers: 2, repeats: 2, surroundings: 1.5, cec2026: 7}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    names = [part.__name__ for part in PARTS]
    parser.add_argument("parts", nargs="*", default=names, help=", ".join(names))
    parser.add_argument("--small", action="store_true", help="make searches small enough for a CPU")
    parser.add_argument("--seconds", type=float, default=470, help="the limit for all parts")
    parser.add_argument("--out", type=Path, default=Path("results/gpu.md"))
    given = parser.parse_args()
    if unknown := set(given.parts) - set(names):
        parser.error(f"unknown parts {sorted(unknown)}: choose from {names}")
    deadline, lines = time.monotonic() + given.seconds, []
    given.out.parent.mkdir(parents=True, exist_ok=True)

    def write(line: str) -> None:
        print(line, flush=True)
        lines.append(line)
        given.out.write_text("\n".join(lines) + "\n", encoding="utf-8")

    def machine(run: Runner) -> Rows:
        yield "Machine", run("describe")["text"]

    write("| Measurement | Result |\n| --- | --- |")
    shares = {machine: 1} | {part: PARTS[part] for part in PARTS if part.__name__ in given.parts}
    for part in list(shares):
        share = shares[part] / sum(shares.values())
        del shares[part]
        try:
            for label, result in part(Runner(given.small, share * (deadline - time.monotonic()))):
                write(f"| {label} | {result.replace('|', '/'):.300} |")
        except Exception as error:
            write(f"| {part.__name__} | FAILED: {str(error).replace('|', '/'):.300} |")
    sys.exit(any("FAILED" in line for line in lines))


if __name__ == "__main__":
    main()
