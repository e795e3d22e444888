"""The search for small budgets."""

import concurrent.futures

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import jaxgde
from helpers import BOX, bench, bowl
from jaxgde import Auto, HostObjective, QuadraticES, minimize
from jaxgde.operators import quadratic
from jaxgde.operators.quadratic import Quadratic

TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]
CUBE = [(-5, 5)] * 6


def shaped(x, power, roughness, centre):
    z = TURN @ (x - centre)
    hashed = jnp.sin(1e7 * x @ TURN[0]) ** 2
    return (1 - roughness) * (np.logspace(0, 4, 6) @ z**2) ** power + roughness * hashed


def search(power=1.0, roughness=0.0, centre=1.0, algorithm="auto"):
    args = power, roughness, centre
    return minimize(shaped, CUBE, algorithm, args=args, max_evals=250, runs=8)


def test_the_fit_and_its_left_out_predictions_are_those_of_refitting():
    rng = np.random.default_rng(1)
    steps, weights, whitening = rng.normal(size=(60, 3)), rng.uniform(size=60), TURN[:3, :3]
    true = Quadratic(2.0, np.array([1.0, -2, 3]), np.array([[2, 1, 0], [1, 4, -1], [0, -1, 3.0]]))
    exact = 2 + steps @ true.slope + np.einsum("ni,ij,nj->n", steps, true.curvature, steps) / 2
    targets = jnp.stack([exact, exact + rng.normal(size=60)], axis=1)
    models, left_out = quadratic.fitted(steps, whitening, weights, targets, 2)
    np.testing.assert_allclose(models.curvature[0], true.curvature, atol=0.1)
    for row in range(2):
        others = quadratic.fitted(steps, whitening, weights * (np.arange(60) != row), targets, 2)[0]
        refitted = float(Quadratic(*(each[1] for each in others)).at(steps)[row])
        assert float(left_out[row, 1]) == pytest.approx(refitted, abs=0.002)
        assert abs(Quadratic(*(each[1] for each in models)).at(steps)[row] - refitted) > 0.005


@pytest.mark.as_user
@pytest.mark.parametrize("power", [1.0, 0.5], ids=["a bowl", "a cone"])
def test_it_solves_a_narrow_valley_with_few_evaluations(power):
    result = search(power)
    assert (result.nfev == 250).all() and np.median(result.fun ** (1 / power)) < 1e-3


def test_without_the_model_auto_is_far_from_that():
    assert np.median(search(algorithm=Auto(model=False)).fun) > 1


def test_it_finds_a_minimum_on_the_bounds():
    matrix = np.logspace(0, 2, 6)[:, None] * TURN
    exact = 2 * lsq_linear(matrix, matrix @ np.full(6, 6.0), (-5, 5), tol=1e-14).cost
    assert np.median(search(centre=6.0).fun) == pytest.approx(exact, rel=1e-3)


def test_it_steps_aside_where_the_model_does_not_predict():
    smooth, rough = (search(1.0, each, algorithm=QuadraticES()) for each in (0.0, 1.0))
    assert (
        np.median(smooth.paths["evaluations"]) < 2 and np.median(rough.paths["evaluations"]) == 10
    )


def test_it_models_a_constraint_too():
    options = {"constraints": lambda x: x.sum(), "max_evals": 300, "runs": 8}
    result = minimize(bowl, CUBE, "auto", **options)
    assert result.success.all() and np.median(result.fun) == pytest.approx(6, abs=1e-3)


@pytest.mark.slow
def test_it_solves_a_mixed_problem():
    fun, space = bench("costly_problems").TUNING["moving bowl"]
    result = minimize(HostObjective(fun), space, "auto", max_evals=300, runs=5)
    assert np.median(result.fun) < 0.01  # a wrong option costs 0.4, and a wrong integer 0.2


def test_it_keeps_workers_busy():
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        counts, host = [], HostObjective(lambda x: np.sum((x - 1) ** 4), workers=pool)
        minimize(host, BOX, "auto", max_evals=100, callback=lambda r: counts.append(r.nfev))
    assert counts[-1] == 100 and set(np.diff(counts)) <= {4, 8} and 4 in np.diff(counts)


def test_a_traced_function_is_evaluated_only_where_it_counts(on_cpu):
    calls = []

    def noted(x):
        jax.debug.callback(calls.append, x)
        return bowl(x)

    assert minimize(noted, BOX, "auto", max_evals=60).nfev == len(calls) == 60


def test_auto_uses_it_only_on_a_small_budget_and_with_its_other_settings_unchanged():
    def kinds(auto, *budget):
        return {type(phase.algorithm) for phase in auto.phases_for(*budget)}

    assert kinds(Auto(), 10, 10_000) == kinds(Auto(), 100, 1000) == {QuadraticES}
    for auto, *budget in [(Auto(), 10, 10_001), (Auto(), 101, 200), (Auto(p=0.3), 10, 200)]:
        assert QuadraticES not in kinds(auto, *budget)
    with pytest.raises(ValueError, match="up to 100 variables"):
        minimize(bowl, [(0, 1)] * 101, "quadratic-es")
    with pytest.raises(ValueError, match="cannot be mirrored"):
        jaxgde.QuadraticES(mirrored=True)
