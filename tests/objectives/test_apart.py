"""An objective gives the same runs wherever it is measured."""

import jax
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import jaxgde
from helpers import BOX, bowl
from jaxgde.runtime import accelerator_path, objective_apart


def shaky(x, key):
    return bowl(x) + jax.random.normal(key, (), x.dtype)


def run(fun, apart, algorithm=None, **options):
    with objective_apart(apart):
        algorithm = algorithm or jaxgde.DE(pop_size=12)
        return jaxgde.minimize(fun, BOX, algorithm, runs=3, generations=20, **options)


@pytest.mark.parametrize("accelerator", [False, pytest.param(True, marks=pytest.mark.slow)])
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
def test_compiled_apart_it_makes_the_inlined_runs(fun, options, accelerator):
    with accelerator_path(accelerator):
        apart, inlined = (run(fun, each, **options) for each in (True, False))
    np.testing.assert_allclose(apart.history, inlined.history, rtol=1e-6)
    np.testing.assert_array_equal(apart.nfev, inlined.nfev)


@pytest.mark.slow
@pytest.mark.parametrize("accelerator", [False, True])
def test_runs_that_restart_and_change_phase_at_their_own_times_stay_the_same(accelerator):
    problem = jaxgde.problems.get("rastrigin", 2, shift=1)
    options = {"algorithm": "auto", "runs": 5, "max_evals": 12_000}
    inlined = jaxgde.minimize(problem, **options)
    with objective_apart(True), accelerator_path(accelerator):
        apart = jaxgde.minimize(problem, **options)
    assert len(np.unique(inlined.paths["gaussian"], axis=0)) > 1
    # Rounding decides when a search has stalled, so only the start must agree digit for digit.
    np.testing.assert_allclose(apart.history[:, :4], inlined.history[:, :4], rtol=1e-5)
    assert (apart.nfev > 11_900).all() and (apart.fun < 1e-9).all()
    assert set(np.unique(apart.paths["gaussian"])) == {0, 1}


@pytest.mark.slow
@pytest.mark.parametrize("accelerator", [False, True])
def test_a_checkpoint_and_a_callback_change_no_run(accelerator, tmp_path):
    algorithm = jaxgde.Restarts(jaxgde.LSHADE(pop_size=12), patience=2)
    with accelerator_path(accelerator):
        whole, options = run(bowl, True, algorithm), {"checkpoint": tmp_path / "run.npz"}
        cut = run(bowl, True, algorithm, callback=lambda so_far: so_far.nit[0] == 7, **options)
        resumed = run(bowl, True, algorithm, **options)
    assert (cut.nit == 7).all()
    np.testing.assert_array_equal(resumed.history, whole.history)
    np.testing.assert_allclose(whole.history, run(bowl, False, algorithm).history, rtol=1e-6)
