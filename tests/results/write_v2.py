"""Write a small file of each kind that result format 2 and the checkpoint of fits added."""

import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jaxgde

T, RATES = np.arange(6) / 2, np.array([0.5, 1.0, 1.5])


def decay(t, size, rate):
    return size * jnp.exp(-rate * t)


def fitted(**options):
    curves = np.round(2 * np.exp(-RATES[:, None] * T), 4)  # the same on every processor
    bounds = {"size": (0, 5), "rate": (0, 5)}
    return jaxgde.curve_fit(decay, jaxgde.Each([T] * 3), curves, bounds=bounds, **options)


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    fitted(checkpoint=folder / "checkpoint.npz").save(folder / "fit.npz")
    options = {"args": jaxgde.Each(RATES), "generations": 30, "dtype": "float32"}
    result = jaxgde.minimize(
        lambda x, c: (x[0] - c) ** 2, [(0, 2)], jaxgde.DE(pop_size=10), **options
    )
    result.save(folder / "problems.npz")
