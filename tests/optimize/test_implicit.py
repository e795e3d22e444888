"""Derivatives through `solve`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import optimize

import jaxgde
from helpers import BOX, bowl
from jaxgde import Each, solve

DE = jaxgde.DE(pop_size=16)


def convex(x, data, xp=jnp):
    matrix, pull = data[:9].reshape(3, 3), data[9:]
    return xp.sum((matrix @ x) ** 2 + x**2 + xp.exp(x) - 6 * pull * x)


def reference(data):
    """The minimum within [-1, 1]³, to the limit of rounding, with its value."""
    matrix, pull = data[:9].reshape(3, 3), data[9:]
    x = optimize.minimize(convex, np.zeros(3), (data, np), bounds=[(-1, 1)] * 3, tol=1e-14).x
    free, square = np.abs(x) < 1, 2 * (matrix.T @ matrix + np.eye(3))
    for _ in range(5):
        gradient, hessian = square @ x + np.exp(x) - 6 * pull, square + np.diag(np.exp(x))
        x[free] -= np.linalg.solve(hessian[np.ix_(free, free)], gradient[free])
    return np.append(x, convex(x, data, np))


@pytest.mark.parametrize("algorithm", ["gde", pytest.param("auto", marks=pytest.mark.slow)])
def test_derivatives_match_finite_differences_of_an_independent_solution(algorithm):
    def minimum(data):
        result = solve(convex, [(-1, 1)] * 3, algorithm, args=(data,), max_evals=40_000)
        return jnp.append(result.x, result.fun)

    jacobian, on_bounds = jax.jit(jax.jacobian(minimum)), set()
    for data in np.random.default_rng(0).normal(size=(20, 12)):
        steps = 1e-6 * np.eye(12)
        expected = [(reference(data + step) - reference(data - step)) / 2e-6 for step in steps]
        np.testing.assert_allclose(jacobian(data), np.transpose(expected), atol=1e-3)
        on_bounds.add(np.sum(np.abs(reference(data)[:3]) == 1))
    assert {0, 1, 2} <= on_bounds


@pytest.mark.broad
@pytest.mark.as_user
def test_the_gradient_may_also_be_stopped_with_the_default_algorithm():
    def best(centre):
        return solve(lambda x: bowl(x, centre), BOX, generations=150)

    def both(centre):
        result = best(centre)
        return jnp.stack([result.fun, bowl(lax.stop_gradient(result.x), centre)])

    # The minimum is 3 (centre - 5)², at the upper bound.
    np.testing.assert_allclose(jax.jacobian(both)(7.0), 12, rtol=0.01)


@pytest.mark.slow
def test_the_minimiser_follows_the_centre_under_cma_es():
    def best(centre):
        return solve(bowl, BOX, "cma-es", args=(centre,), max_evals=1500).x

    np.testing.assert_allclose(jax.jacobian(best)(jnp.array([1.0, -2, 0.5])), np.eye(3), atol=1e-6)


@pytest.mark.slow
def test_bounds_scales_signs_runs_problems_and_second_derivatives():
    def gain(p, centre):
        return -((jnp.log(p["rate"]) - centre) ** 2) - centre * (p["size"] - 9) ** 2

    def best(given):
        bounds = {"rate": jaxgde.Real(1e-3, 1e3, log=True), "size": (0, given[1])}
        centres = Each(given[0] * jnp.array([1.0, 2.0]))
        result = solve(
            gain, bounds, DE, args=centres, maximize=True, runs=2, generations=200
        ).best()
        return jnp.stack([result.x["rate"][1], result.x["size"][0], result.fun[0]])

    def exact(given):
        return jnp.stack([jnp.exp(2 * given[0]), given[1], -given[0] * (given[1] - 9) ** 2])

    def derivatives(f):
        both = jax.jacfwd(lambda given: (jax.jacrev(f)(given),) * 2, has_aux=True)
        return jax.jit(both)(jnp.array([0.5, 4]))

    for found, expected in zip(derivatives(best), derivatives(exact), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_run_that_is_stuck_on_a_plateau_does_not_spoil_the_gradient_of_the_best():
    def best(centre):
        def well(x):
            return jnp.minimum((x[0] - centre) ** 2, 0.01)

        result = solve(well, BOX[:1], jaxgde.DE(pop_size=4), runs=100, generations=15)
        return result.best().x[0], result.fun.max()

    slope, worst = jax.jit(jax.grad(best, has_aux=True))(1.0)
    assert slope == pytest.approx(1) and worst == 0.01


def test_a_custom_derivative_is_followed_and_a_valley_or_a_kink_has_none():
    @jax.custom_jvp
    def doubled(centre):
        return centre

    doubled.defjvp(lambda primals, tangents: (primals[0], 2 * tangents[0]))

    def best(fun, centre):
        return solve(fun, BOX, DE, args=(centre,), generations=100).x[0]

    slope = jax.jit(jax.grad(best, 1), static_argnums=0)
    assert slope(lambda x, c: bowl(x, doubled(c)), 1.0) == pytest.approx(2)
    assert np.isnan(slope(lambda x, c: (x.sum() - c) ** 2, 1.0))
    assert np.isnan(slope(lambda x, c: jnp.sum(jnp.abs(x - c) + x**2), 0.1))


@pytest.mark.parametrize(
    ("options", "field", "reason"),
    [
        ({"bounds": jaxgde.Box(-5, np.full(3, 5), np.ones(3, bool))}, "fun", "integers"),
        ({"fun": jaxgde.HostObjective(lambda x, c: np.sum((x - c) ** 2))}, "x", "HostObjective"),
        ({"constraints": lambda x, c: x[0]}, "x", "constraints"),
        ({}, "population", "only its x and fun"),
    ],
)
def test_where_there_is_no_derivative_there_is_no_zero(options, field, reason):
    search = functools.partial(solve, **{"fun": bowl, "bounds": BOX, "algorithm": DE} | options)

    def found(centre):
        return jnp.sum(getattr(search(args=(centre,), generations=2), field))

    with pytest.raises(TypeError, match=rf"{reason}.*stop_gradient"):
        jax.jit(jax.grad(found)).trace(1.0)
    if reason == "integers":
        assert np.isnan(jax.jacfwd(found)(1.0))
        assert jax.grad(lambda c: c + lax.stop_gradient(found(c)))(1.0) == 1
