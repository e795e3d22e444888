"""Whatever a function reads when `minimize` is called is what is optimised."""

import dataclasses
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import lax

import jaxgde
from helpers import BOX, bowl
from jaxgde.runtime import programs

pytestmark = [pytest.mark.as_user(only=True), pytest.mark.broad]
DE = jaxgde.DE(pop_size=24)
GOAL = 1.0


def minimum(fun, front=jaxgde.minimize, **options):
    return float(front(fun, BOX, DE, generations=120, **options).x[0])


@dataclasses.dataclass
class Settings:
    goal: float

    def loss(self, x):
        return bowl(x, self.goal)


def from_global(x):
    return bowl(x, GOAL)


def loop_body(_, total):
    return total + GOAL / 2


jitted = jax.jit(lambda x: bowl(x, GOAL))


@pytest.mark.parametrize("front", [jaxgde.minimize, jaxgde.solve])
def test_a_changed_value_gives_a_changed_answer_wherever_it_is_kept(front, monkeypatch):
    settings, frame, array = Settings(1.0), pd.DataFrame({"goal": [1.0]}), np.ones(3)
    cases = {
        "dataclass": (lambda x, given: bowl(x, given.goal), (settings,)),
        "frame": (lambda x, given: bowl(x, given["goal"].iloc[0]), (frame,)),
        "method": (settings.loss, ()),
        "global": (from_global, ()),
        "jitted": (jitted, ()),
        "loop": (lambda x: bowl(x, lax.fori_loop(0, 2, loop_body, 0.0)), ()),
        "array": (lambda x: bowl(x, array), ()),
        "array in a jitted helper": (jax.jit(lambda x: bowl(x, array)), ()),
        "array that the user's jit holds": (lambda x: bowl(x, jnp.asarray(array) + 0 * array), ()),
        "array in args": (bowl, (array,)),
    }
    holder = jax.jit(lambda x: x - array)
    holder(jnp.zeros(3))
    for goal in (1.0, 3.0):
        settings.goal = frame["goal"] = array[:] = goal
        monkeypatch.setitem(globals(), "GOAL", goal)
        found = {name: minimum(fun, front, args=args) for name, (fun, args) in cases.items()}
        assert found == pytest.approx(dict.fromkeys(cases, goal), abs=1e-3)


def test_a_lowered_limit_holds():
    limits = {"most": 0.5}
    for most in (0.5, -1.5):
        limits["most"] = most
        found = minimum(bowl, constraints=lambda x: x[0] - limits["most"])
        assert most - 0.01 < found <= most


def test_random_edits_between_calls_are_all_seen(compilations):
    world = types.SimpleNamespace(scale=1.5, weights=np.ones(3), table={"at": 0.5}, count=2)
    world.helper, world.held, offsets = lambda v: v * v, jnp.zeros(3), [np.zeros((2, 3))]

    def row(total, offset):
        return total + jnp.sum(offset) * world.scale, None

    def fun(x):
        total = lax.scan(row, jnp.sum(world.helper(x - world.held) * world.weights), offsets[0])[0]
        step = lax.cond(x[0] > world.table["at"], lambda: world.scale * x[1], lambda: 0.3 * x[2])
        return total + step + world.count * jax.nn.softplus(x[0])

    def by_numpy(x):
        total = np.sum(world.helper(x - np.asarray(world.held)) * world.weights)
        step = world.scale * x[1] if x[0] > world.table["at"] else 0.3 * x[2]
        return total + offsets[0].sum() * world.scale + step + world.count * np.logaddexp(0, x[0])

    generator, helpers = np.random.default_rng(0), [lambda v: v * v, abs]
    edits = [
        lambda value: setattr(world, "scale", value),
        lambda value: setattr(world, "count", int(9 * value)),
        lambda value: setattr(world, "held", jnp.asarray(generator.normal(size=3))),
        lambda value: setattr(world, "helper", helpers[int(value > 1)]),
        lambda value: world.weights.__setitem__(generator.integers(3), value),
        lambda value: offsets[0].__imul__(value).__iadd__(value),
        lambda value: world.table.update(at=value),
    ]
    for world.helper in helpers:
        jaxgde.minimize(fun, BOX, DE, runs=2, generations=2)
    jnp.asarray(generator.normal(size=3))
    compilations.clear()
    for _ in range(40):
        for k in generator.choice(len(edits), 2):
            edits[k](float(generator.uniform(0.2, 1.8)))
        result = jaxgde.minimize(fun, BOX, DE, runs=2, generations=2)
        np.testing.assert_allclose(result.fun, list(map(by_numpy, result.x)), rtol=1e-4, atol=1e-4)
    assert not compilations


def test_two_hundred_closures_share_one_program(compilations):
    def search(centre):
        return jaxgde.minimize(lambda x: jnp.sum((x - centre) ** 2), BOX, DE, generations=120).x

    search(0.25)
    compilations.clear()
    centres = np.linspace(-4, 4, 200).tolist()
    np.testing.assert_allclose([search(centre)[0] for centre in centres], centres, atol=1e-3)
    assert not compilations


