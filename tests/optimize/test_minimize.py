import re
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgde
from device import after_each_call
from helpers import BOX, FIXTURES, bowl, finish, python
from jaxgde import Status, minimize, solve

pytestmark = [pytest.mark.as_user, pytest.mark.broad]
ROUNDING = 1e-9 if jax.config.jax_enable_x64 else 1e-3


def test_run_k_depends_only_on_the_seed_and_k():
    one, three, many = (
        minimize(bowl, BOX, runs=runs, generations=20, seed=5) for runs in (None, 3, 7)
    )
    assert one.x.shape == (3,) and many.x.shape == (7, 3) and many.history.shape == (7, 21)
    np.testing.assert_allclose(many.x[:3], three.x, atol=ROUNDING)
    np.testing.assert_allclose(many.x[0], one.x, atol=ROUNDING)
    np.testing.assert_array_equal(
        minimize(bowl, BOX, generations=20, seed=jax.random.key(5)).x, one.x
    )
    assert len(set(many.fun)) == 7 and many.best().fun == many.fun.min()


def test_new_numbers_and_new_data_compile_nothing(compilations):
    minimize(bowl, BOX, jaxgde.GDE(), runs=2, generations=5, args=(np.zeros(3),))
    compilations.clear()
    moved = minimize(
        bowl,
        [(-9, 9)] * 3,
        jaxgde.GDE(F=1, CR=0.5),
        runs=2,
        generations=90,
        seed=1,
        args=(np.arange(3.0),),
    )
    assert not compilations
    np.testing.assert_allclose(moved.x, [[0, 1, 2]] * 2, atol=1e-4)


def test_each_run_stops_by_itself_and_counts_no_more():
    result = minimize(
        bowl, BOX, jaxgde.DE(pop_size=10, F=0.8), runs=8, generations=500, target=1e-3
    )
    assert (
        (result.status == Status.TARGET).all() and result.success.all() and len(set(result.nit)) > 1
    )
    np.testing.assert_array_equal(result.nfev, 10 * (result.nit + 1))
    np.testing.assert_array_equal((result.history <= 1e-3).argmax(axis=1), result.nit)
    assert not minimize(
        bowl, BOX, jaxgde.DE(pop_size=10), runs=8, generations=2, target=-1
    ).success.any()
    agreed = minimize(bowl, BOX, tol=1e-6)
    assert agreed.status == Status.CONVERGED and "tolerance" in agreed.message and agreed.fun < 1e-6


def test_maximize_keeps_the_users_sign():
    result = minimize(lambda x: 5 - bowl(x), BOX, maximize=True, target=4.999)
    assert 4.999 <= result.fun <= 5 and result.status == Status.TARGET
    assert (np.diff(result.history) >= 0).all() and result.history[-1] == result.fun


def test_a_million_generations_keep_a_short_history_on_the_smallest_program():
    smallest = jaxgde.DE(pop_size=3, mutation="best/1")
    result = minimize(bowl, [(-5, 5)], smallest, generations=1_000_000, dtype="float32")
    assert (
        result.nit == 1_000_000
        and len(result.history) <= 512
        and result.history_nfev[-1] == result.nfev
    )


def test_fixed_variables_and_starting_points():
    assert minimize(bowl, [(2, 2)] * 3, generations=3).x.tolist() == [2, 2, 2]
    assert minimize(bowl, BOX, x0=[1, 1, 1], generations=0).fun == 0
    whole = minimize(bowl, BOX, x0=np.arange(15).reshape(5, 3) / 5, generations=0)
    assert whole.nfev == 5 and whole.x == pytest.approx([0.6, 0.8, 1.0])


def test_pytree_and_integer_variables_come_back_in_shape():
    box = jaxgde.Box(
        {"w": -5 * np.ones((2, 2)), "n": 0, "act": jnp.abs},
        {"w": 5 * np.ones((2, 2)), "n": 9, "act": jnp.abs},
        {"w": False, "n": True, "act": None},
    )
    result = minimize(lambda p: bowl(p["w"]) + p["act"](p["n"] - 3.4), box, runs=2, generations=150)
    assert result.x["n"].tolist() == [3, 3] and result.best().x["w"].shape == (2, 2)
    np.testing.assert_allclose(result.x["w"], np.ones((2, 2, 2)), atol=2e-3)


def test_solve_under_vmap_fits_many_data_sets_and_equals_minimize():
    centres = jnp.array([[0.0, 1, 2], [3, -1, 0]])

    @jax.jit
    @jax.vmap
    def fit(centre, F):
        return solve(bowl, BOX, jaxgde.GDE(F=F), args=(centre,), generations=40)

    result = fit(centres, jnp.array([0.5, 0.7]))
    np.testing.assert_allclose(result.x, centres, atol=0.01)
    np.testing.assert_allclose(
        result.x[0], minimize(bowl, BOX, args=(centres[0],), generations=40).x, atol=ROUNDING
    )
    with pytest.raises(TypeError, match=r"jaxgde\.solve"):
        jax.jit(lambda seed: minimize(bowl, BOX, seed=seed))(0)


