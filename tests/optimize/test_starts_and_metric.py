import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgde
from helpers import BOX, bowl
from jaxgde import Each, HostObjective, Problem, minimize, solve
from jaxgde_kernels.fusion import accelerator_path

DE = jaxgde.DE(pop_size=8)


def drawn(key):
    return 2 * jax.random.normal(key, (3,))


def first_coordinate(x):
    return x[0]


JUDGED = Problem("bowl", bowl, x0=drawn, metric=first_coordinate)


def starts(x0=drawn, bounds=None, **options):
    return minimize(bowl, bounds, "adam", x0=x0, generations=0, **options).x


def test_a_run_goes_as_it_would_from_its_own_start_whatever_the_others():
    own, options = starts(runs=3, seed=4), {"runs": 3, "seed": 4, "generations": 6}
    assert len(np.unique(own)) == 9 and not np.isin(starts(runs=3, seed=5), own).any()
    np.testing.assert_array_equal(starts(seed=4), own[0])
    for more in ({}, {"scale": 0.01}, {"bounds": [(-9, 9), (None, None), (None, 20)]}):
        every = minimize(bowl, algorithm=DE, x0=drawn, **options, **more)
        plain = minimize(bowl, algorithm=DE, x0=own[2], **options, **more)
        np.testing.assert_allclose(every[2].population, plain[2].population, rtol=1e-9)


def test_starts_are_moved_inside_the_bounds_and_follow_changed_data():
    np.testing.assert_array_equal(starts(bounds=[(0, 1)] * 3, runs=3), starts(runs=3).clip(0, 1))
    centre = np.zeros(3)

    def near(key):
        return centre + drawn(key)

    before = starts(near, runs=3)
    centre += 7
    np.testing.assert_allclose(starts(near, runs=3), before + 7)


def test_a_model_that_can_be_called_is_no_function_of_a_key():
    model = jax.tree_util.Partial(jnp.dot, jnp.ones((2, 3)))
    result = minimize(lambda m: jnp.sum(m(jnp.ones(3)) ** 2), x0=model, algorithm=DE, generations=0)
    assert result.x.args[0].shape == (2, 3)


@pytest.mark.parametrize(
    ("x0", "error", "message"),
    [
        (lambda: np.ones(3), TypeError, "one JAX key"),
        (lambda key: np.random.default_rng().normal(size=3), ValueError, "jax.random"),
        (lambda key: np.asarray(drawn(key)), TypeError, "jax.random"),
        (lambda key: drawn(key)[:2], ValueError, "x0"),
    ],
)
def test_bad_functions_are_refused(x0, error, message):
    with pytest.raises(error, match=message):
        starts(x0, BOX)


def test_ask_and_tell_refuse_a_function():
    with pytest.raises(TypeError, match=r"x0\(key\)"):
        DE.init(0, x0=drawn)


@pytest.mark.parametrize("accelerator", [False, True])
def test_the_metric_is_that_of_the_best_point_so_far_and_changes_nothing(accelerator):
    seen, options = {}, {"algorithm": DE, "runs": 3, "generations": 40}

    def note(result):
        seen[int(result.nfev[0])] = result.x[:, 0]

    plain = minimize(bowl, x0=drawn, callback=note, **options)
    with accelerator_path(accelerator):
        result = minimize(JUDGED, **options)
    np.testing.assert_allclose(result.history, plain.history, rtol=1e-7)
    assert (result.nfev == plain.nfev).all() and plain.metric is None
    counts = result.metric_nfev[0]
    assert counts[0] == 8 and counts[-1] == 328 and len(set(counts)) > 15
    expected = np.transpose([seen[count] for count in counts[counts > 8]])
    np.testing.assert_allclose(result.metric_history[:, counts > 8], expected, rtol=1e-7)


def test_solve_host_code_and_each_agree():
    options = {"algorithm": DE, "runs": 2, "generations": 12}
    expected = minimize(JUDGED, **options).metric_history
    traced = jax.jit(lambda seed: solve(JUDGED, seed=seed, **options).metric_history)(0)
    on_host = dataclasses.replace(
        JUDGED,
        fun=HostObjective(lambda x: np.sum((x - 1) ** 2)),
        metric=HostObjective(lambda x: float(x[0])),
    )
    many = minimize(JUDGED, args=Each(np.array([3.0, 1.0])), **options)
    for found in (traced, minimize(on_host, **options).metric_history, many[1].metric_history):
        np.testing.assert_allclose(found, expected, rtol=1e-7)
    assert many.seconds.shape == (2, 2) and many.best().seconds.shape == (2,)


def test_the_last_metric_is_that_of_a_polished_point(tmp_path):
    result = minimize(JUDGED, algorithm=DE, runs=3, max_evals=400, polish=True)
    np.testing.assert_array_equal(result.metric, result.x[:, 0])
    assert (result.metric_nfev[:, -1] == result.nfev).all() and (result.seconds > 0).all()
    assert result.to_frame()["metric"].tolist() == result.metric.tolist()
    result.save(tmp_path / "result.npz")
    for again in (jaxgde.load(tmp_path / "result.npz"), pickle.loads(pickle.dumps(result))):
        assert (again[1].metric, again[1].seconds) == (result.metric[1], result.seconds[1])


def test_a_checkpoint_keeps_the_trail_under_a_larger_budget_and_knows_the_starts(tmp_path):
    options = {"algorithm": DE, "runs": 3, "checkpoint": tmp_path / "run.npz"}
    short, longer = (minimize(JUDGED, generations=count, **options) for count in (10, 40))
    early = longer.metric_nfev[0] <= 88
    known = dict(zip(short.metric_nfev[0], short.metric_history[0], strict=True))
    assert [known[n] for n in longer.metric_nfev[0, early]] == list(longer.metric_history[0, early])
    assert early.sum() > 10 and (np.diff(longer.metric_nfev) >= 0).all()
    assert np.isnan(longer.seconds).all()

    def agrees_at_first(key):
        return drawn(key) + jnp.any(jax.random.key_data(key) > 0)

    with pytest.raises(ValueError, match="x0's function was changed"):
        minimize(dataclasses.replace(JUDGED, x0=agrees_at_first), generations=40, **options)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"metric": "rmse"}, "give a function"),
        ({"metric": lambda x: x}, "one number"),
        ({"metric": lambda x: float(x[0])}, "HostObjective"),
        ({"objectives": 3, "fun": lambda x: x}, "front"),
    ],
)
def test_bad_metrics_are_refused_before_the_search(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(dataclasses.replace(JUDGED, **changes), generations=10**6)
