"""Runs grouped by the optimum in which they ended."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgde
from jaxgde import Each, minimize

DE = jaxgde.DE(pop_size=12)
# Himmelblau's four minima, as the literature gives them.
MINIMA = [(-3.779310, -3.283186), (-2.805118, 3.131312), (3, 2), (3.584428, -1.848126)]


def himmelblau(x, scale=1.0):
    return (x[0] ** 2 / scale**2 + x[1] - 11) ** 2 + (x[0] / scale + x[1] ** 2 - 7) ** 2


@pytest.mark.as_user
def test_four_equal_minima_are_told_apart_for_each_problem():
    scales = np.array([1.0, 0.5])
    result = minimize(himmelblau, [(-6, 6)] * 2, DE, args=Each(scales), runs=80, generations=600)
    for own, scale in zip(result, scales, strict=True):
        optima = own[own.fun < 1e-6].optima()
        np.testing.assert_allclose(sorted((optima.x / [scale, 1]).tolist()), MINIMA, atol=1e-3)
        assert np.all(np.diff(optima.fun) >= 0) and optima[0].fun == own.fun.min()
        assert optima.to_frame()["runs"].tolist() == np.bincount(optima.labels).tolist()


def test_a_hill_decides_and_not_the_distance():
    def wells(p):  # two narrow ones that are 0.004 apart, in a flat valley along y
        return -jnp.minimum(jnp.abs(p["x"] - 1), jnp.abs(p["x"] - 1.004)) + 0 * p["y"]

    result = minimize(
        wells, {"x": (0, 2), "y": (0, 1)}, DE, maximize=True, runs=30, generations=200
    )
    optima = result.optima()
    np.testing.assert_allclose(np.sort(optima.x["x"]), [1, 1.004], atol=1e-5)
    assert optima.count.sum() == 30 and np.ptp(result.x["y"]) > 0.3


def test_infeasible_ground_separates_optima_of_host_code():
    host = jaxgde.HostObjective(lambda x: x[:, 0] ** 2, vectorized=True)
    result = minimize(
        host, [(-3, 3)], DE, constraints=lambda x: 1 - x[0] ** 2, runs=16, generations=100
    )
    np.testing.assert_allclose(np.sort(result.optima().x.ravel()), [-1, 1], atol=1e-3)


def test_a_result_without_its_function_says_so(tmp_path):
    centre = np.ones(2)
    result = minimize(
        lambda x, c: jnp.sum((x - c) ** 2), [(-3, 3)] * 2, DE, args=centre, runs=3, generations=9
    )
    assert len(result.optima()) == 1
    result.save(tmp_path / "result.npz")
    with pytest.raises(ValueError, match="before the result is saved"):
        jaxgde.load(tmp_path / "result.npz").optima()
    centre += 1
    with pytest.raises(ValueError, match="before its data are changed"):
        result.optima()
