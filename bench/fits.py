"""How often `curve_fit` finds the best fit, and how fast, beside SciPy and optimistix.

python bench/fits.py reliability   # 1,000 curves of each family in curves.py
python bench/fits.py nist          # NIST's 27 problems, from both starts and from the box
python bench/fits.py speed         # 10,000 and 100,000 fits, each in a new process
python bench/fits.py optimistix    # with as many starts as match our reliability
python bench/fits.py million       # the time and the memory of a million curves

A fit counts as the best if its sum of squares is within 0.1% of what SciPy reaches from the true
parameters.
"""

import argparse
import functools
import itertools
import json
import os
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import loky
import numpy as np
from scipy import optimize

import jaxgde
from curves import FAMILIES

TIMED = "two decays", "damped sine", "two peaks"
SEED = 1  # the rules were chosen on curves of seed 0


def scipy_fits(name: str, curves: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return the sums of squares from one start each."""
    family, sums = FAMILIES[name], []
    model = family.model(np)
    for y, start in zip(curves, starts, strict=True):
        try:
            with warnings.catch_warnings(action="ignore"):
                start = optimize.curve_fit(model, family.x, y, start, bounds=family.bounds)[0]
        except RuntimeError:
            pass
        sums.append(np.sum((model(family.x, *start) - y) ** 2))
    return np.array(sums)


def on_all_cores(name: str, curves: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, float]:
    pool = loky.get_reusable_executor(env={"OPENBLAS_NUM_THREADS": "1"})
    work = functools.partial(scipy_fits, name)
    list(pool.map(work, *(np.split(each[:8], 8) for each in (curves, starts))))
    started = time.perf_counter()
    sums = list(pool.map(work, *(np.array_split(each, 20) for each in (curves, starts))))
    return np.concatenate(sums), time.perf_counter() - started


def from_the_middle(name: str, curves: np.ndarray) -> tuple[np.ndarray, float]:
    """SciPy's own start is the middle of the box. Terms that can be swapped are set a little apart."""
    low, high = FAMILIES[name].bounds
    start = low + (high - low) * np.linspace(0.4, 0.6, len(low))
    return on_all_cores(name, curves, np.tile(start, (len(curves), 1)))


def share(sums: np.ndarray, reference: np.ndarray) -> float:
    return float(np.mean(sums <= 1.001 * reference))


def ours(name: str, curves: np.ndarray) -> "jaxgde.Fit":
    import jax.numpy as jnp

    family = FAMILIES[name]
    return jaxgde.curve_fit(family.model(jnp), family.x, curves, bounds=family.bounds)


def reliability(count: int) -> None:
    print(
        "| Curve | Points, parameters | Tuned on | SciPy, one start | jaxgde | Confirmed | Descents |"
    )
    print("| --- " * 7 + "|")
    for name, family in FAMILIES.items():
        true, curves = family.drawn(count, SEED)
        reference, fit = on_all_cores(name, curves, true)[0], ours(name, curves)
        sums = np.sum((family.formula(np, family.x, *fit.popt.T[:, :, None]) - curves) ** 2, axis=1)
        shares = share(from_the_middle(name, curves)[0], reference), share(sums, reference)
        cells = [name, f"{curves.shape[1]}, {len(family.box)}", "yes" if family.tuned else "no"]
        cells += [f"{each:.1%}" for each in (*shares, fit.confirmed.mean())]
        print(f"| {' | '.join(cells)} | {fit.starts.mean():.0f} |", flush=True)


def nist_fit(name: str, facts: dict, **options: Any) -> "jaxgde.Fit":
    import jax.numpy as jnp

    maths = {each: getattr(jnp, each) for each in ("exp", "arctan", "sin", "cos", "pi")}

    def model(x: dict, *b: Any) -> Any:
        return eval(facts["formula"], maths | x | {f"b{k + 1}": each for k, each in enumerate(b)})

    with warnings.catch_warnings(action="ignore"):
        return jaxgde.curve_fit(model, *jaxgde.problems.get(f"nist-{name.lower()}").args, **options)


def nist() -> None:
    path = Path(jaxgde.__file__).parent / "data" / "tables" / "nist" / "problems.json"
    misses = {(way, seed): [] for way in ("start 1", "start 2", "box") for seed in range(3)}
    for name, facts in json.loads(path.read_text()).items():
        ways = {f"start {k + 1}": {"p0": start} for k, start in enumerate(facts["starts"])}
        ways["box"] = {"bounds": (facts["lower"], facts["upper"])}
        for (way, seed), missed in misses.items():
            missed += (
                [] if matches(nist_fit(name, facts, seed=seed, **ways[way]), facts) else [name]
            )
    for (way, seed), missed in misses.items():
        print(f"{way}, seed {seed}: {27 - len(missed)} of 27; missed {', '.join(missed) or 'none'}")


def matches(fit: "jaxgde.Fit", facts: dict) -> bool:
    """Require four digits of the parameters and three of their deviations, with terms in any order."""
    values, deviations = (np.array(facts[f"certified_{k}"]) for k in ("parameters", "deviations"))
    terms = {
        "b1*exp(-b2*x)+b3*exp(-b4*x)+b5*exp(-b6*x)": [[0, 1], [2, 3], [4, 5]],
        "b1+b2*exp(-x*b4)+b3*exp(-x*b5)": [[1, 3], [2, 4]],
    }.get(facts["formula"].replace(" ", ""), [[2, 3, 4], [5, 6, 7]] if len(values) == 8 else [])
    terms = [[3, 4, 5], [6, 7, 8]] if len(values) == 9 else terms
    for swapped in itertools.permutations(terms):
        order = np.arange(len(values))
        order[np.ravel(terms).astype(int)] = np.ravel(swapped)
        if np.allclose(fit.popt[order], values, 1e-4, 0):
            return np.allclose(fit.stderr[order], deviations, 1e-3, 0)
    return False


def once(name: str, count: int) -> None:
    """Time the import of the fit, its compilation and the fits."""
    import jax.numpy  # noqa: F401

    curves, started = FAMILIES[name].drawn(count, SEED)[1], time.perf_counter()
    ours(name, curves)
    print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6)


