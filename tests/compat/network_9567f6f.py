"""`auto` on a network, as commit 9567f6f ran it. Run there, this writes its checkpoint."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxgde

FILE = Path(__file__).parents[1] / "fixtures" / "9567f6f" / "auto" / "network.npz"
INPUTS = np.cos(np.arange(160.0) ** 2).reshape(20, 8)
START = {"w": np.sin(np.arange(256.0) ** 2).reshape(8, 32) / 3, "v": np.cos(np.arange(32.0)) / 6}


def loss(model):
    return jnp.mean((jnp.tanh(INPUTS @ model["w"]) @ model["v"] - INPUTS[:, 0]) ** 2)


def search(**options):
    return jaxgde.minimize(loss, None, "auto", x0=START, max_evals=3000, dtype="float64", **options)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if jaxgde.__version__ != "0.4.0":
        sys.exit("Only commit 9567f6f may write this file.")
    search(checkpoint=FILE, callback=lambda result: result.nfev > 500)