def test_callbacks_are_told_apart():
    def calling(centre):
        def host(x):
            return np.sum((np.asarray(x) - centre) ** 2, dtype=x.dtype)

        return lambda x: jax.pure_callback(host, x[0], x, vmap_method="sequential")

    for centre in (1.0, -2.0):
        result = jaxgde.minimize(calling(centre), BOX, DE, generations=2, dtype="float32")
        assert result.fun == pytest.approx(np.sum((result.x - centre) ** 2), rel=1e-5)


def test_an_edit_to_ones_own_algorithm_is_seen():
    knobs = {"scale": 0.5}

    class Own(jaxgde.DE):
        def propose(self, state, rng):
            return self.make_trials(state, rng, knobs["scale"], self.CR), None

    for knobs["scale"] in (0.5, 0.75):
        own, same = (
            jaxgde.minimize(bowl, BOX, each, generations=3).x
            for each in (Own(pop_size=24), Fixed(pop_size=24, F=knobs["scale"]))
        )
        np.testing.assert_allclose(own, same, atol=1e-5)


class Fixed(jaxgde.DE):
    def propose(self, state, rng):
        return self.make_trials(state, rng, self.F, self.CR), None


def test_the_cache_of_programs_is_bounded(monkeypatch):
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 2)

    def build(size):
        return programs.program(jnp.add, False, 1.0, np.ones(size), effort="plain")

    first, second = build(1), build(2)
    assert build(1) is first and build(3) and build(1) is first and build(2) is not second


def test_a_long_function_is_checked_against_its_present_numbers(compilations):
    world = types.SimpleNamespace(step=0.5, inner=np.ones(3), outer=np.ones(3))

    def fun(x):  # a `while` is never called operation by operation
        add = jax.jit(lambda total: total + world.step + jnp.sum(x**2 * world.inner))
        return lax.while_loop(lambda total: total < 3, add, x @ (x * world.outer))

    for name, value in [
        ("step", 0.5),
        ("step", 0.7),
        ("inner", np.arange(3.0)),
        ("outer", 2 * np.ones(3)),
    ]:
        setattr(world, name, value)
        compilations.clear()
        assert jaxgde.minimize(fun, BOX, DE, generations=1).success
    assert not compilations


def test_tracing_errors_name_the_cause_and_the_remedy():
    series = pd.Series([1.0, 2.0, 3.0])
    for fun, args, message in [
        (lambda x: (bowl(x), {"x": x}), (), r"\(loss, aux\).*has_aux=True"),
        (lambda x, data: jnp.sum((x - data) ** 2), (series,), "to_numpy"),
        (lambda x: jnp.dot(x, series), (), "to_numpy"),
        (lambda x: 1.0 if x[0] > 0 else 0.0, (), r"branches.*jax\.numpy\.where"),
        (lambda x: x.__setitem__(0, 1), (), r"x\.at"),
        (jaxgde.HostObjective(lambda x: (1.0, {})), (), r"\(loss, aux\)"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            jaxgde.minimize(fun, BOX, DE, args=args, generations=1)
    with pytest.raises(TypeError, match=r"closes over.*jaxgde\.solve"):
        jax.jit(lambda centre: minimum(lambda x: bowl(x, centre)))(1.0)


def test_repeated_starting_rows_are_spread():
    result = jaxgde.minimize(lambda x: jnp.sum(x**2), BOX, DE, x0=np.ones((24, 3)), generations=120)
    assert result.history[0] <= 3 and result.fun < 1e-6


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jaxgde.operators.repair("clpi", None, None, None), "Did you mean 'clip'"),
        (lambda: jaxgde.operators.cross("bim", None, None, None, 0.5), "Did you mean 'bin'"),
        (lambda: jaxgde.operators.mutate("rand1", None, None, 0.5), "Did you mean 'rand/1'"),
        (lambda: jaxgde.operators.grouped_mutation("best", *[None] * 4), "Did you mean 'best/1'"),
        (lambda: jaxgde.CRS(epsilon=1e-3), 'epsilon=0.001 would not be used with stop="never"'),
        (lambda: jaxgde.Auto(share=0.5).init(0, [(0, 1)] * 201), "share=0.5 would not be used"),
    ],
)
def test_a_setting_that_would_be_ignored_is_an_error(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_settings_that_can_be_used_are():
    space = jaxgde.core.space.make_space([(0, 1)] * 201, np.dtype("f4"))
    inner = jaxgde.Auto(F=0.75, repair="clip").configured(space, 1, None, None).algorithm
    assert (inner.F, inner.repair) == (0.75, "clip")

    class Greedy(jaxgde.DE):
        F, mutation = 0.9, "best/1"

    assert (Greedy().F, Greedy().min_size(3)) == (0.9, 3) and "best/1" not in jax.tree.leaves(
        Greedy()
    )
