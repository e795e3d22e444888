"""Writes a checkpoint in today's format. Run it once when the format's version rises."""

from pathlib import Path

import jax
import jax.numpy as jnp
from scipy.optimize import NonlinearConstraint

import jaxgde
from jaxgde.storage.checkpoint import FORMAT_VERSION

FOLDER = Path(__file__).parents[1] / "fixtures"


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def search(**options):
    sphere = NonlinearConstraint(lambda x: jnp.sum(x**2), 4, 4)
    algorithm, bounds = jaxgde.LSHADE(pop_size=12), [(-5, 5)] * 3
    options |= {"constraints": sphere, "runs": 2, "max_evals": 360, "dtype": "float64"}
    return jaxgde.minimize(bowl, bounds, algorithm, **options)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    path = FOLDER / f"checkpoint-v{FORMAT_VERSION}.npz"
    search(checkpoint=path, callback=lambda result: result.nit[0] == 4)
