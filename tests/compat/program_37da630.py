"""A program written against release 0.1 (commit 37da630), which wrote the files in `FOLDER`.

OpenBLAS was held to its Sandybridge kernels, so the rotations differ in their last bits from
those of most processors. The checkpoints were stopped after four generations.
"""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
from jaxgde.study.regression import Regression

import jaxgde
from jaxgde.core.tree import static
from jaxgde.operators.sorting import keep_best, linear_size

FOLDER = Path(__file__).parents[1] / "fixtures" / "37da630"
BOX, CENTRE = [(-5.0, 5.0)] * 3, np.array([1.0, 2.0, 3.0])


class Hooked(jaxgde.DE):
    """It shrinks and restarts through the hooks of that release, and has a field of its own."""

    schedule: int = static(default=6)

    @property
    def shrinks(self):
        return not super().shrinks

    @property
    def restarts(self):
        return True

    def restart_due(self, state):
        return state.age == self.schedule

    def advance(self, state, trials, fitness, notes):
        return super().advance(state, trials, fitness + 1, notes)

    def update(self, state, trials, fitness, notes):
        new = super().update(state, trials, fitness, notes)
        return keep_best(new, new.population, new.fitness, linear_size(state, self.capacity, 5))


def bowl(x):
    return jnp.sum((x - CENTRE) ** 2)


def simulator(x):
    return float(np.sum((x - CENTRE) ** 2))


def rotated():
    return jaxgde.problems.get("ackley", 30, rotate=1)


SEARCHES = {
    "rotated": lambda: {"fun": rotated(), "algorithm": jaxgde.LSHADE(pop_size=12)},
    "hooked": lambda: {
        "fun": bowl,
        "algorithm": Hooked(pop_size=12),
        "constraints": lambda x: x[0],
    },
    "host": lambda: {
        "fun": jaxgde.HostObjective(simulator),
        "algorithm": jaxgde.DE(pop_size=12, updating="immediate"),
    },
}


def search(name, **options):
    given = SEARCHES[name]()
    bounds = None if name == "rotated" else BOX
    return jaxgde.minimize(
        **given, bounds=bounds, runs=2, max_evals=180, dtype="float64", **options
    )


def study(runs):
    problems = [
        rotated(),
        jaxgde.Problem("own", bowl, BOX, 0.0),
        jaxgde.Problem("host", jaxgde.HostObjective(simulator), BOX),
    ]
    algorithms = [jaxgde.Auto(pop_size=12), Hooked(pop_size=12)]
    return jaxgde.Study(algorithms, problems, runs, max_evals=120, dtype="float64")


def fuzzy_study(runs):
    x = np.linspace(0, 1, 24)[:, None]
    problem = Regression("curve", x, x[:, 0] ** 2, (np.arange(0, 24, 3),), rules=2)
    return jaxgde.Study([optax.adam(0.1)], [problem], runs, generations=5, dtype="float64")
