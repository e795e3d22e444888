import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxgde
from jaxgde import CMAES, minimize, problems

SCALES = np.logspace(0, 6, 10)


@pytest.mark.slow
@pytest.mark.parametrize("diagonal", [False, True])
def test_it_needs_about_as_many_evaluations_as_pycma(diagonal):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import cma
    turn = np.eye(10) if diagonal else stats.ortho_group.rvs(10, random_state=0)

    def ellipsoid(x):
        return SCALES @ (turn @ (x - 1)) ** 2

    def theirs(seed):
        options = {"ftarget": 1e-8, "verbose": -9, "seed": seed, "CMA_diagonal": diagonal}
        return cma.CMAEvolutionStrategy([-1] * 10, 2, options).optimize(ellipsoid).countevals

    algorithm = CMAES(diagonal=diagonal, mirrored=False)
    ours = minimize(ellipsoid, [(-5, 5)] * 10, algorithm, runs=5, target=1e-8)
    assert ours.success.all()
    assert 0.6 < np.median(ours.nfev) / np.median([theirs(seed) for seed in (1, 2, 3)]) < 1.6


def test_many_variables_get_the_diagonal_form_and_a_minimum_on_the_bounds_is_reached():
    assert CMAES().init(0, [(0, 1)] * 300).memory.covariance.shape == (300,)
    assert minimize(jnp.sum, [(0, 1)] * 300, "cma-es", max_evals=60_000).fun < 1e-4


def test_restarts_with_larger_populations_solve_rastrigin():
    problem = problems.get("rastrigin", 4, shift=1, rotate=1)
    result = minimize(problem, algorithm="ipop-cma-es", runs=6, max_evals=100_000, target=1e-8)
    assert result.success.sum() >= 5 and np.median(result.paths["restarts"][:, -1]) >= 1


@pytest.mark.slow
def test_ties_leave_the_step_unbiased():
    def ball(x, radius):
        return jnp.where(jnp.sum(x**2) < radius**2, jnp.sum((x - 1) ** 2), jnp.nan)

    def run(radius, **options):
        algorithm = jaxgde.CMAES(**options)
        return jaxgde.minimize(
            ball, [(-5, 5)] * 5, algorithm, args=(radius,), runs=100, generations=200
        )

    assert np.median(run(0.0).paths["step"][:, 100]) > 0.05
    solved = [np.sum(run(3.0, mirrored=each).fun < 1e-6) for each in (True, False)]
    assert solved[0] >= solved[1] - 15 and solved[0] > 45


@pytest.mark.parametrize("name", ["cma-es", pytest.param("auto", marks=pytest.mark.slow)])
def test_integers_do_not_freeze(name):
    weights = np.logspace(0, 3, 20)
    box = jaxgde.Box(np.full(20, -10), np.full(20, 10), np.arange(20) < 10)
    options = {"runs": 10, "max_evals": 40_000, "target": 1e-8}
    result = jaxgde.minimize(lambda x: jnp.sum(weights * (x - 1) ** 2), box, name, **options)
    assert result.success.sum() >= 9 and np.median(result.nfev) < 15_000