def test_objectives_that_fail_say_why():
    def broken(x):
        raise KeyError("mine")

    for fun in (broken, jaxgde.HostObjective(broken)):
        with pytest.raises(KeyError, match="mine") as caught:
            minimize(fun, BOX, runs=3)
        assert any(entry.name == "broken" for entry in caught.traceback)
    with pytest.raises(TypeError, match="HostObjective"):
        minimize(lambda x: np.sin(x).sum(), BOX)
    for fun in (lambda x: x**2, jaxgde.HostObjective(np.square)):
        with pytest.raises(ValueError, match=r"shape \(3,\)"):
            minimize(fun, BOX)


def test_a_callback_sees_every_generation_and_can_stop(capsys):
    seen = []
    result = minimize(
        bowl, BOX, runs=2, progress=True, callback=lambda r: seen.append(r.nit[0]) or r.nit[0] == 4
    )
    assert (
        seen == [1, 2, 3, 4]
        and (result.status == Status.CALLBACK).all()
        and (result.nfev == 500).all()
    )
    assert "%" in capsys.readouterr().err


def test_an_interrupted_search_resumes_exactly(tmp_path):
    def interrupt(result):
        if result.nit[0] == 9:
            raise KeyboardInterrupt

    settings = {"runs": 3, "generations": 30, "checkpoint": tmp_path / "run.npz"}
    with pytest.raises(KeyboardInterrupt):
        minimize(bowl, BOX, callback=interrupt, **settings)
    seen = []
    resumed = minimize(bowl, BOX, callback=lambda r: seen.append(r.nit[0]), **settings)
    assert seen[0] == 10
    np.testing.assert_array_equal(
        resumed.history, minimize(bowl, BOX, runs=3, generations=30).history
    )
    with pytest.raises(ValueError, match="seed was"):
        minimize(bowl, BOX, seed=1, **settings)
    with pytest.raises(ValueError, match="objective was changed"):
        minimize(lambda x: bowl(x, 2), BOX, **settings)
    settings["checkpoint"].write_bytes(settings["checkpoint"].read_bytes()[:900])
    with pytest.raises(ValueError, match="damaged"):
        minimize(bowl, BOX, **settings)


def test_a_version_1_checkpoint_resumes(tmp_path):
    copy = tmp_path / "run.npz"
    copy.write_bytes((FIXTURES / "checkpoint-v1.npz").read_bytes())
    seen, settings = (
        [],
        {"algorithm": jaxgde.GDE(pop_size=8), "generations": 12, "dtype": "float64"},
    )
    resumed = minimize(
        bowl, BOX, checkpoint=copy, callback=lambda r: seen.append(r.nit), **settings
    )
    assert seen[0] == 6
    # F and CR are drawn in float32, whose last digit differs between versions of JAX.
    np.testing.assert_allclose(resumed.history, minimize(bowl, BOX, **settings).history, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_auto_resumes(tmp_path, version):
    copy = shutil.copy(FIXTURES / f"checkpoint-auto-v{version}.npz", tmp_path / "run.npz")
    with np.load(copy) as stored:
        assert stored["version"] == version
        history, steps = stored[".history"][:, :10, 0], stored[".state.step"]
    seen, problem = [], jaxgde.problems.get("rastrigin", 3, shift=1, rotate=1)
    settings = {"algorithm": "auto", "runs": 2, "max_evals": 6000, "checkpoint": copy}
    settings["dtype"] = "float64"
    resumed = minimize(problem, callback=lambda r: seen.append(r.nit), **settings)
    assert (seen[0] == steps).all() and (resumed.nfev > 5900).all()
    np.testing.assert_array_equal(resumed.history[:, :10], history)


def test_the_loop_donates_its_buffers_and_moves_no_data():
    calls = []
    with after_each_call(lambda *call: calls.append(call)):
        result = minimize(bowl, BOX, generations=200, dtype="float32")

    def members(arrays):
        return [each for each in arrays if np.ndim(each) == 2 and each.shape[0] == 100]

    # The last program that takes the members makes the result.
    steps = [call for call in calls if members(call[1]) and members(call[2])][:-1]
    assert steps and result.nit == 200
    for program, inputs, _ in steps:
        assert not re.search("callback|infeed|outfeed| send| recv", program.as_text())
        assert all(isinstance(each, jax.Array) for each in inputs if np.ndim(each))
        assert all(each.is_deleted() for each in members(inputs))


def test_the_package_is_light_and_leaves_jaxs_mode_alone():
    program = """
import sys, jax, jaxgde, numpy as np
fun = jaxgde.problems.get("sphere", 2)
assert jaxgde.minimize(fun, runs=2, generations=2, dtype="float64").x.dtype == np.float64
assert jaxgde.minimize(fun, runs=2, generations=2).x.dtype == np.float32
assert not jax.config.jax_enable_x64
assert not {"pandas", "scipy", "optax", "matplotlib", "sklearn"} & set(sys.modules)
"""
    finish(python("-c", program))


@pytest.mark.as_user(only=True)
def test_a_polish_that_ends_beside_a_bound_at_zero_reports_the_point_that_it_evaluated():
    result = jaxgde.minimize(bowl, [(0, 9)], args=0.0, polish=True, max_evals=1500, runs=2)
    np.testing.assert_allclose(result.fun, result.x[:, 0] ** 2, rtol=1e-6)
    assert result.success.all()
