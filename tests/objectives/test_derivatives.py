"""Data that only a derivative's rule reads is read afresh too."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import jaxgde
from helpers import BOX, bowl
from jaxgde.study.running.store import StudyWarning

DE = jaxgde.DE(pop_size=24)


def by_jvp(world):
    fun = jax.custom_jvp(lambda x: bowl(x, world.centre))
    fun.defjvp(lambda at, dx: (bowl(at[0], world.centre), 2 * (at[0] - world.centre) @ dx[0]))
    return fun


def by_vjp(world):
    fun = jax.custom_vjp(lambda x: bowl(x, world.centre))
    fun.defvjp(lambda x: (bowl(x, world.centre), x), lambda x, g: (2 * g * (x - world.centre),))
    return fun


def by_odeint(world):
    def slope(y, time, x):
        return x - world.centre + 0 * y

    return lambda x: jnp.sum(odeint(slope, 0 * x, jnp.arange(2, dtype=x.dtype), x)[-1] ** 2)


FRONTS = {
    "lbfgs": lambda fun: jaxgde.minimize(fun, BOX, "lbfgs", max_evals=90, runs=2),
    "polish": lambda fun: jaxgde.minimize(fun, BOX, DE, generations=1, polish=True, runs=2),
    "solve": lambda fun: jaxgde.solve(fun, BOX, "lbfgs", max_evals=90),
}


@pytest.mark.parametrize("front", FRONTS)
@pytest.mark.parametrize("make", [by_jvp, by_vjp, pytest.param(by_odeint, marks=pytest.mark.slow)])
def test_a_custom_rule_follows_changed_data(make, front):
    world = types.SimpleNamespace()
    fun = make(world)
    for world.centre in (1.0, -2.0):
        result = FRONTS[front](fun)
        assert np.all(result.success)
        np.testing.assert_allclose(result.x, np.full(result.x.shape, world.centre), atol=1e-4)


def test_a_study_gives_each_problem_its_own_answer(tmp_path):
    worlds = {"a": types.SimpleNamespace(centre=1.0), "b": types.SimpleNamespace(centre=-2.0)}
    problems = [jaxgde.Problem(name, by_vjp(world), BOX) for name, world in worlds.items()]
    results = jaxgde.Study(["lbfgs"], problems, 2, max_evals=90).run(tmp_path)
    for name, world in worlds.items():
        np.testing.assert_allclose(results.arrays("lbfgs", name)["x"], world.centre, atol=1e-4)


def test_a_study_sees_a_change_in_the_rule_alone(tmp_path):
    fun, scale = jax.custom_jvp(lambda x: bowl(x)), [2.0]
    fun.defjvp(lambda at, dx: (bowl(at[0]), scale[0] * (at[0] - 1) @ dx[0]))
    study = jaxgde.Study(["lbfgs"], [jaxgde.Problem("p", fun, BOX)], 2, max_evals=90)
    assert [study.run(tmp_path).computed for _ in range(2)] == [2, 0]
    scale[0] = 3.0
    with pytest.warns(StudyWarning, match="derivative"):
        assert study.run(tmp_path).computed == 2


def test_random_edits_reach_gradients_rules_and_polish(compilations):
    world = types.SimpleNamespace(centre=np.ones(3), weights=jnp.ones(3), table={"pull": 0.5})
    ruled, pushed = by_vjp(world), by_jvp(world)

    def fun(x):
        plain = jnp.sum(world.weights * (x - world.table["pull"]) ** 2)
        return plain + ruled(x) + jax.jit(pushed)(x)

    def best():
        weights = np.asarray(world.weights)
        return (weights * world.table["pull"] + 2 * world.centre) / (weights + 2)

    generator = np.random.default_rng(0)
    edits = [
        lambda value: world.centre.__setitem__(generator.integers(3), value),
        lambda value: setattr(world, "centre", generator.normal(size=3)),
        lambda value: setattr(world, "weights", jax.device_put(generator.uniform(1, 2, 3))),
        lambda value: world.table.update(pull=value),
    ]
    for turn in range(9):
        for k in generator.choice(len(edits), 2):
            edits[k](float(generator.uniform(-2, 2)))
        for front in ("lbfgs", "polish"):
            np.testing.assert_allclose(FRONTS[front](fun).x, [best()] * 2, atol=1e-5)
        assert turn == 0 or not compilations
        compilations.clear()


def test_a_rule_that_gives_another_value_is_not_reported_in_silence():
    fun = jax.custom_jvp(lambda x: bowl(x, -2.0))
    fun.defjvp(lambda at, dx: (bowl(at[0], 1.0), 2 * (at[0] - 1.0) @ dx[0]))
    for front in ("lbfgs", "solve"):
        with pytest.warns(jaxgde.MismatchWarning, match="custom derivative"):
            result = FRONTS[front](fun)
        assert not np.any(result.success) and np.all(result.status == jaxgde.Status.MISMATCH)
        np.testing.assert_allclose(result.fun, 27, rtol=1e-6)
