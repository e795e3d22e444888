import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxgde
from jaxgde import Box, Choice, HostObjective, Integer, Real

SPACE = {
    "rate": Real(1e-9, 1, log=True),
    "layers": Integer(1, 8),
    "width": Integer(4, 4096, log=True),
    "kind": Choice(["relu", "tanh", None]),
    "batch": Choice([64, 8, 512]),
    "shift": (-1, 1),
}
BEST = {"layers": 3, "width": 100, "kind": "tanh", "batch": 8}


def loss(x, xp=jnp):
    wrong = x["kind"] != (1 if xp is jnp else "tanh")
    whole = abs(x["layers"] - 3) + abs(xp.log(x["width"] / 100)) + (x["batch"] != 8) + wrong
    return whole + (xp.log10(x["rate"]) + 7) ** 2 + x["shift"] ** 2


@pytest.mark.as_user
def test_a_traced_objective_gets_numbers_and_the_result_holds_values():
    def checked(x):
        assert [x[name].dtype.kind for name in sorted(x)] == list("iiiffi")
        return loss(x)

    result = jaxgde.minimize(checked, SPACE, "de", runs=2, max_evals=30_000)
    assert {name: result.best().x[name] for name in BEST} == BEST
    np.testing.assert_allclose(result.x["rate"], 1e-7, rtol=1e-2)
    seeds = jax.tree.map(lambda leaf: leaf[0], result.population)
    again = jaxgde.minimize(checked, SPACE, "de", runs=2, generations=0, x0=seeds)
    assert again.fun[0] == pytest.approx(result.fun[0], abs=1e-4)


def test_host_code_gets_values_that_are_spread_as_asked():
    seen = []

    def record(x):
        seen.append(x)
        return loss(x, np)

    result = jaxgde.minimize(HostObjective(record), SPACE, jaxgde.DE(pop_size=900), generations=0)
    assert {type(x["layers"]) for x in seen} == {int} == {type(result.x["width"])}
    assert HostObjective(record)(result.x) == result.fun
    assert stats.kstest([-np.log10(x["rate"]) / 9 for x in seen], "uniform").pvalue > 1e-3
    for name, values in (("kind", ["relu", "tanh", None]), ("layers", range(1, 9))):
        counts = [sum(x[name] == value for x in seen) for value in values]
        assert sum(counts) == len(seen) and stats.chisquare(counts).pvalue > 1e-3


def test_the_middle_option_is_no_likelier_after_a_mutation():
    algorithm = jaxgde.DE(pop_size=3000)
    state = algorithm.init(0, [Choice(list("abcde"))])
    trials = algorithm.ask(algorithm.tell(state, np.zeros(3000)), options=False)[0]
    assert stats.chisquare(np.bincount(trials)).pvalue > 1e-3


@pytest.mark.as_user
def test_a_log_scale_never_leaves_its_limits():
    space = [Real(3e-7, 0.3, log=True), Integer(1, 10**5, log=True)]
    for maximize, ends in ((False, (3e-7, 1)), (True, (0.3, 10**5))):
        x = jaxgde.minimize(lambda x: jnp.log(x[0] * x[1]), space, "de", maximize=maximize).x
        assert 3e-7 <= x[0] <= 0.3 and x == pytest.approx(ends, rel=1e-4)


def test_only_the_weights_of_a_model_vary():
    model = {"net": eqx.nn.MLP(2, "scalar", 3, 1, key=jax.random.key(0)), "picks": jnp.arange(2)}

    def error(model):
        return (model["net"](jnp.ones(2)[model["picks"]]) - 0.7) ** 2

    found = jaxgde.minimize(error, Box.around(model, 0.5), "de", generations=60).x
    assert error(found) < 1e-5 and found["picks"].tolist() == [0, 1]
    assert found["net"].activation is model["net"].activation
    assert 0 < np.abs(found["net"].layers[0].weight - model["net"].layers[0].weight).max() <= 0.5


def test_a_plan_names_variables_and_keeps_other_options_apart(tmp_path):
    (tmp_path / "f.py").write_text("def f(x):\n    return len(x['kind']) + abs(x['n'] - 30)\n")

    def run(options):
        bounds = {"kind": {"choice": options}, "n": {"integer": [1, 99], "log": True}}
        problem = {"function": "f.py:f", "host": True, "bounds": bounds}
        study = jaxgde.Study(["de"], [problem], 1, generations=10, folder=tmp_path)
        return study.run(tmp_path / "out").arrays("de", "f")

    assert run(["long", "ab"])["x"].tolist() == [[1, 30]]
    with pytest.warns(UserWarning, match="variables was changed"):
        assert run(["a", "long"])["fun"] == 1


@pytest.mark.parametrize(
    ("make", "remedy"),
    [
        (lambda: Real(0, 1, log=True), "positive low"),
        (lambda: Integer(-3, 5, log=True), "positive low"),
        (lambda: Integer(0.5, 5), "whole numbers"),
        (lambda: Real(2, 1), "swap"),
        (lambda: Choice([]), "at least one"),
        (lambda: Choice("abc"), "give a list"),
        (lambda: Box.around({"n": 3}, 1.0), "pytree of weights"),
    ],
)
def test_bad_variables_name_the_remedy(make, remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        make()


@pytest.mark.parametrize(
    "given",
    [[False, True], [10, 50, 200], ["relu", "tanh"], [None, 5], (1e-4, 1, "log"), range(3), {1, 2}],
)
def test_a_bare_list_of_options_is_refused(given):
    with pytest.raises(TypeError, match=r"bounds\['b'\].*jaxgde.Choice"):
        jaxgde.DE().init(0, {"a": (0, 1), "b": given})


def test_pairs_constants_and_lists_of_variables_are_still_taken():
    space = {"a": [0, 1], "b": (3, 3, 3), "c": [jaxgde.Real(0, 1)] * 3, "d": [(0, 1), (0, 1)]}
    state = jaxgde.DE().init(0, space)
    assert state.space.dim == 6 and state.best_x["b"] == (3, 3, 3)
    with pytest.raises(TypeError, match="variable of its own"):
        jaxgde.Choice([None, {"depth": jaxgde.Integer(1, 5)}])


def test_ask_gives_plain_python_the_options():
    algorithm = jaxgde.DE(pop_size=20)
    state = algorithm.init(0, {"depth": jaxgde.Choice([None, 5, 10])})
    with pytest.warns(UserWarning, match="options=True"):
        indices = algorithm.ask(state)["depth"]
    options = algorithm.ask(state, options=True)["depth"]
    assert list(options) == [[None, 5, 10][k] for k in indices]
    np.testing.assert_array_equal(algorithm.ask(state, options=False)["depth"], indices)
    assert algorithm.tell(state, [-(each or 0) for each in options]).best_x == {"depth": 10}
