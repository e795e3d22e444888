"""Run by 9567f6f, this wrote `fixtures/comparison-9567f6f` and `fixtures/training-9567f6f`."""

import sys
import tempfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxgde
from jaxgde.study.running.regression import Regression


def valley(x):
    return 229.284383 + jnp.sum((x - 1) ** 2)


if __name__ == "__main__":
    x = np.linspace(0, 1, 24)[:, None]
    curve = Regression("curve", x, x[:, 0] ** 2, (np.arange(0, 24, 3),), rules=2)
    problems = [curve, jaxgde.Problem("valley", valley, x0=np.array([1.1, 0.8]))]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "paper.csv").write_text(
            "problem,Paper\ncurve,1.00E-02±1E-3\nvalley,2.29E+02±0"
        )
        algorithms = ["adam", "lbfgs", {"results": "paper.csv", "runs": 30}]
        study = jaxgde.Study(algorithms, problems, 4, max_evals=30, dtype="float64", folder=folder)
        study.run(sys.argv[1])
    jaxgde.Study("adam", [curve], 1, generations=100, dtype="float64").run(sys.argv[2])
