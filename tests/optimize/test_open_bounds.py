"""Searches from a starting point, with no box or half of one."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import contract
import jaxgde
from helpers import BOX, bowl
from jaxgde import HostObjective, Status, minimize

TIMES = np.linspace(0, 10, 200)
SIGNAL = 100 * np.exp(-0.5 * TIMES) + 20 + np.random.default_rng(0).normal(size=200)
START = [50.0, 1.0, 0.0]


def misses(p, xp=jnp):
    return p[0] * xp.exp(-p[1] * TIMES) + p[2] - SIGNAL


def squares(p):
    return jnp.sum(misses(p) ** 2)


def least():
    return 2 * optimize.least_squares(misses, START, args=(np,)).cost


@pytest.mark.parametrize(
    "bounds", [[(-1e6, 1e6)] * 3, pytest.param(None, marks=pytest.mark.slow)], ids=["huge", "none"]
)
def test_a_curve_fit_needs_no_box(bounds):
    result = minimize(squares, bounds, x0=START, runs=2)
    np.testing.assert_allclose(result.fun, least(), rtol=1e-6)
    assert result.success.all() and not result.on_bound.any()


@pytest.mark.slow
def test_cma_es_leaves_x0_in_a_huge_box_and_finds_a_far_optimum_too():
    def rosenbrock(x, shift):
        x = x - shift
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    options = {"x0": np.zeros(4), "runs": 5, "target": 1e-8, "max_evals": 20_000}
    near, far = (
        minimize(rosenbrock, [(-1e6, 1e6)] * 4, "cma-es", args=(s,), **options) for s in (0.0, 4e5)
    )
    assert np.median(near.nfev) < 3000 and far.success.sum() >= 3


@pytest.mark.slow
@pytest.mark.parametrize("name", contract.CASES)
def test_every_algorithm_leaves_its_first_box_and_keeps_to_half_a_bound(name):
    def guarded(x):
        return jnp.where(x[0] < 0, -1e9, (x[0] + 1) ** 2 + (x[1] - 4) ** 2)

    bounds, algorithm = [(0, None), (-np.inf, np.inf)], contract.case(name, contract.SMALL)
    result = minimize(guarded, bounds, algorithm, x0=[1, 0], scale=1, max_evals=4000, runs=3)
    # The best value in the first box is above 6.
    assert result.fun.min() >= 1 and np.median(result.fun) < 4


@pytest.mark.slow
def test_parameters_of_a_millionth_and_a_million_are_found():
    times = np.linspace(0, 3e6, 50)

    def loss(p):
        return jnp.sum((p[0] * jnp.exp(-p[1] * times) / 1e6 - np.exp(-1e-6 * times)) ** 2)

    result = minimize(loss, x0=[1.0, 1.0], runs=5, max_evals=50_000)
    np.testing.assert_allclose(np.median(result.x, axis=0), [1e6, 1e-6], rtol=1e-4)


def test_a_fall_without_limit_is_reported_and_an_idle_variable_is_not():
    def loss(x, slope):
        return (x[0] - 1) ** 2 * (slope == 0) + slope * x[1] - 5

    falling, idle = (minimize(loss, None, "gde", x0=[0, 1], args=(s,), runs=3) for s in (1.0, 0.0))
    assert (falling.status == Status.UNBOUNDED).all() and not falling.success.any()
    assert "without limit" in falling.message[0] and idle.success.all()


def test_the_first_population_has_the_scale():
    algorithm = jaxgde.DE(pop_size=2000)
    state = algorithm.init(0, x0={"a": 5.0, "b": np.zeros(2)}, scale={"a": 0.1, "b": 3})
    points = algorithm.ask(state)
    np.testing.assert_allclose([points["a"].std(), points["b"].std()], [0.1, 3], rtol=0.05)
    assert points["a"][0] == 5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(0, None)]}, "coordinate 0.*x0"),
        ({"bounds": BOX, "scale": 1}, "Give x0 too"),
        ({"x0": [1.0, 2.0], "scale": [1, 0]}, "scale is 0.0 at coordinate 1"),
        ({"x0": [-1.0], "bounds": [(0, None)]}, "x0 is -1.0"),
        ({"x0": [np.nan]}, "x0 is nan"),
    ],
)
def test_a_bad_start_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        minimize(bowl, **options)


@pytest.mark.slow
def test_open_bounds_meet_their_neighbours(tmp_path):
    options = {"algorithm": "de", "x0": [0.0, 0.0], "generations": 150}
    whole = minimize(bowl, args=(3.0,), **options)
    np.testing.assert_allclose(whole.x, 3, atol=1e-4)
    minimize(bowl, args=(3.0,), checkpoint=tmp_path / "c.npz", **options | {"generations": 20})
    assert minimize(bowl, args=(3.0,), checkpoint=tmp_path / "c.npz", **options).fun == whole.fun
    with pytest.raises(ValueError, match="scale"):
        minimize(bowl, args=(3.0,), checkpoint=tmp_path / "c.npz", scale=2, **options)
    traced = jax.jit(lambda x0: jaxgde.solve(bowl, args=(3.0,), **options | {"x0": x0}).x)
    np.testing.assert_allclose(traced(jnp.zeros(2)), 3, atol=1e-4)
    circle = optimize.NonlinearConstraint(lambda x: (x**2).sum(), 50, 50)
    for fun in (jnp.sum, HostObjective(np.sum)):
        result = minimize(fun, constraints=circle, polish=True, **options)
        np.testing.assert_allclose(result.x, -5, atol=0.02)
    plan = [{"function": bowl, "x0": 4.0, "dim": 2, "scale": 1}]
    assert jaxgde.Study(["de"], plan, 2, generations=150).run().frame["fun"].max() < 1e-8
    space = {"rate": jaxgde.Real(1e-9, None, log=True), "count": jaxgde.Integer(0, None)}
    result = minimize(
        lambda p: jnp.log(p["rate"] / 1e4) ** 2 + abs(p["count"] - 40),
        space,
        "cma-es",
        x0={"rate": 1.0, "count": 3},
    )
    assert result.x == pytest.approx({"rate": 1e4, "count": 40}, rel=1e-3)


def test_the_result_says_which_variables_lie_on_a_bound():
    space = {"a": (2, 3), "b": (0, 3), "n": jaxgde.Integer(-4, 0), "fixed": (1, 1)}
    result = minimize(lambda p: sum((each - 1) ** 2 for each in p.values()), space, "de")
    assert result.on_bound == {"a": True, "b": False, "n": True, "fixed": False}
    assert "2 on a bound" in repr(result)


def tangled(x):
    points = x.reshape(-1, 2)
    return jnp.sum((jnp.linalg.norm(points[:, None] - points[None], axis=-1) - 1) ** 2)


@pytest.mark.parametrize(
    "options", [{"algorithm": "lbfgs"}, {"algorithm": "adam"}, {"algorithm": "de", "polish": True}]
)
def test_a_gradient_that_is_never_finite_is_named(options):
    result = minimize(tangled, [(-1, 1)] * 4, max_evals=300, **options)
    assert (
        result.status == Status.NO_GRADIENT and not result.success and "gradient" in result.message
    )


@pytest.mark.slow
def test_a_kink_at_the_minimum_is_no_fault_of_the_gradient():
    result = minimize(jnp.linalg.norm, BOX, "de", x0=np.zeros(3), max_evals=300, polish=True)
    assert result.success and result.fun == 0


def test_settings_of_lbfgs_are_not_ignored():
    jaxgde.Gradient(optax.lbfgs(memory_size=3))
    for optimizer in (
        optax.lbfgs(0.1),
        optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(5)),
        optax.lbfgs(scale_init_precond=False),
        optax.chain(optax.lbfgs(), optax.clip(1)),
    ):
        with pytest.raises(ValueError, match="memory_size"):
            jaxgde.Gradient(optimizer)


def test_matrix_products_have_full_precision_unless_the_user_says_otherwise():
    def products(**options):
        def search(matrix):
            return jaxgde.solve(lambda x: jnp.sum(matrix @ x), BOX, "de", generations=1).fun

        lines = jax.jit(search).lower(jnp.eye(3)).as_text().splitlines()
        return {"HIGHEST" in line for line in lines if "dot_general" in line}

    assert products() == {True}
    with jax.default_matmul_precision("bfloat16"):
        assert products() == {False}


@pytest.mark.slow
def test_a_narrow_dip_at_a_julian_date_is_found_without_a_scale():
    times, true = 2459000.5 + np.linspace(0, 0.4, 60), np.array([0.02, 2459000.68, 0.03])

    def dip(p):
        return p[0] * jnp.exp(-0.5 * ((times - p[1]) / p[2]) ** 2)

    def misfit(p):
        return jnp.sum((dip(p) - dip(true)) ** 2)

    result = jaxgde.minimize(misfit, x0=[0.01, 2459000.7, 0.05], runs=8)
    assert np.sum(np.abs(np.abs(result.x) - true).max(axis=1) < 1e-5) >= 6
