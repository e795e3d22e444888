import functools
import importlib.util
import inspect
import os
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, rosen

from jaxgde import differential_evolution

SQUARE = [(-5, 5), (-5, 5)]


def ackley(x):
    radius, ripple = (
        np.sqrt((x[0] ** 2 + x[1] ** 2) / 2),
        (np.cos(2 * np.pi * x[0]) + np.cos(2 * np.pi * x[1])) / 2,
    )
    return 20 + np.e - 20 * np.exp(-radius / 5) - np.exp(ripple)


def towards_best(candidate, population, rng=None):
    a, b = rng.choice(len(population), 2, replace=False)
    return population[0] + 0.7 * (population[a] - population[b])


def test_the_signature_is_scipys():
    ours, theirs = (
        inspect.signature(f).parameters
        for f in (differential_evolution, optimize.differential_evolution)
    )
    assert {k: v.default for k, v in ours.items()} == {k: v.default for k, v in theirs.items()}
    assert list(ours)[:19] == list(theirs)[:19]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "bounds", "options", "optimum"),
    [
        (rosen, [(0, 2)] * 5, {}, [1] * 5),
        (rosen, [(0, 2)] * 5, {"updating": "deferred", "workers": 2}, [1] * 5),
        (
            rosen,
            Bounds([0, 0], [2, 2]),
            {"constraints": LinearConstraint([[1, 1]], -np.inf, 1.9)},
            [0.96632622, 0.93367155],
        ),
        (ackley, SQUARE, {}, [0, 0]),
        (
            ackley,
            SQUARE,
            {
                "vectorized": True,
                "updating": "deferred",
                "polish": functools.partial(optimize.minimize, method="SLSQP"),
            },
            [0, 0],
        ),
        (ackley, SQUARE, {"strategy": towards_best}, [0, 0]),
        (
            ackley,
            SQUARE,
            {"updating": "immediate", "init": "sobol", "strategy": "rand1exp"},
            [0, 0],
        ),
        (
            lambda x, c: jnp.sum((x - c) ** 2),
            SQUARE,
            {"args": (1.3,), "integrality": [True, False], "x0": [0, 0]},
            [1, 1.3],
        ),
    ],
)
def test_optima(fun, bounds, options, optimum):
    result = differential_evolution(fun, bounds, rng=1, **options)
    assert isinstance(result, optimize.OptimizeResult) and result.success
    np.testing.assert_allclose(result.x, optimum, atol=1e-4)
    assert result.population_energies[0] == result.fun


def test_counts_callbacks_and_infeasible_points(capsys):
    calls, steps = [], []

    def fun(x):
        calls.append(x)
        return x[0] ** 2 + x[1] ** 2

    def watch(intermediate_result):
        steps.append(intermediate_result.nit)
        return intermediate_result.nit == 3

    result = differential_evolution(fun, SQUARE, seed=0, callback=watch, disp=True)
    assert steps == [1, 2, 3] and not result.success and result.nfev == len(calls)
    assert "step 3" in capsys.readouterr().out
    calls.clear()
    positive = NonlinearConstraint(lambda x: float(x[0]), 1, np.inf)
    result = differential_evolution(
        fun,
        SQUARE,
        rng=0,
        constraints=positive,
        polish=False,
        maxiter=5,
        callback=lambda x, convergence: None,
    )
    assert min(x[0] for x in calls) >= 1 and result.maxcv == 0 and result.nfev == len(calls)
    with pytest.warns(UserWarning, match="deferred"):
        differential_evolution(ackley, SQUARE, vectorized=True, updating="immediate", maxiter=1)
    with pytest.raises(ValueError, match="best1bin"):
        differential_evolution(ackley, SQUARE, strategy="best1")


def scipys_own_tests():
    """Load the installed SciPy's tests, and list those that use only the public function."""
    path = os.path.join(optimize.__path__[0], "tests", "test__differential_evolution.py")
    if not os.path.exists(path):
        return None, []
    spec = importlib.util.spec_from_file_location("scipys_tests", path)
    module = importlib.util.module_from_spec(spec)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of SciPy's own marks
        spec.loader.exec_module(module)
    module.differential_evolution, suite = (
        differential_evolution,
        module.TestDifferentialEvolutionSolver,
    )
    sources = {
        name: inspect.getsource(f) for name, f in vars(suite).items() if name.startswith("test")
    }
    public = [
        n for n, text in sources.items() if "differential_evolution" in text and "olver" not in text
    ]
    return suite, [n for n in public if "xslow" not in sources[n]]


SUITE, NAMES = scipys_own_tests()


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
@pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore:differential evolution didn't")
def test_scipys_own(name):
    np.random.seed(0)  # some give no seed
    suite = SUITE()
    suite.setup_method()
    try:
        getattr(suite, name)()
    finally:
        suite.teardown_method()


def test_other_forms_of_the_arguments():
    def assigning(x, a=1.0, b=2.0):
        x -= np.array([a, b])
        x[0] *= 2
        return jnp.sum(x**2)

    def search(**options):
        return differential_evolution(assigning, SQUARE, **({"maxiter": 3} | options))

    np.testing.assert_allclose(search(args=None, maxiter=None, tol=0.5).x, [1, 2], atol=1e-5)
    np.testing.assert_allclose(search(args=np.array([3.0, -1])).x, [3, -1], atol=1e-5)
    limited = search(constraints={Bounds([2, -5], [5, 5])}, maxiter=30, rng=0)
    np.testing.assert_allclose(limited.x, [2, 2], atol=1e-2)
    found = []
    for seed in (1, 1, 2):
        np.random.seed(seed)
        found.append(search(seed=np.random, polish=False).fun)
    assert found[0] == found[1] != found[2]
    whole = differential_evolution(lambda x, c: np.sum((x - c) ** 2), SQUARE, np.ones(2), maxiter=3)
    np.testing.assert_allclose(whole.x, [1, 1], atol=1e-5)


def test_maxcv_hides_no_slack_and_the_polish_starts_from_infeasible_points():
    line, seen = LinearConstraint([[1, 1], [1, 0]], [1, -9], [1, 9]), []
    options = {
        "constraints": line,
        "rng": 0,
        "callback": lambda intermediate_result: seen.append(intermediate_result),
    }
    rough = differential_evolution(lambda x: x @ x, SQUARE, polish=False, **options)
    assert rough.maxcv == pytest.approx(abs(rough.x.sum() - 1)) and 0 < rough.maxcv < 1.1e-4
    assert rough.constr[0].shape == (2,) and not rough.success and "MAXCV" in rough.message
    assert seen[0].maxcv == pytest.approx(abs(seen[0].x.sum() - 1)) and not seen[0].success
    with pytest.warns(UserWarning, match="least infeasible"):
        polished = differential_evolution(lambda x: x @ x, SQUARE, maxiter=1, **options)
    np.testing.assert_allclose(polished.x, [0.5, 0.5], atol=1e-4)


def test_a_second_call_compiles_nothing_and_sees_new_data(compilations):
    centre = np.array([1.0, 2.0])

    def fun(x):
        return jnp.sum((x - centre) ** 2)

    differential_evolution(fun, SQUARE, maxiter=60, polish=False)
    compilations.clear()
    centre[:] = 3
    found = differential_evolution(fun, SQUARE, maxiter=60, polish=False)
    assert not compilations and found.x == pytest.approx([3, 3], abs=1e-3)
