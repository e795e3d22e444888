import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import jaxgde
from jaxgde import HostObjective, minimize, problems

BOX = [(-2, 2)] * 4
SPHERE = NonlinearConstraint(lambda x: jnp.sum(x**2), 1, 1)
# Optima from the competition's report.
OPTIMA = {
    "g01": [1] * 9 + [3] * 3 + [1],
    "g03": [0.316243577] * 10,
    "g04": [78, 33, 29.9952560256816, 45, 36.7758129057882],
    "g05": [679.945148297029, 1026.06697600005, 0.118876369094410, -0.396233485215178],
    "g06": [14.095, 0.84296078921548],
    "g07": [2.171996341, 2.363683042, 8.773925739, 5.095984437, 0.990654757, 1.430573929,
            1.321644154, 9.828725765, 8.280091589, 8.375926648],
    "g08": [1.22797135260753, 4.24537336612275],
    "g09": [2.330499351, 1.951372368, -0.4775414, 4.365726249, -0.624486959, 1.038130994, 1.594226678],
    "g10": [579.306685018, 1359.970678079, 5109.970657431, 182.017699631, 295.601173703,
            217.982300369, 286.416525928, 395.601173703],
    "g11": [-0.707036070037171, 0.500000004333607],
    "g12": [5, 5, 5],
    "g13": [-1.71714224003, 1.59572124049468, 1.8272502406271, -0.763659881912867, -0.76365986736498],
}  # fmt: skip


@pytest.mark.parametrize("name", OPTIMA)
def test_the_published_optima_are_feasible_and_have_the_published_values(name):
    problem, x = problems.get(name), np.array(OPTIMA[name], float)
    assert problem(x) == pytest.approx(problem.optimum, rel=1e-7)
    for each in problem.constraints:
        assert (np.abs(each.fun(x)) if hasattr(each, "fun") else each(x)).max() < 1.01e-4


@pytest.mark.as_user
def test_the_default_search_meets_an_equality():
    result = minimize(jnp.sum, BOX, constraints=SPHERE, runs=4)
    np.testing.assert_allclose(result.fun, -2, atol=1e-3)
    np.testing.assert_allclose(result.x.sum(axis=1), result.fun, rtol=1e-6)
    assert result.success.all() and np.abs((result.x**2).sum(axis=1) - 1).max() < 1.01e-4
    loose = minimize(jnp.sum, BOX, constraints=SPHERE, runs=4, equality_tol=0.21)
    np.testing.assert_allclose(loose.fun, -2.2, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "algorithm"),
    [
        (jnp.sum, "auto"),
        (jnp.sum, jaxgde.DE(pop_size=30, updating="immediate")),
        (HostObjective(lambda x: x.sum(axis=1), vectorized=True), "jade"),
    ],
    ids=["auto", "one by one", "host"],
)
def test_other_searches_meet_an_equality(fun, algorithm):
    result = minimize(fun, BOX, algorithm, constraints=SPHERE)
    assert result.success and result.fun == pytest.approx(-2, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("fun", [jnp.sum, HostObjective(np.sum)], ids=["traced", "host"])
def test_polish_moves_along_an_active_constraint(fun):
    settings = {"constraints": lambda x: jnp.sum(x**2) - 1, "generations": 3, "runs": 2}
    polished = minimize(fun, BOX, polish=True, **settings)
    assert (polished.history[:, -2] > -1.95).all() and (polished.violation == 0).all()
    np.testing.assert_allclose(polished.fun, -2, atol=1e-6)
    assert (polished.nfev <= 1400).all()
