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
    axial = jaxgde.DEGL(pop_size=300, CR=0.1)
    print(f"DEGL with CR=0.1 on rastrigin: {ours('rastrigin', axial, max_evals=500_000)}")
