"""Write the random words that runs would draw to standard output, for dieharder.

    python bench/random_stream.py generations | dieharder -g 200 -a

The argument chooses what changes fastest along the stream: "coordinates" (a generation's draws in
order), "generations" (one coordinate over time) or "runs" (one coordinate over runs).
"""

import contextlib
import functools
import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np

from jaxgde.core.state import run_key, seed_words
from jaxgde_kernels.random import hash_counters, step_key

WORDS = 3200  # one draw of the standard workload
COUNT = 1024


def generation(run: jax.Array, step: jax.Array) -> jax.Array:
    key = step_key(run_key(seed_words(0), run), step, "hash")
    return jnp.concatenate([hash_counters(key, draw, WORDS) for draw in (1009, 1010)])


@functools.partial(jax.jit, static_argnums=0)
def block(order: str, number: int) -> jax.Array:
    many = jnp.arange(COUNT)
    if order == "runs":
        return jax.vmap(generation, (0, None), 1)(many, jnp.asarray(number))
    return jax.vmap(generation, (None, 0), int(order == "generations"))(jnp.asarray(number), many)


if __name__ == "__main__":
    with contextlib.suppress(BrokenPipeError):
        for number in itertools.count():
            sys.stdout.buffer.write(np.asarray(block(sys.argv[1], number)).data)
