import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jaxgde
from helpers import BOX, bowl
from jaxgde import Gradient
from jaxgde.study import plots


def valley(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def test_steps_are_those_of_projected_descent_and_are_charged():
    algorithm = Gradient(optax.sgd(0.1), gradient_cost=5)
    result = jaxgde.minimize(bowl, [(-5, 0.5), (-5, 5)], algorithm, x0=[-4, 4], max_evals=104)
    x = np.array([-4.0, 4.0])
    for _ in range(19):
        x = np.minimum(x - 0.2 * (x - 1), [0.5, 5])
    np.testing.assert_allclose(result.x, x)
    assert result.nfev == 100 and result.history_nfev.tolist() == list(range(5, 101, 5))


@pytest.mark.slow
@pytest.mark.as_user
@pytest.mark.parametrize("high", [2.0, 0.8])
def test_lbfgs_is_about_as_quick_as_scipys(high):
    box, start = [(-2.0, high)] * 8, np.full(8, -0.5)
    theirs = optimize.minimize(optimize.rosen, start, jac=optimize.rosen_der, bounds=box, tol=1e-12)
    algorithm = Gradient(optax.lbfgs(), gradient_cost=1, restarts=False)
    ours = jaxgde.minimize(valley, box, algorithm, x0=start, max_evals=3 * theirs.nfev)
    assert ours.fun == pytest.approx(theirs.fun, abs=1e-4)


@pytest.mark.slow
def test_restarts_find_what_one_descent_misses():
    def waves(x):
        return -jnp.sum(x**2 / 10 - jnp.cos(3 * x))

    options = {"runs": 8, "max_evals": 30_000, "maximize": True}
    once = jaxgde.minimize(waves, BOX[:2], Gradient("lbfgs", restarts=False), **options)
    assert (once.status == jaxgde.Status.CONVERGED).all() and once.fun.min() < 1.9
    np.testing.assert_allclose(jaxgde.solve(waves, BOX[:2], "lbfgs", **options).fun, 2)


def test_a_loop_of_unknown_length_is_differentiated_forwards():
    def root(x):
        return bowl(
            jax.lax.while_loop(lambda r: r[0] < 9, lambda r: (r[0] + 1, r[1] / 2), (0, x))[1]
        )

    assert jaxgde.minimize(root, [(0, 900)], "lbfgs", max_evals=90).x == pytest.approx(512)


def test_a_study_times_both_kinds(tmp_path):
    adams = {"name": "adam", "learning_rate": [0.3, 1e-4]}
    results = jaxgde.Study([adams, "de"], ["sphere"], 2, dims=3, max_evals=6000).run(tmp_path)
    errors = results.table().iloc[0]
    assert errors.iloc[0] < 1e-6 < 1 < errors.iloc[1]
    seconds = results.seconds("de", "sphere")
    assert (np.diff(seconds) > 0).all() and seconds.max() < 0.5
    assert len(plots.convergence(results, against="seconds").axes[0].lines) >= 3


def test_a_checkpoint_knows_its_optimiser(tmp_path):
    def run(rate):
        algorithm = Gradient(optax.sgd(rate))
        return jaxgde.minimize(bowl, BOX, algorithm, generations=5, checkpoint=tmp_path / "c.npz")

    assert run(0.1).fun == run(0.1).fun
    with pytest.raises(ValueError, match="algorithm was changed"):
        run(0.2)


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda: jaxgde.minimize(jaxgde.HostObjective(np.sum), BOX, "adam"), "finite differences"),
        (lambda: jaxgde.minimize(bowl, BOX, "adam", constraints=jnp.sum), "penalty"),
        (lambda: jaxgde.minimize(bowl, BOX, "adam", tol=1e-3), "restarts=False"),
        (lambda: Gradient(optax.adam), "optax.adam"),
        (lambda: Gradient(optax.scale_by_backtracking_linesearch(5)), "optax.lbfgs"),
        (lambda: Gradient().init(0, BOX), "jaxgde.solve"),
    ],
)
def test_what_gradients_cannot_do_is_explained(call, remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        call()
