"""An objective gives the same runs wherever it is measured."""

import jax
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import jaxgde
from helpers import BOX, bowl
from jaxgde.optimize.minimize import run_search
from jaxgde.optimize.setup import make_search


def shaky(x, key):
    return bowl(x) + jax.random.normal(key, (), x.dtype)


def run(fun, apart, **options):
    options |= {"algorithm": jaxgde.DE(pop_size=12), "seed": 0, "dtype": np.dtype(float)}
    search = make_search(fun, BOX, generations=20, **options)
    return run_search(search.replace(objective=search.objective.replace(compiled_apart=apart)), 3)


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (bowl, {}),
        (bowl, {"constraints": lambda x: x[0], "maximize": True}),
        pytest.param(
            bowl, {"constraints": NonlinearConstraint(bowl, 4, 4)}, marks=pytest.mark.slow
        ),
        pytest.param(shaky, {"noisy": True}, marks=pytest.mark.slow),
    ],
    ids=["plain", "constrained", "equality", "noisy"],
)
def test_compiled_apart_it_makes_the_inlined_runs(fun, options):
    apart, inlined = (run(fun, each, **options) for each in (True, False))
    np.testing.assert_allclose(apart.history, inlined.history, rtol=1e-6)
    np.testing.assert_array_equal(apart.nfev, inlined.nfev)
