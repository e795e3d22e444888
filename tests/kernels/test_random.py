import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from helpers import random
from jaxgde.core.state import run_key, seed_words
from jaxgde_kernels.random import Random, below, hash_counters, step_key


def test_words_match_plain_integer_arithmetic():
    def mix(x):
        x = ((x ^ x >> 16) * 0x21F0AAAD) % 2**32
        x = ((x ^ x >> 15) * 0x735A2D97) % 2**32
        return x ^ x >> 15

    scattered = [mix((15 * k + 7 * 0x9E3779B9) % 2**32) for k in range(50)]
    expected = [(mix(((s ^ 123) * 0x9E3779B9 + 456) % 2**32) + s) % 2**32 for s in scattered]
    assert hash_counters(jnp.array([123, 456], np.uint32), 7, 50).tolist() == expected


@pytest.fixture(scope="module")
def draws():
    """Uniform numbers by run, generation, draw, member and coordinate."""

    def one(run, step):
        rng = Random(step_key(run_key(seed_words(0), run), step, "hash"), np.float64)
        return jnp.stack([rng.uniform((32, 16)), rng.uniform((32, 16))])

    return np.asarray(jax.jit(jax.vmap(jax.vmap(one, (None, 0)), (0, None)))(*[jnp.arange(32)] * 2))


def test_uniform_in_the_leading_and_the_last_digits(draws):
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-3
    last_byte = (draws.ravel() * 2**53 % 256).astype(int)
    assert stats.chisquare(np.bincount(last_byte)).pvalue > 1e-3
    assert len(np.unique(draws)) == draws.size


@pytest.mark.parametrize(
    "axis", range(5), ids=["run", "generation", "draw", "member", "coordinate"]
)
@pytest.mark.parametrize("digits", [1, 2**14, 2**28, 2**45])
def test_neighbours_are_independent(draws, axis, digits):
    cells = np.moveaxis((draws * digits % 1 * 16).astype(int), axis, 0)
    assert stats.chisquare(np.bincount((16 * cells[::2] + cells[1::2]).ravel())).pvalue > 1e-4


@pytest.mark.parametrize("source", ["hash", "jax"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_distributions(source, dtype):
    rng, shape = random(1, dtype, source), (50_000,)
    uniform = np.asarray(rng.uniform(shape))
    assert uniform.dtype == dtype and uniform.min() >= 0 and uniform.max() < 1
    assert 0.48 < np.mean(uniform * 2.0 ** (np.finfo(dtype).nmant + 1) % 2) < 0.52
    assert stats.kstest(np.asarray(rng.normal(shape)), "norm").pvalue > 1e-3
    assert stats.chisquare(np.bincount(rng.integers(7, shape))).pvalue > 1e-3
    assert stats.binomtest(int(rng.chance(0.3, shape).sum()), shape[0], 0.3).pvalue > 1e-3
    assert rng.chance(1.0, shape).all() and not rng.chance(0.0, shape).any()


@pytest.mark.parametrize("limit", [1, 100, 65_537, 2**31 - 1])
def test_below_is_the_high_half_of_the_product(limit):
    words = np.r_[0, 2**32 - 1, np.random.default_rng(0).integers(2**32, size=999)].astype(
        np.uint32
    )
    assert below(jnp.asarray(words), limit).tolist() == [int(w) * limit >> 32 for w in words]
