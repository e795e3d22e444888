import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgde
from helpers import BOX, bowl
from jaxgde import HostObjective


def shaky(x, key):
    return bowl(x) + jax.random.normal(key, (), x.dtype)


def true_values(x):
    return ((x - 1) ** 2).sum(axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["auto", "gde", "lsrtde"])
def test_the_value_is_unbiased_and_luck_does_not_lead(algorithm):
    result = jaxgde.minimize(shaky, BOX, algorithm, noisy=True, runs=30, max_evals=20_000)
    errors = result.fun - true_values(result.x)
    assert abs(errors.mean()) < 3 * errors.std(ddof=1) / 30**0.5 and errors.std() < 0.06
    assert np.median(true_values(result.x)) < 0.1 and (result.nfev <= 20_000).all()
    assert np.median(result.history[:, -2]) > -0.5  # the best single draw would be near -4


@pytest.mark.slow
def test_every_host_evaluation_has_its_own_key_and_is_counted():
    keys = []

    def simulate(x, key, centre):
        keys.append(tuple(key))
        return np.sum((x - centre) ** 2) + np.random.default_rng(key).normal()

    options = {"noisy": True, "args": 1.0, "max_evals": 3000}
    result = jaxgde.minimize(HostObjective(simulate), BOX, "de", runs=2, **options)
    assert len(set(keys)) == len(keys) == result.nfev.sum()
    np.testing.assert_allclose(result.fun, true_values(result.x), atol=0.4)
    alone = jaxgde.minimize(HostObjective(simulate), BOX, "de", **options)
    assert alone.fun == pytest.approx(result.fun[0])


@pytest.mark.slow
@pytest.mark.as_user
def test_solve_a_study_and_a_checkpoint_make_the_same_constrained_runs(tmp_path):
    problem = jaxgde.Problem("shaky", shaky, BOX, constraints=lambda x: x[0], noisy=True)
    options = {"runs": 2, "max_evals": 9000}
    result = jaxgde.minimize(problem, None, "de", **options)
    assert (result.x[:, 0] <= 0).all() and (true_values(result.x) < 1.7).all()
    kept = options | {"checkpoint": tmp_path / "state.npz"}
    jaxgde.minimize(problem, None, "de", callback=lambda so_far: so_far.nit[0] > 9, **kept)
    np.testing.assert_array_equal(jaxgde.minimize(problem, None, "de", **kept).fun, result.fun)
    study = jaxgde.Study(["de"], [problem], **options).run()
    np.testing.assert_array_equal(study.frame["fun"], result.fun)
    np.testing.assert_allclose(jaxgde.solve(problem, None, "de", **options).fun, result.fun, 1e-4)


def test_adam_follows_minibatches():
    data = np.random.default_rng(0).normal(1, 1, (500, 3))

    def loss(x, key):
        return jnp.mean((jax.random.choice(key, data, (16,)) - x) ** 2)

    result = jaxgde.minimize(loss, BOX, "adam", noisy=True, max_evals=12_000)
    np.testing.assert_allclose(result.x, data.mean(axis=0), atol=0.15)


def test_mistakes_name_the_remedy():
    with pytest.raises(TypeError, match="Add a key argument"):
        jaxgde.minimize(lambda x: x[0], BOX, noisy=True)
    with pytest.raises(TypeError, match="noisy=True"):
        jaxgde.minimize(shaky, BOX)
    with pytest.raises(ValueError, match="Leave it out"):
        jaxgde.minimize(shaky, BOX, noisy=True, polish=True)
    generator = np.random.default_rng(0)
    for frozen in (lambda x: bowl(x) + np.random.normal(), lambda x: bowl(x) + generator.normal()):
        with pytest.warns(UserWarning, match="noisy=True.*HostObjective"):
            jaxgde.minimize(frozen, BOX, "de", generations=1)
