import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from helpers import random
from jaxgde.runtime.programs import program
from jaxgde_kernels import ranking, trial, trig
from jaxgde_kernels.donors import distinct
from jaxgde_kernels.fusion import for_one_kernel, maxima, sum_of, sums, sums_with_rows


@pytest.mark.parametrize("step_numbers", [0, np.inf], ids=["one kernel", "many kernels"])
@pytest.mark.parametrize(
    ("size", "dtype"), [(1, "f8"), (100, "f4"), (160, "f8"), (300, "f8"), (700, "f4")]
)
def test_ranking_matches_a_stable_sort(size, dtype, step_numbers):
    def kernels(count, v):
        below = ranking.count_below(v[ranking.order(v)], v)
        return ranking.order(v), ranking.ranks(v), ranking.smallest(v, count), below

    generator = np.random.default_rng(size)
    special = [0.0, -0.0, np.inf, 1.0, 1 + np.finfo(dtype).eps, -1e30, 1e-30]
    for count in (0, 1, size // 2, size, *generator.integers(size, size=30)):
        pool = np.r_[special[: generator.integers(1, 8)], generator.normal(size=count // 2)]
        arguments = np.int32(count), generator.choice(pool, size).astype(dtype)
        found = program(kernels, False, *arguments, step_numbers=step_numbers)(*arguments)
        values = arguments[1]
        order = np.argsort(values, kind="stable")
        ranks = np.argsort(order)
        expected = order, ranks, ranks < count, np.searchsorted(values[order], values)
        for ours, plain in zip(found, expected, strict=True):
            np.testing.assert_array_equal(ours, plain)


@pytest.mark.parametrize("single", [False, True])
def test_only_marked_rows_are_summed(single):
    matrix = np.random.default_rng(0).normal(size=(30, 8))
    marked = matrix[:, 0] > 0
    with for_one_kernel(single):
        found = sums_with_rows(jnp.asarray(matrix), jnp.asarray(marked), jnp.asarray(matrix[:, 1]))
    np.testing.assert_allclose(found, [matrix[marked].sum(), matrix[:, 1].sum()])


@pytest.mark.parametrize("single", [False, True])
def test_largest_lists_the_largest_first(single):
    values = np.random.default_rng(0).integers(20, size=30).astype(float)
    with for_one_kernel(single):
        found = ranking.largest(jnp.asarray(values), 6)
    np.testing.assert_array_equal(found, np.argsort(-values, kind="stable")[:6])


def test_donors_are_distinct_and_every_ordered_choice_is_equally_likely():
    own = jnp.arange(60_000, dtype=np.int32) % 5
    chosen = np.stack([own, *distinct(random(), [own], [5, 5, 6])])
    assert (np.diff(np.sort(chosen, axis=0), axis=0) > 0).all()
    counts = np.unique(chosen, axis=1, return_counts=True)[1]
    assert len(counts) == 5 * 4 * 3 * 3 and stats.chisquare(counts).pvalue > 1e-3


@pytest.mark.parametrize("rate", [0.0, 0.6, 1.0])
def test_crossover_masks_follow_their_laws(rate):
    shape, dim = (20_000, 16), 13
    binomial = np.asarray(trial.binomial_mask(random(), rate, shape, dim))[:, :dim]
    assert binomial.any(axis=1).all()
    np.testing.assert_allclose(binomial.mean(axis=0), rate + (1 - rate) / dim, atol=0.015)
    stretch = np.asarray(trial.exponential_mask(random(), rate, shape, dim))[:, :dim]
    assert ((stretch != np.roll(stretch, 1, axis=1)).sum(axis=1) <= 2).all()
    longer = [(stretch.sum(axis=1) > k).mean() for k in range(dim)]
    np.testing.assert_allclose(longer, rate ** np.arange(dim), atol=0.015)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_trigonometry_keeps_its_error_bound(dtype):
    generator = np.random.default_rng(0)
    x = np.r_[
        generator.uniform(-1, 1, 200_000) * 10 ** generator.uniform(-2, 6, 200_000), -2:2:0.25
    ].astype(dtype)
    exact, eps = x.astype(np.longdouble), np.finfo(dtype).eps
    turns = 4 * np.arctan(np.longdouble(1)) * (exact - 2 * np.round(exact / 2))
    for ours, plain, bound in [
        (trig.sinpi, np.sin(turns), 8),
        (trig.cospi, np.cos(turns), 8),
        (trig.sin, np.sin(exact), 8 + np.abs(x)),
        (trig.cos, np.cos(exact), 8 + np.abs(x)),
    ]:
        assert (np.abs(np.asarray(jax.jit(ours)(x)) - plain) <= bound * eps).all(), ours


def test_the_arccosine_has_float32s_precision():
    x = np.linspace(0, 1, 10_001)
    np.testing.assert_allclose(trig.acospi(jnp.asarray(x)), np.arccos(x) / np.pi, atol=5e-8)


@pytest.mark.parametrize("size", [16, 17, 30, 32, 33])
def test_sum_of_counts_each_coordinate_once(size):
    x = jnp.arange(1.0, size + 1)
    value, gradient = jax.jit(jax.value_and_grad(lambda x: sum_of(jnp.square, x)))(x)
    assert value == np.arange(1, size + 1) @ np.arange(1, size + 1) and (gradient == 2 * x).all()


def test_joint_reductions():
    vectors = np.random.default_rng(0).uniform(size=(3, 100))
    np.testing.assert_allclose(sums(*map(jnp.asarray, vectors)), vectors.sum(axis=1))
    np.testing.assert_array_equal(maxima(*map(jnp.asarray, vectors)), vectors.max(axis=1))
