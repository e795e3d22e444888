"""Missing inputs, identifiers, uneven noise and limits."""

import io
import shlex

import jax
import numpy as np
import pandas as pd
import pytest

from helpers import FIXTURES, cli
from jaxgde import data, fuzzy
from jaxgde.data.design import Design
from jaxgde.fuzzy import FLFSRegressor, TSRegressor


def table(rows, seed, noise=lambda x: 0.1):
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.uniform(-1, 1, (rows, 2)), columns=["a", "b"])
    return x, (2 * x["a"].abs() + x["b"] - 1 + noise(x) * rng.normal(size=rows)).rename("y")


def learnt(tmp_path, frame, **options):
    frame.to_csv(tmp_path / "t.csv", index=False)
    return Design.learn(data.read_table(tmp_path / "t.csv", **options), "y")


def test_rows_with_a_missing_input_are_used_and_get_wider_intervals(tmp_path):
    (x, y), (new, truth) = table(600, 0), table(2000, 1)
    model = FLFSRegressor(2).fit(x.assign(a=x["a"].mask(x.index % 5 == 0)), y)
    assert model._sample.total == 600 and "20.0% of the rows lack an input" in model.describe()
    # The mean of a in place of the missing values would lift the model at a = 0.
    assert np.sqrt(np.mean((model.predict(new) - truth) ** 2)) < 0.125
    lacking = new.assign(a=np.nan)
    np.testing.assert_allclose(model.predict(lacking), new["b"], atol=0.2)
    (low, high), whole = model.predict_interval(lacking), model.predict_interval(new)
    assert np.mean((low <= truth) & (truth <= high)) == pytest.approx(0.9, abs=0.04)
    assert (high - low > 2 * (whole[1] - whole[0])).all()
    model.save(tmp_path / "m.json")
    mixed, loaded = pd.concat([lacking[:2], new[:2], lacking[2:3]]), fuzzy.load(tmp_path / "m.json")
    expected = np.r_[low[:2], whole[0][:2], low[2]]
    np.testing.assert_allclose(loaded.predict_interval(mixed)[0], expected)
    with pytest.warns(fuzzy.MissingInputWarning, match="lack b"):
        loaded.predict(new.assign(b=np.nan))
    with pytest.raises(ValueError, match="Input b has next to no values"):
        model.fit(x.assign(b=np.nan), y)


def test_a_missing_input_is_guessed_from_one_that_goes_with_it():
    x, _ = table(400, 0)
    x["b"] = np.exp(x["a"] + x["b"] / 20)
    model = TSRegressor(1).fit(x.assign(a=x["a"].mask(x.index < 80)), x["a"])
    assert np.abs(model.predict(x.assign(a=np.nan)) - x["a"]).mean() < 0.06


def test_the_command_line_predicts_every_row(tmp_path):
    x, y = table(150, 0)
    kind = np.where(x["b"] > 0, "up", "down")
    x.assign(a=x["a"].mask(x.index % 5 == 0), kind=kind, y=y).to_csv(
        tmp_path / "t.csv", index=False
    )
    fit = cli("fit", tmp_path / "t.csv", "--rules", 2, "--out", tmp_path / "m.json")
    assert "An input is missing on lines 2, 7" in fit.stderr and "Dropped" not in fit.stderr
    (tmp_path / "new.csv").write_text("a,b,kind\n0.5,0.5,up\n,0.5,up\n0.5,0.5,odd\n")
    result = cli("predict", tmp_path / "m.json", tmp_path / "new.csv", "--interval")
    frame = pd.read_csv(io.StringIO(result.stdout))
    np.testing.assert_allclose(frame["prediction"], 0.5, atol=0.25)
    widths = frame["upper"] - frame["lower"]
    assert widths[1] > 2 * widths[0] and "On lines 3, 4" in result.stderr


def test_identifiers_are_dropped_with_a_note(tmp_path):
    x, y = table(200, 0)
    numbers = np.random.default_rng(0).permutation(200) + 11_000
    tickets = [f"PC {n}" if n % 4 == 0 else n for n in numbers]
    rare = [f"A/5 {n}" if n == 11_007 else n for n in numbers]
    frame = x.assign(fare_code=tickets, booking=rare, PassengerId=numbers, paid=numbers, y=y)
    design, _, _, notes = learnt(tmp_path, frame)
    assert list(design.inputs) == ["a", "b", "paid"] and str(notes).count("identifier") == 3


