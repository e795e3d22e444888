"""One problem for each row, in `minimize` and `solve`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgde
from helpers import BOX, bowl
from jaxgde import Each, Real, Status, minimize, solve
from jaxgde.runtime import accelerator_path

DE = jaxgde.DE(pop_size=16)
CENTRES = np.random.default_rng(0).uniform(-4, 4, (5, 3))


def searched(centres=CENTRES, **options):
    return minimize(bowl, BOX, DE, args=(Each(centres),), **{"generations": 120} | options)


@pytest.mark.broad
@pytest.mark.as_user
@pytest.mark.parametrize("accelerator", [False, True])
def test_each_problem_gets_the_runs_that_it_would_get_alone(accelerator, compilations):
    with accelerator_path(accelerator):
        result = searched(runs=2)
        np.testing.assert_allclose(result.best().x, CENTRES, atol=0.01)
        compilations.clear()
        other = searched(CENTRES[::-1], runs=2)
        assert not compilations
        np.testing.assert_allclose(other.history[::-1, :, :20], result.history[..., :20], 1e-4)
    alone = minimize(bowl, BOX, DE, args=(CENTRES[3],), runs=2, generations=120)
    np.testing.assert_allclose(result[3].history[:, :20], alone.history[:, :20], 1e-4)


def test_a_result_knows_its_axes(tmp_path):
    result = searched(runs=2)
    both, runs, problems = ("problem", "run"), ("run",), ("problem",)
    assert result.axes == both and result.best().axes == problems
    assert "5 problems with 2 runs" in repr(result) and "5 problems" in result._repr_html_()
    picks = {1: runs, (1, 0): (), (..., 1): problems, (1, ...): runs, (0, (0, 1)): runs}
    assert {index: result[index].axes for index in picks} == picks
    assert result[1:3].axes == both and result[:, 0].axes == result[result.success].axes == problems
    np.testing.assert_array_equal(result.best().fun, result.fun.min(axis=1))
    np.testing.assert_array_equal(result[2].best().x, result.best()[2].x)
    frame = result.to_frame().set_index(["problem", "run"])
    assert frame.loc[(3, 1), "x[2]"] == result.x[3, 1, 2]
    assert list(result.best().to_frame())[:2] == ["problem", "fun"]
    legend = [each.get_text().strip() for each in result[:2].plot().legends[0].get_texts()]
    assert legend == ["problem 0", "problem 1"]
    result.best().save(tmp_path / "best.npz")
    assert jaxgde.load(tmp_path / "best.npz").best().x.shape == (5, 3)
    assert pickle.loads(pickle.dumps(result)).axes == both
    with pytest.raises(IndexError, match="5 problems with 2 runs"):
        result[5]
    with pytest.raises(ValueError, match=r"result\[0\].optima"):
        result.optima()


def test_the_result_of_a_mapped_solve_tells_its_axes_apart():
    def one(centre):
        return solve(bowl, BOX, DE, args=(centre,), runs=3, generations=120)

    mapped, marked = jax.vmap(one)(CENTRES), one(Each(CENTRES))
    assert "5 problems with 3 runs" in repr(mapped) and marked.axes == mapped.axes
    np.testing.assert_allclose(mapped.best().x, CENTRES, atol=0.01)
    np.testing.assert_array_equal(marked.x, mapped.x)


@pytest.mark.parametrize("search", [minimize, solve])
def test_a_problem_with_bad_bounds_or_data_fails_alone(search):
    bounds = {"a": Real(Each([3.0, 0.0, 2.0, 0.0]), Each([2.0, 5.0, 5.0, 5.0])), "b": (-1, 1)}
    centres = Each([1.0, 1.0, 1.0, np.nan])
    result = search(
        lambda p, c: bowl(p["a"], c) + p["b"] ** 2, bounds, DE, args=(centres,), generations=120
    )
    failed = [Status.BAD_BOUNDS, Status.GENERATIONS, Status.GENERATIONS, Status.NO_FINITE_VALUE]
    assert result.status.tolist() == failed and result.success.tolist() == [0, 1, 1, 0]
    np.testing.assert_allclose(result.x["a"][1:3], [1, 2], atol=1e-4)
    assert result.on_bound["a"][1:3].tolist() == [False, True] and result.axes == ("problem",)


def test_traced_bounds_in_the_wrong_order_get_a_status():
    def one(low):
        return solve(bowl, [(low, 2.0)], DE, generations=5)

    assert jax.vmap(one)(jnp.array([3.0, 0.0])).status.tolist() == [
        Status.BAD_BOUNDS,
        Status.GENERATIONS,
    ]


@pytest.mark.slow
def test_starts_constraints_polish_and_aux_are_each_problems_own():
    def fun(x, data):
        return bowl(x, data["centre"]), data["centre"] - x

    def below(x, data):
        return x[0] - data["most"]

    data = {"centre": Each(100 * CENTRES), "most": Each(100 * CENTRES[:, 0] - 1)}
    options = {"constraints": below, "polish": True, "has_aux": True, "max_evals": 4000}
    result = minimize(fun, x0=Each(95 * CENTRES), args=(data,), **options)
    np.testing.assert_allclose(result.aux, np.tile([1, 0, 0], (5, 1)), atol=0.01)
    np.testing.assert_allclose(result.x, 100 * CENTRES - result.aux)


@pytest.mark.slow
def test_fronts_and_noisy_functions_have_problems_too():
    def two(x, end):
        return bowl(x, 0.0), bowl(x, end)

    fronts = minimize(
        two, BOX[:1], "gde3", args=(Each([1.0, 3.0]),), objectives=2, front_size=12, generations=60
    )
    ends = fronts.to_frame().groupby("problem")["x[0]"].max()
    np.testing.assert_allclose(ends, [1, 3], rtol=0.2)
    assert fronts[1].pick().x == pytest.approx(1.5, abs=0.4)

    def noisy(x, key, centre):
        return bowl(x, centre) + 0.01 * jax.random.normal(key)

    result = minimize(noisy, BOX, DE, args=(Each(CENTRES),), noisy=True, max_evals=3000)
    np.testing.assert_allclose(result.x, CENTRES, atol=0.3)


def test_a_stopped_search_resumes_and_knows_every_row(tmp_path):
    def interrupt(so_far):
        assert so_far.axes == ("problem", "run")
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        searched(runs=2, checkpoint=tmp_path, callback=interrupt, callback_every=40)
    assert (caught.value.result.nit == 40).all()
    np.testing.assert_array_equal(searched(runs=2, checkpoint=tmp_path).x, searched(runs=2).x)
    with pytest.raises(ValueError, match="Each was changed"):
        searched(np.vstack([CENTRES[:4], CENTRES[:1]]), runs=2, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Each(3.0), "leave out Each"),
        (lambda: Each([[1], [1, 2]]), "Pad shorter"),
        (lambda: searched(x0=Each(CENTRES[:2])), "5 rows in args and 2 rows in x0"),
        (lambda: searched(CENTRES[:0]), "0 rows"),
        (lambda: searched(runs=10**7), "rows times runs"),
        (lambda: searched(np.ma.masked_less(CENTRES, 0)), "masked"),
        (lambda: minimize(bowl, [(Each([0, 1]), None)], x0=[2.0]), "finite limits"),
        (lambda: minimize(bowl, [(Each([3, 4]), 2)]), "swap them"),
        (lambda: minimize(jaxgde.HostObjective(bowl), BOX, args=Each(CENTRES)), "once for each"),
        (
            lambda: jaxgde.Study(
                [DE], [jaxgde.Problem("p", bowl, BOX, args=(Each(CENTRES),))]
            ).run(),
            "one problem",
        ),
    ],
)
def test_what_cannot_be_is_refused_with_a_remedy(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
