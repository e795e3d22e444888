"""The front kernels against moocore and plain NumPy, on seeded values with many ties."""

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

from jaxgde_kernels import fronts
from jaxgde_kernels.fusion import accelerator_path

CASES = pytest.mark.parametrize(("objectives", "accelerator"), [(2, False), (3, True), (5, False)])


def tied(seed, objectives):
    return np.random.default_rng(seed).integers(0, 6, (40, objectives)).astype(float)


def on_sphere(seed, objectives, count):
    points = np.abs(np.random.default_rng(seed).normal(size=(count, objectives)))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def plain_crowding(values, spans=None):
    distances = np.zeros(len(values))
    for column, span in zip(
        values.T, np.ptp(values, axis=0) if spans is None else spans, strict=True
    ):
        rows = np.argsort(column, kind="stable")
        distances[rows[1:-1]] += (column[rows[2:]] - column[rows[:-2]]) / (span or np.inf)
        distances[rows[[0, -1]]] = np.inf
    return distances


@CASES
def test_dominance_fronts_and_crowding(objectives, accelerator):
    @jax.jit
    def measures(values, violations):
        numbers = fronts.front_numbers(fronts.dominates(values, violations), len(values))
        crowding = fronts.crowding(*fronts.neighbours(values, numbers))
        return fronts.dominator_counts(values, violations), numbers, crowding

    for seed in range(20):
        values, violations = tied(seed, objectives), np.maximum(np.arange(40.0) - 34, 0)
        with accelerator_path(accelerator):
            counts, numbers, crowding = map(np.asarray, measures(values, violations))
        np.testing.assert_array_equal(counts[:35] == 0, moocore.is_nondominated(values[:35]))
        expected = moocore.pareto_rank(values[:35])
        np.testing.assert_array_equal(numbers[:35], expected - expected.min())
        np.testing.assert_array_equal(numbers[35:], numbers[:35].max() + np.arange(1, 6))
        for number in set(numbers):
            own = numbers == number
            np.testing.assert_allclose(crowding[own], plain_crowding(values[own]), atol=1e-12)


@pytest.mark.parametrize("objectives", [2, 3])
def test_pruning_removes_the_most_crowded_point_each_time(objectives):
    prune = jax.jit(
        lambda v: fronts.pruned(v, jnp.zeros(30, np.int32), jnp.ones(30, bool), jnp.int32(18))
    )
    for seed in range(10):
        values, left = on_sphere(seed, objectives, 30), list(range(30))
        for _ in range(18):
            del left[np.argmin(plain_crowding(values[left], np.ptp(values, axis=0)))]
        assert np.flatnonzero(prune(values)).tolist() == left


@pytest.mark.parametrize("accelerator", [False, True])
def test_contributions_agree_with_moocore(accelerator):
    front = (values := on_sphere(0, 2, 20))[np.argsort(values[:, 0])]
    expected = moocore.hv_contributions(front, ref=[1.1] * 2)
    np.testing.assert_allclose(fronts.contributions_of_two(jnp.asarray(front), 20, 1.1), expected)
    front = on_sphere(0, 3, 20)
    front[:5] = np.pad(on_sphere(1, 2, 5), ((0, 0), (0, 1)))  # these tie in one objective
    reach = fronts.reaches(jnp.asarray(front), 1.1, 2**15)
    with accelerator_path(accelerator):
        found = np.pi / 6 * fronts.contributions_by_rays(reach, jnp.ones(20, bool))
    expected = moocore.hv_contributions(front, ref=[1.1] * 3)
    np.testing.assert_allclose(found, expected, atol=0.02 * expected.max())


@CASES
def test_thinning_keeps_nearly_as_much_hypervolume_as_removing_one_at_a_time(
    objectives, accelerator
):
    thin, reference = (
        jax.jit(lambda v, a: fronts.thinned(v, a, 20, 1.1, 5, 2048)),
        [1.1] * objectives,
    )
    for seed in range(5):
        values, alive = on_sphere(seed, objectives, 44), np.arange(44) >= 4
        values = (values - values[4:].min(axis=0)) / np.ptp(values[4:], axis=0)
        with accelerator_path(accelerator):
            kept = np.asarray(thin(values, alive))
        greedy = values[alive]
        while len(greedy) > 20:
            greedy = np.delete(
                greedy, np.argmin(moocore.hv_contributions(greedy, ref=reference)), 0
            )
        assert kept.sum() == 20 and not kept[:4].any()
        assert moocore.hypervolume(values[kept], ref=reference) > 0.99 * moocore.hypervolume(
            greedy, ref=reference
        )
