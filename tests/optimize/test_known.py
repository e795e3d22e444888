"""Points that come with their values, and starting points in every form."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import NonlinearConstraint

import jaxgde
from helpers import BOX, bowl
from jaxgde import GDE, Choice, HostObjective, Integer, Real, Status, minimize

POINTS = np.random.default_rng(0).uniform(-5, 5, (50, 3))
VALUES = ((POINTS - 1) ** 2).sum(axis=1)
BEST = POINTS[np.argsort(VALUES)]
SPACE = {
    "rate": Real(1e-3, 1, log=True),
    "depth": Integer(1, 9),
    "kind": Choice(["a", None, (1, 2)]),
}
RECORDS = [
    {"rate": 0.1, "depth": 3, "kind": "a"},
    {"rate": 1e-3, "depth": 9, "kind": None},
    {"rate": 1.0, "depth": 1, "kind": (1, 2)},
]


def logged(fun=lambda x: np.sum((x - 1) ** 2)):
    calls = []
    return HostObjective(lambda x: (calls.append(x), fun(x))[1]), calls


def first_members(known, bounds=SPACE, **options):
    """The best point that a new run holds, once it has been told that all others are bad."""
    algorithm = jaxgde.DE(pop_size=4)
    state = algorithm.init(0, bounds, known=known, **options)
    state = algorithm.tell(state, np.full(int(state.trial_count), 99.0))
    return state.best_x, np.sort(state.fitness).tolist()


@pytest.mark.parametrize(
    ("algorithm", "count"),
    [("auto", 1), (GDE(pop_size=12), 5), (GDE(pop_size=12), 50), (jaxgde.CRS(pop_size=12), 5)],
)
def test_they_cost_nothing_and_are_not_evaluated_again(algorithm, count):
    host, calls = logged()
    known = POINTS[:count], VALUES[:count]
    result = minimize(host, BOX, algorithm, known=known, max_evals=60, runs=2)
    assert (
        len(calls) == result.nfev.sum() and (result.nfev > 48).all() and (result.nfev <= 60).all()
    )
    assert not (np.array(calls)[:, None] == POINTS).all(axis=-1).any()
    assert (result.history <= VALUES[:count].min()).all()
    np.testing.assert_array_equal(result.history[:, -1], result.fun)


@pytest.mark.broad
@pytest.mark.as_user
def test_the_best_of_them_are_the_first_members_and_can_be_the_result():
    for search in (minimize, jaxgde.solve):
        options = {"known": (POINTS, -VALUES), "generations": 0, "maximize": True}
        result = search(lambda x: -bowl(x), BOX, GDE(pop_size=12), **options)
        assert result.nfev == 0 and result.success
        np.testing.assert_allclose(result.population, BEST[:12], 1e-6)
        np.testing.assert_allclose(result.fun, -VALUES.min(), 1e-6)


def test_more_of_them_help():
    def valley(x):
        return (x - 1) ** 2 @ np.arange(1, 11) ** 2

    points = np.random.default_rng(0).uniform(-5, 5, (50, 10))
    points = points[np.argsort(valley(points))]

    def median(count):
        options = {"known": (points[:count], valley(points[:count])), "max_evals": 20, "runs": 9}
        return np.median(minimize(valley, [(-5, 5)] * 10, "auto", **options).fun)

    assert median(50) < median(10) / 10


@pytest.mark.parametrize("known", [None, (POINTS[:5], VALUES[:5])])
@pytest.mark.parametrize("algorithm", [GDE(pop_size=12), jaxgde.LSHADE(pop_size=12)])
def test_of_more_starts_than_members_the_best_stay(algorithm, known):
    host, calls = logged()
    seen = []

    def watch(result):
        seen.append(result)
        return result.nfev >= 50 - 5 * bool(known)

    minimize(host, BOX, algorithm, x0=POINTS, known=known, max_evals=6000, callback=watch)
    np.testing.assert_array_equal(calls, POINTS[5 * bool(known) :])
    np.testing.assert_array_equal(seen[-1].population, BEST[:12])
    with pytest.raises(ValueError, match=r"max_evals=40 .* at least (45|50)"):
        minimize(host, BOX, algorithm, x0=POINTS, known=known, max_evals=40)


def test_ask_and_tell_skip_them():
    algorithm = GDE(pop_size=12)
    state = algorithm.init(0, BOX, known=(POINTS, VALUES))
    np.testing.assert_array_equal(state.best_x, BEST[0])
    assert state.nfev == 0 and len(algorithm.ask(state)) == 12
    state = algorithm.init(0, BOX, known=(POINTS[:9], VALUES[:9]), x0=np.ones(3))
    points = np.asarray(algorithm.ask(state))
    assert len(points) == 3 and (points[0] == 1).all()
    state = algorithm.tell(state, [0.0, 70, 80])
    assert state.nfev == 3 and sorted(state.fitness) == sorted([0, 70, 80, *VALUES[:9]])


FRAME = pd.DataFrame(RECORDS)
FORMS = {
    "records": (RECORDS, [3, 1, 2]),
    "records with values": [each | {"fun": f} for each, f in zip(RECORDS, [3, 1, 2], strict=True)],
    "a frame": (FRAME, pd.Series([3, 1, 2])),
    "a frame with values": FRAME.assign(note="old", fun=[3, 1, 2]),
    "a named column": (FRAME.assign(cost=[3, 1, 2]), "cost"),
    "columns": ({name: [each[name] for each in RECORDS] for name in SPACE}, (3, 1, 2)),
    "a file": pd.read_csv(io.StringIO(FRAME.assign(fun=[3, 1, 2]).to_csv())),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_read_alike(form):
    best, values = first_members(FORMS[form])
    assert best == {"rate": pytest.approx(1e-3), "depth": 9, "kind": None}
    assert values == [1, 2, 3, 99]


@pytest.mark.parametrize("x0", [RECORDS, FRAME], ids=["records", "frame"])
def test_starts_may_be_records_or_a_frame(x0):
    algorithm = jaxgde.DE(pop_size=4)
    asked = algorithm.ask(algorithm.init(0, SPACE, x0=x0), options=True)
    assert list(asked["kind"][:3]) == ["a", None, (1, 2)] and list(asked["depth"][:3]) == [3, 9, 1]
    np.testing.assert_allclose(asked["rate"][:3], FRAME["rate"])


def test_the_columns_of_a_plain_array_go_by_their_names_or_else_their_order():
    for columns in (["a", "b", "c"], ["x[0]", "x[1]", "x[2]"]):
        frame = pd.DataFrame(POINTS[:3], columns=columns).assign(fun=[2, 1, 3])
        frame = frame.iloc[:, ::-1] if "x[0]" in columns else frame
        np.testing.assert_array_equal(first_members(frame, BOX)[0], POINTS[1])


def test_points_that_cannot_be_used_are_set_aside_with_a_note():
    good = RECORDS[0]
    bad = [{"rate": 2}, {"rate": -1}, {"depth": 2.5}, {"kind": "b"}, {"rate": None}, {}, {}]
    known = [good | each for each in bad] + [{"rate": 0.5, "kind": "a"}], [0] * 5 + [0, 7, 0]
    note = (
        r"Of 8 known points, 1 are used. Set aside: 2 with a missing value \(row 4, 7\); 4 outside "
        r"the space \(row 0, 1, 2, 3\); 1 that a later row repeats \(row 5\)"
    )
    with pytest.warns(UserWarning, match=note):
        assert first_members(known)[1] == [7, 99, 99, 99]
    with pytest.warns(UserWarning, match="0 are used"):
        assert first_members(([good], [np.nan]))[1] == [99] * 4
    assert first_members(([], []))[1] == first_members(FRAME.assign(fun=1)[:0])[1] == [99] * 4


@pytest.mark.parametrize("given", [True, False])
def test_their_constraints_count(given):
    def limit(x):
        return 2 - x[0]

    known = POINTS, VALUES, *[limit(POINTS.T)] * given
    options = {"constraints": HostObjective(limit) if given else limit, "generations": 0}
    result = minimize(bowl, BOX, GDE(pop_size=12), known=known, **options)
    np.testing.assert_array_equal(result.x, BEST[BEST[:, 0] >= 2][0])


def test_they_go_with_an_equality():
    plane = NonlinearConstraint(lambda x: x.sum(), 0, 0)
    options = {"known": (POINTS, VALUES), "constraints": plane, "max_evals": 2000}
    result = minimize(bowl, BOX, GDE(pop_size=12), **options)
    assert result.success and result.fun == pytest.approx(3, abs=0.01)


def test_a_front_begins_with_those_that_no_other_dominates():
    def both(x):
        return jax.numpy.stack([bowl(x), bowl(x, -1.0)])

    values = np.asarray(jax.vmap(both)(POINTS))
    front = (values[:, None] <= values[None]).all(axis=-1).sum(axis=0) == 1
    frame = pd.DataFrame(np.hstack([POINTS, values]), columns=["a", "b", "c", "near", "far"])
    options = {"objectives": ["near", "far"], "known": frame, "generations": 0}
    result = minimize(both, BOX, jaxgde.Auto(pop_size=12), **options).merged()
    np.testing.assert_array_equal(np.sort(result.x, axis=0), np.sort(POINTS[front], axis=0))


def test_a_wrong_value_does_not_pass_for_the_functions():
    with pytest.warns(jaxgde.MismatchWarning, match="known values"):
        result = minimize(bowl, BOX, GDE(pop_size=12), known=(POINTS, VALUES - 50), generations=0)
    assert result.status == Status.MISMATCH and result.fun == pytest.approx(VALUES.min())


def test_a_checkpoint_knows_them(tmp_path):
    options = {"generations": 3, "checkpoint": tmp_path}
    minimize(bowl, BOX, GDE(pop_size=12), known=(POINTS, VALUES), **options)
    with pytest.raises(ValueError, match="known was"):
        minimize(bowl, BOX, GDE(pop_size=12), known=(POINTS[1:], VALUES[1:]), **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"known": POINTS}, r"Give \(points, values\)"),
        ({"known": (POINTS, VALUES[1:])}, r"50 points, and values of shape \(49,\)"),
        ({"known": (POINTS, POINTS)}, "3 values for each point: give 1"),
        (
            {"known": (POINTS[:, :2], VALUES)},
            r"shape \(50, 2\) for x, where the bounds have \(3,\)",
        ),
        ({"known": (POINTS, ["low"] * 50)}, "one column 'low'"),
        ({"known": (POINTS, VALUES + 1j)}, "must be real numbers"),
        ({"known": pd.DataFrame(POINTS)}, r"one column 'fun' of values.*known=\(table"),
        ({"known": (FRAME[["rate"]], [1, 2, 3]), "bounds": SPACE}, "each of 'depth', 'kind'"),
        ({"known": (POINTS, VALUES), "bounds": SPACE}, "does not name the variables"),
        ({"known": (POINTS, VALUES, VALUES)}, "1 constraints, and the search has 0"),
        ({"known": (POINTS, VALUES), "constraints": HostObjective(sum)}, "'constraint1'"),
        ({"known": (POINTS, VALUES), "algorithm": "adam"}, "no gradients"),
        ({"known": (POINTS, VALUES), "args": jaxgde.Each(np.ones(2))}, "for one problem"),
        ({"known": (POINTS, VALUES), "fun": lambda x, key: x[0], "noisy": True}, "with noise"),
        ({"x0": FRAME, "bounds": None}, "Give bounds too"),
        ({"x0": pd.DataFrame(np.ones((500, 2)))}, r"^x0 needs exactly one column.{,99}$"),
    ],
)
def test_bad_input_names_the_remedy(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(**{"fun": bowl, "bounds": BOX} | options)
