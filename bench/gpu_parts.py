"""The measurements of gpu.py. It calls one function in each process, and reads the result as JSON."""

import hashlib
import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxgde
from jaxgde.runtime import compiling, costs, objective_apart
from jaxgde.runtime.jaxprs import survey

jax.config.update("jax_enable_x64", True)
BOX = [(-5.0, 5.0)] * 4


def bowl(x: jax.Array) -> jax.Array:
    return jnp.sum((x - 1) ** 2 + jnp.sin(3 * x) ** 2)


def describe(_: bool) -> dict[str, str]:
    device = jax.devices()[0]
    text = f"{jax.local_device_count()} x {device.device_kind}, {os.cpu_count()} cores, JAX {jax.__version__}"
    return {"platform": device.platform, "text": f"{text}, float64"}


def searches(_: bool, kinds: list[str]) -> dict[str, Any]:
    """Return how each kind of search begins, or the error that it raised."""

    def begins(
        fun: Any = bowl, box: Any = BOX, algorithm: str = "de", **options: Any
    ) -> np.ndarray:
        return jaxgde.minimize(fun, box, algorithm, runs=4, max_evals=2000, **options).history[
            :, :4
        ]

    def suite() -> list[np.ndarray]:
        names = ["cec2022-f1", "cec2022-f6", "cec2022-f10"]
        results = jaxgde.Study(["lshade"], names, 4, max_evals=2000).run()
        return [results.arrays("lshade", name)["history"][:, :4] for name in names]

    def fits() -> np.ndarray:
        t, rates = np.linspace(0, 4, 16), np.linspace(0.5, 2, 50)[:, None]
        y = np.exp(-rates * t) + 0.01 * np.sin(37 * t)
        fit = jaxgde.curve_fit(lambda t, a, k: a * jnp.exp(-k * t), t, y, bounds=(0, 5))
        return np.hstack([fit.popt, fit.stderr])

    on_host = jaxgde.HostObjective(lambda x: float(np.sum(x)) - 1)
    ways: dict[str, Callable[[], Any]] = {
        "constraints": lambda: begins(constraints=lambda x: x[0] - 4),
        "integers": lambda: begins(lambda x: bowl(jnp.array(x)), [jaxgde.Integer(-5, 5), *BOX[1:]]),
        "noise": lambda: begins(lambda x, key: bowl(x) + jax.random.normal(key), noisy=True),
        "front": lambda: begins(lambda x: [bowl(x), bowl(-x)], algorithm="auto", objectives=2),
        "host objective": lambda: begins(on_host),
        "host constraint": lambda: begins(constraints=on_host),
        "polish": lambda: 1 + jaxgde.minimize(bowl, BOX, generations=3, polish=True).fun,
        "solve": lambda: jaxgde.solve(bowl, BOX, "de", runs=4, generations=40).history[:, :4],
        "suite": suite,
        "each": lambda: begins(lambda x, c: bowl(x - c), args=jaxgde.Each([0.0, 1, 2]))[..., :4],
        "curve fit": fits,
    }
    found: dict[str, Any] = {}
    for kind in kinds:
        try:
            found[kind] = np.asarray(
                ways[kind]() if kind in ways else begins(algorithm=kind)
            ).tolist()
        except Exception as error:
            found[kind] = f"{type(error).__name__}: {error}".splitlines()[0]
    return found


def _timed(study: jaxgde.Study) -> dict[str, float]:
    """Time in which anything is traced or compiled counts as compiling, even if a search runs too."""
    started, before = time.perf_counter(), compiling.seconds()
    results = study.run()
    total, frame = time.perf_counter() - started, results.frame
    if errors := [cell["error"] for cell in results.manifest["cells"] if cell["error"]]:
        raise RuntimeError(errors[0].splitlines()[0])
    compiled = compiling.seconds() - before
    times = {"compiling": compiled, "searching": total - compiled}
    return {"runs": len(frame), "evaluations": int(frame["nfev"].sum()), **times}


def gde_study(small: bool) -> dict[str, float]:
    plan = Path(__file__).parents[1] / "examples" / "compare.toml"
    return _timed(jaxgde.Study.from_toml(plan, **({"generations": 20} if small else {})))


def cec2026(small: bool) -> dict[str, float]:
    if small:
        return _timed(jaxgde.Study(["auto"], ["cec2026-f1", "cec2026-f20"], 2, max_evals=3000))
    return _timed(jaxgde.Study(["auto"], ["cec2026"]))


def _de(problem: jaxgde.Problem, runs: int, members: int, generations: int) -> tuple[float, float]:
    """Return the seconds of compiling DE, and those of one generation."""
    seconds, before = [], compiling.seconds()
    for length in (generations, generations, 3 * generations):
        started = time.perf_counter()
        jaxgde.minimize(
            problem, algorithm=jaxgde.DE(pop_size=members), runs=runs, generations=length
        )
        seconds.append(time.perf_counter() - started)
    return compiling.seconds() - before, (seconds[2] - seconds[1]) / (2 * generations)


def generation(small: bool) -> float:
    return _de(jaxgde.problems.get("rastrigin", 30), 50, 100, 64 if small else 1600)[1]


def constants(small: bool) -> dict[str, tuple[float, float]]:
    """Measure each of the costs that `costs.assumed` lists."""
    runs, length = (16, 64) if small else (2000, 320)
    cheap, dear = jaxgde.problems.get("sphere", 30), jaxgde.problems.get("cec2017-f28", 30)
    with objective_apart(False):
        (stage, plain), (longer, slower) = (_de(each, runs, 100, length) for each in (cheap, dear))
    with objective_apart(True):
        calls = _de(cheap, 2, 8, 320)[1]
    point = jax.ShapeDtypeStruct((30,), float)
    code = survey(jax.make_jaxpr(lambda x: dear.fun(x, *dear.args))(point).jaxpr)
    measured = {
        "compiling a stage": stage,
        "compiling an equation": (longer - stage) / code.equations,
        "a trial's coordinate": plain / (runs * 100 * 32),
        "a number of the objective": (slower - plain) / (runs * 100 * code.cost),
        "the calls of a generation": calls,
    }
    return {name: (measured[name], assumed) for name, assumed in costs.assumed().items()}


def digest(_: bool) -> str:
    names = ["cec2022-f4", "cec2022-f10"]
    results = jaxgde.Study(["ma-es"], names, 8, max_evals=3000).run()
    ends = b"".join(results.arrays("ma-es", name)["x"].tobytes() for name in names)
    return hashlib.sha256(ends).hexdigest()


def cached(_: bool, folder: str) -> int:
    own = jaxgde.cache_compilations(folder)
    jaxgde.minimize(jaxgde.problems.get("cec2022-f4"), algorithm="de", runs=4, generations=5)
    return len(list(own.iterdir()))


def front_study(_: bool) -> int:
    """Do what a study does, but for its indicators, which need moocore."""
    problem = jaxgde.problems.get("zdt1")
    return len(problem.front()) + int(jaxgde.minimize(problem, generations=5).nfev)


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))))
