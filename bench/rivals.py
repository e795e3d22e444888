"""jDE and DEGL at their own papers' budgets in 30 dimensions, and pygmo's jDE beside ours."""

import numpy as np
import pygmo

import jaxgde

RUNS = 10
# Brest et al. 2006 give each function its own number of generations.
JDE_GENERATIONS = {"rosenbrock": 20_000, "schwefel-2.21": 5000}


class Schwefel221:
    def fitness(self, x: np.ndarray) -> list[float]:
        return [np.abs(x).max()]

    def get_bounds(self) -> tuple[list[int], list[int]]:
        return [-100] * 30, [100] * 30


def pygmo_jde(name: str, seed: int) -> float:
    problem = pygmo.rosenbrock(30) if name == "rosenbrock" else Schwefel221()
    # Variant 7 is rand/1/bin.
    algorithm = pygmo.sade(JDE_GENERATIONS[name], variant=7, ftol=0, xtol=0, seed=seed)
    return (
        pygmo.algorithm(algorithm).evolve(pygmo.population(problem, 100, seed=seed)).champion_f[0]
    )


def numpy_degl_on_rastrigin(seed: int, size: int = 300, radius: int = 15, F: float = 0.8) -> float:
    """DEGL with self-adaptive weights, one trial at a time."""

    def rastrigin(x: np.ndarray) -> np.ndarray:
        return (x * x - 10 * np.cos(2 * np.pi * x) + 10).sum(-1)

    rng, rows = np.random.default_rng(seed), np.arange(size)
    x = rng.uniform(-5.12, 5.12, (size, 30))
    values, w = rastrigin(x), rng.uniform(0.05, 0.95, size)
    ring = (rows[:, None] + np.arange(-radius, radius + 1)) % size
    neighbours = np.delete(ring, radius, axis=1)
    for _ in range(500_000 // size - 1):
        p, q = neighbours[rows, rng.random(neighbours.shape).argsort(1)[:, :2].T]
        a, b = rng.integers(1, size, size), rng.integers(1, size - 1, size)
        a, b = (rows + a) % size, (rows + b + (b >= a)) % size
        crossed = rng.random(x.shape) < 0.9
        crossed[rows, rng.integers(30, size=size)] = True
        spare = rng.uniform(-5.12, 5.12, x.shape)
        for i in rows:
            best, near = values.argmin(), ring[i, values[ring[i]].argmin()]
            tried = min(0.95, max(0.05, w[i] + F * (w[best] - w[i] + w[a[i]] - w[b[i]])))
            wide, local = x[best] - x[i] + x[a[i]] - x[b[i]], x[near] - x[i] + x[p[i]] - x[q[i]]
            trial = np.where(crossed[i], x[i] + F * (tried * wide + (1 - tried) * local), x[i])
            trial = np.where(abs(trial) > 5.12, spare[i], trial)
            if (value := rastrigin(trial)) <= values[i]:
                x[i], values[i], w[i] = trial, value, tried
    return values.min()


def ours(name: str, algorithm: jaxgde.Algorithm, **budget: int) -> str:
    problem = jaxgde.problems.get(name, 30)
    values = jaxgde.minimize(problem, algorithm=algorithm, runs=RUNS, dtype="float64", **budget).fun
    return f"median {np.median(values):.2g}, worst {values.max():.2g}"


if __name__ == "__main__":
    for name, generations in JDE_GENERATIONS.items():
        theirs = np.median([pygmo_jde(name, seed) for seed in range(3)])
        print(
            f"jDE on {name}: {ours(name, jaxgde.JDE(), generations=generations)}; pygmo {theirs:.2g}"
        )
    for name in ("rastrigin", "ackley", "griewank"):
        print(f"DEGL on {name}: {ours(name, jaxgde.DEGL(pop_size=300), max_evals=500_000)}")
    plain = [numpy_degl_on_rastrigin(seed) for seed in range(3)]
    print(f"DEGL in NumPy, with immediate selection, on rastrigin: {np.round(plain, 1)}")