def in_new_process(name: str, count: int) -> list[float]:
    command = [sys.executable, __file__, "once", "--name", name, "--count", str(count)]
    printed = subprocess.check_output(
        command, env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"}
    )
    return list(map(float, printed.split()))


def speed(count: int) -> None:
    print(
        "| Curve | SciPy, ms a fit | 10,000 fits, s | Times as fast | 100,000 fits, s | Times as fast |"
    )
    print("| --- " * 6 + "|")
    for name in TIMED:
        theirs = from_the_middle(name, FAMILIES[name].drawn(count, SEED)[1])[1] / count
        own = {n: in_new_process(name, n)[0] for n in (10_000, 100_000)}
        cells = " | ".join(
            f"{seconds:.1f} | {n * theirs / seconds:.1f}" for n, seconds in own.items()
        )
        print(f"| {name} | {1e3 * theirs:.2f} | {cells} |", flush=True)


def by_optimistix(name: str, curves: np.ndarray, reference: np.ndarray, wanted: float) -> str:
    """Add random starts until a share of the fits are the best. A sigmoid keeps them in the box."""
    import jax
    import jax.numpy as jnp
    import optimistix as optx

    jax.config.update("jax_enable_x64", True)
    family = FAMILIES[name]
    low, high = family.bounds

    def residuals(z: jax.Array, y: jax.Array) -> jax.Array:
        return family.formula(jnp, family.x, *(low + (high - low) * jax.nn.sigmoid(z))) - y

    def descent(pair: tuple[jax.Array, jax.Array]) -> jax.Array:
        solver = optx.LevenbergMarquardt(1e-5, 1e-5)
        found = optx.least_squares(residuals, solver, pair[0], pair[1], max_steps=100, throw=False)
        return jnp.sum(residuals(found.value, pair[1]) ** 2)

    starts = np.random.default_rng(0).logistic(size=(256, len(curves), len(low)))
    # One curve after another is faster than vmap, under which all wait for the slowest.
    each = jax.jit(lambda z: jax.lax.map(descent, (z, curves)))
    each = each.lower(starts[0]).compile()
    best, number, started = np.full(len(curves), np.inf), 0, time.process_time()
    while share(best, reference) < wanted and number < len(starts):
        best, number = np.fmin(best, each(starts[number])), number + 1
    seconds = time.process_time() - started
    return f"{number} | {share(best, reference):.1%} | {1e3 * seconds / len(curves):.2f}"


def optimistix(count: int) -> None:
    """Compare processor time, without compilation."""
    print("| Curve | jaxgde's share | ms a fit | optimistix's starts | Its share | ms a fit |")
    print("| --- " * 6 + "|")
    for name in TIMED:
        true, curves = FAMILIES[name].drawn(count, SEED)
        reference = on_all_cores(name, curves, true)[0]
        wanted, started = share(ours(name, curves).chi_square, reference), time.process_time()
        ours(name, curves)
        own = f"{wanted:.1%} | {1e3 * (time.process_time() - started) / count:.2f}"
        print(f"| {name} | {own} | {by_optimistix(name, curves, reference, wanted)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument(
        "what", choices=["reliability", "nist", "speed", "optimistix", "million", "once"]
    )
    parser.add_argument("--count", type=int, default=1000, help="curves of each family")
    parser.add_argument("--name", choices=FAMILIES, default=TIMED[0], help="for once")
    given = parser.parse_args()
    if given.what == "million":
        print("{:.0f} s and {:.2f} GB".format(*in_new_process(TIMED[0], 10**6)))
    elif given.what in ("nist", "once"):
        nist() if given.what == "nist" else once(given.name, given.count)
    else:
        globals()[given.what](given.count)
