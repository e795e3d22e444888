import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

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
