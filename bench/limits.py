"""Single measurements: start-up, 10,000 runs, and two workers on a slow objective."""

import resource
import subprocess
import sys
import tempfile
import time
from typing import Any


def seconds(work: Any) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def busy(x: Any) -> float:
    """Hold a core, and the interpreter lock, for 5 ms."""
    until = time.process_time() + 0.005
    while time.process_time() < until:
        pass
    return float(x @ x)


def main() -> None:
    def python(*words: str) -> str:
        return subprocess.run(
            [sys.executable, *words], check=True, capture_output=True, text=True
        ).stdout

    timed = "import jax, time; t = time.time(); import jaxgde; {}; print(time.time() - t)"
    bare, loaded = (
        min(float(python("-c", timed.format(use))) for _ in range(2))
        for use in ("0", "jaxgde.minimize")
    )
    print(f"import jaxgde adds {bare:.3f} s to import jax; with minimize loaded, {loaded:.2f} s")
    print(f"jaxgde --help: {seconds(lambda: python('-m', 'jaxgde', '--help')):.2f} s")

    import jaxgde

    def study(runs: int) -> float:
        plan = jaxgde.Study(["gde"], ["rastrigin"], runs, generations=200, dtype="float64")
        with tempfile.TemporaryDirectory() as folder:
            return seconds(lambda: plan.run(folder, progress=False)) / runs

    study(50)
    few, many = sorted(study(50) for _ in range(3))[1], study(10_000)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"10,000 runs: {many / few:.2f} times the time per evaluation of 50, {peak:.0f} MB")

    def search(workers: int, generations: int) -> float:
        objective = jaxgde.HostObjective(busy, workers=workers)
        return seconds(lambda: jaxgde.minimize(objective, [(-1, 1)] * 5, generations=generations))

    search(2, 1)
    print(
        f"Two workers on a 5 ms objective: {search(1, 7) / search(2, 7):.2f} times as fast as one"
    )


if __name__ == "__main__":
    main()
