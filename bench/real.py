"""jaxgde on the kinds of problem that users bring.

python bench/real.py noise     # bias and accuracy on a noisy sphere
python bench/real.py host      # a vectorised Python function, beside minionpy's jSO
python bench/real.py ode       # the first call and the polish on a diffrax model
"""

import argparse
import time
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxgde

T = TypeVar("T")


def timed(call: Callable[[], T]) -> tuple[T, float]:
    started = time.perf_counter()
    return call(), time.perf_counter() - started


def noise(runs: int = 50) -> None:
    def sphere(x: Array, key: Array) -> Array:
        return jnp.sum(x**2) + jax.random.normal(key)

    for name in ("auto", "gde", "lshade"):
        result = jaxgde.minimize(
            sphere, [(-5, 5)] * 10, name, noisy=True, runs=runs, max_evals=50_000, seed=11
        )
        true = np.sum(result.x**2, axis=1)
        bias, error = np.mean(result.fun - true), np.std(result.fun - true, ddof=1) / runs**0.5
        print(f"{name}: bias {bias:+.4f} ± {error:.4f}, median true value {np.median(true):.3f}")


def host(runs: int = 10, budget: int = 100_000) -> None:
    import minionpy

    box, counted = [(-100, 100)] * 10, []

    def sphere(rows: np.ndarray) -> np.ndarray:
        counted.append(len(rows))
        return np.sum(np.asarray(rows) ** 2, axis=1)

    def ours() -> None:
        fun = jaxgde.HostObjective(sphere, vectorized=True)
        jaxgde.minimize(fun, box, "auto", runs=runs, max_evals=budget)

    def theirs() -> None:
        for seed in range(runs):
            options = {"convergence_tol": 0.0, "x_tol": -1.0, "f_tol": -1.0}
            minionpy.Minimizer(
                sphere, box, None, "jSO", budget, seed=seed, options=options
            ).optimize()

    print(f"first call {timed(ours)[1]:.1f} s")
    for name, call in (("auto", ours), ("minionpy's jSO", theirs)):
        counted.clear()
        seconds = timed(call)[1]
        print(f"{name}: {seconds:.2f} s, {sum(counted)} evaluations in {len(counted)} calls")


def ode() -> None:
    """Logarithms are taken by hand, so that every release can run it."""
    import diffrax

    jax.config.update("jax_enable_x64", True)
    times = np.linspace(0, 10, 30)

    def simulate(rates: Array) -> Array:
        def field(t: Array, y: Array, k: Array) -> Array:
            return jnp.array([k[0] * y[0] - k[1] * y[0] * y[1], k[2] * y[0] * y[1] - k[3] * y[1]])

        return diffrax.diffeqsolve(
            *(diffrax.ODETerm(field), diffrax.Tsit5(), 0, 10, 0.1, jnp.array([10.0, 5.0]), rates),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-8),
            max_steps=512,
            throw=False,
        ).ys

    data = simulate(jnp.array([1.1, 0.4, 0.1, 0.4]))

    def misfit(logs: Array) -> Array:
        return jnp.mean((simulate(jnp.exp(logs)) - data) ** 2)

    def fit(**options: bool) -> jaxgde.Result:
        return jaxgde.minimize(misfit, np.log([(0.01, 10)] * 4), max_evals=10_000, **options)

    for name, options in [("first call", {}), ("again", {}), ("polish", {"polish": True})]:
        result, seconds = timed(lambda options=options: fit(**options))
        print(f"{name}: {seconds:.1f} s, misfit {result.fun:.1e}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("what", choices=["noise", "host", "ode"])
    globals()[parser.parse_args().what]()
