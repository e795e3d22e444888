import functools
import inspect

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
            {"vectorized": True, "polish": functools.partial(optimize.minimize, method="SLSQP")},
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
