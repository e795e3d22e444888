"""Searches of yes-or-no variables, as commit 9567f6f ran them. Run there, this writes their files."""

import sys
from pathlib import Path

import jax
import numpy as np

import jaxgde

FOLDER = Path(__file__).parents[1] / "fixtures" / "9567f6f" / "binary"
ITEMS, WORTH = jaxgde.Integer(np.zeros(16), 1), np.cos(np.arange(32.0)).reshape(2, 16)
SEARCHES = {"one": ("auto", None), "front": ("auto", 2), "nsga2": ("nsga2", 2)}


def worths(x):
    return WORTH @ x


def worth(x):
    return WORTH[0] @ x


def search(name, **options):
    algorithm, objectives = SEARCHES[name]
    options |= {"objectives": objectives, "max_evals": 400, "dtype": "float64"}
    return jaxgde.minimize(worths if objectives else worth, ITEMS, algorithm, **options)


def study():
    problem = jaxgde.Problem("items", worths, ITEMS, objectives=2)
    return jaxgde.Study([jaxgde.NSGA2(pop_size=8)], [problem], 2, generations=3, dtype="float64")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if jaxgde.__version__ != "0.4.0":
        sys.exit("Only commit 9567f6f may write these files.")
    for name in SEARCHES:
        search(name, checkpoint=FOLDER / f"{name}.npz", callback=lambda result: result.nfev > 200)
    study().run(FOLDER / "study")