def test_the_advice_on_stray_words_works_at_once(tmp_path):
    x, y = table(60, 0)
    x = x.astype(object)
    x.loc[:2, "a"] = ["lost", "don't know", "-?-"]
    x.assign(y=y).to_csv(tmp_path / "t.csv", index=False)
    advice = cli("fit", tmp_path / "t.csv", code=1).stderr.partition("such cells with ")[2]
    words = shlex.split(advice.strip().removesuffix("."))
    assert "Rule 1" in cli("fit", tmp_path / "t.csv", "--rules", 1, "--model", "ts", *words).stdout


def test_blank_cells_stay_missing_beside_an_underscore(tmp_path):
    kinds = ["red", "blue", "", "red", "blue"] * 8 + ["_"]
    _, x, _, _ = learnt(tmp_path, pd.DataFrame({"kind": kinds, "y": np.arange(41) / 2}))
    assert list(x.isna().all(axis=1)) == [kind == "" for kind in kinds]


@pytest.mark.parametrize(
    "model",
    [FLFSRegressor(2), FLFSRegressor(2, "lbfgs", generations=200)],
    ids=["held", "estimated"],
)
def test_intervals_follow_noise_that_grows_with_an_input(model):
    def noise(x):
        return 0.5 + 0.45 * x["b"]

    (x, y), (new, truth) = table(1500, 0, noise), table(10_000, 1, noise)
    low, high = model.fit(x, y).predict_interval(new)
    fifths = ((low <= truth) & (truth <= high)).groupby(pd.qcut(new["b"], 5, labels=False)).mean()
    widths = (high - low)[np.argsort(new["b"])]
    assert fifths.min() > 0.84 and widths[-2000:].mean() > 2 * widths[:2000].mean()
    low, high = model.calibrate(new[:3000], truth[:3000]).predict_interval(new)
    assert np.mean((low <= truth) & (truth <= high)) == pytest.approx(0.9, abs=0.02)


def test_limits_hold_in_the_pytree_and_can_be_set(tmp_path):
    x = np.linspace(0, 1, 50)[:, None]
    y, far = np.column_stack([x, 9 * x, x - 0.5]), np.array([[-2.0], [3.0]])
    model = TSRegressor(1).fit(x, y)
    expected = [[0, 0, -2.5], [1, 27, 2.5]]
    for found in (model.predict(far), jax.jit(model.model_)(far), *model.predict_interval(far)):
        np.testing.assert_allclose(found, expected, atol=0.05)
    model.set_params(limits=(-np.inf, 2)).fit(x, y[:, 0]).save(tmp_path / "m.json")
    np.testing.assert_allclose(fuzzy.load(tmp_path / "m.json").predict(far), [-2, 2], atol=0.01)
    assert "Infinity" not in (tmp_path / "m.json").read_text()
    with pytest.raises(ValueError, match=r"limits=\(1, 0\)"):
        model.set_params(limits=(1, 0)).fit(x, y)


def test_series_that_were_never_negative_stay_so():
    falling = np.arange(120.0, 9, -3)
    done = fuzzy.forecast(falling, 14)
    np.testing.assert_allclose(done.frame["forecast"], np.arange(9.0, -33, -3).clip(0), atol=1e-6)
    assert "never negative" in done.notes[-1]
    assert fuzzy.forecast(falling, 14, limits=None).frame["forecast"].min() == pytest.approx(-30)
    assert fuzzy.forecast(data.load("sunspots")["sunspots"][:120], 22).frame["lower"].min() == 0


def test_stored_models_of_every_version_give_what_they_gave():
    new = fuzzy.load(FIXTURES / "model-missing-v3.json")
    rows = [[0.25, 0.5], [np.nan, 0.5]]
    found = [new.predict(rows), *new.predict_interval(rows)]
    np.testing.assert_allclose(found, new.metadata_["gave"], rtol=1e-9)
    old = fuzzy.load(FIXTURES / "model-many-v2.json")
    assert old.limits is None and "An earlier release wrote this summary" in old.describe()
    assert np.ptp(np.subtract(*old.predict_interval([[0.1], [0.5], [9]]))) < 1e-12
    with pytest.raises(ValueError, match="Fit it again"):
        old.predict([[np.nan]])
