"""Matrix products at full precision, which a GPU or TPU would lower by default."""

import functools

import jax.numpy as jnp

matmul = functools.partial(jnp.matmul, precision="highest")
