import json
import re

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from helpers import FIXTURES
from jaxgde import fuzzy
from jaxgde.fuzzy import FLFSRegressor, TSRegressor

GENERATOR = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {"mass $": GENERATOR.uniform(1e3, 9e3, 240), "gap": GENERATOR.uniform(0, 1e-3, 240)}
)
TARGET = (50 * abs(TABLE["mass $"] / 4e3 - 1) + 2e4 * TABLE["gap"]).rename("force")


@pytest.fixture(scope="module", params=[FLFSRegressor, TSRegressor])
def fitted(request):
    return request.param().fit(TABLE, TARGET)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("kind", [FLFSRegressor, TSRegressor])
def test_check_estimator(kind):
    statuses = [each["status"] for each in check_estimator(kind(generations=2))]
    assert set(statuses) <= {"passed", "skipped"} and statuses.count("passed") > 40


@pytest.mark.slow
def test_units_are_the_users_and_the_model_is_a_pytree(fitted):
    assert fitted.score(TABLE, TARGET) > 0.99 and fitted.n_rules_ > 1
    np.testing.assert_allclose(
        jax.jit(jax.vmap(fitted.model_))(TABLE.to_numpy()), fitted.predict(TABLE)
    )
    np.testing.assert_allclose(
        jax.jit(jax.grad(fitted.model_))(np.array([7e3, 5e-4])), [50 / 4e3, 2e4], rtol=0.3
    )


@pytest.mark.slow
def test_predictions_do_not_explode_outside_the_training_range(fitted):
    far = TABLE * GENERATOR.uniform(-30, 30, TABLE.shape)
    reach = (abs(far - TABLE.mean()) / np.ptp(TABLE, axis=0)).sum(axis=1)
    assert (abs(fitted.predict(far) - TARGET.mean()) <= (2 + reach) * np.ptp(TARGET)).all()


def test_the_printed_rules_are_the_model(fitted):
    text, row = fitted.describe(exact=True), TABLE.iloc[0].to_numpy()
    assert "mass $ is" in text and "THEN force = " in text
    names = {"m": row[0], "gap": row[1], "sin": np.sin, "cos": np.cos, "pi": np.pi}
    text = re.sub(r"\n {9}", " ", text.replace("mass $", "m").replace("'", "_"))
    for name, formula in re.findall(r"(\w+_) = (.*)", text):
        names[name] = eval(formula, names)
    local = [
        eval(re.sub(r"(\d) ([a-z])", r"\1*\2", formula), names)
        for formula in re.findall("force = (.*)", text)
    ]
    assert fitted.model_.strengths(row)[0] @ np.array(local) == pytest.approx(
        float(fitted.model_(row)), rel=1e-3
    )


def test_plots_draw(fitted, tmp_path):
    model = fitted.model_
    premised = {j for rule in range(model.n_rules) for j, *_ in model.conditions(rule)}
    for figure, panels in (
        (fitted.plot_memberships(), len(premised)),
        (fitted.plot_fit(TABLE, TARGET), 2),
        (fitted.plot_effects(), 2),
    ):
        figure.savefig(tmp_path / "figure.png")
        assert len(figure.axes) == panels > 0 and all(panel.lines for panel in figure.axes)


def test_files_round_trip_and_bad_ones_say_so(fitted, tmp_path):
    path = tmp_path / "model.json"
    fitted.save(path)
    loaded, document = type(fitted).load(path), json.loads(path.read_text())
    np.testing.assert_array_equal(loaded.predict(TABLE), fitted.predict(TABLE))
    assert loaded.describe() == fitted.describe() and loaded.get_params() == fitted.get_params()
    np.testing.assert_array_equal(loaded.predict_interval(TABLE), fitted.predict_interval(TABLE))
    assert loaded.explain(TABLE.iloc[0]).equals(fitted.explain(TABLE.iloc[0]))
    for content, message in [
        (path.read_text()[:200], "damaged"),
        (json.dumps(document | {"version": 99}), "Upgrade"),
        (json.dumps(document | {"model": document["model"] | {"weights": [[1.0]]}}), "damaged"),
        (json.dumps(document | {"inputs": ["one"]}), "damaged"),
        ("[1]", "not a jaxgde model"),
    ]:
        path.write_text(content)
        with pytest.raises(ValueError, match=message):
            fuzzy.load(path)


@pytest.mark.parametrize("name", ["flfs", "ts"])
def test_version_1_models_load(name):
    model = fuzzy.load(FIXTURES / f"model-{name}-v1.json")
    assert model.predict(np.array([[0.25]])) == pytest.approx(model.metadata_["at 0.25"], rel=1e-9)
    assert model.describe() == model.describe(exact=True)
    with pytest.raises(ValueError, match="calibrate"):
        model.predict_interval([[0.25]])


@pytest.mark.slow
def test_awkward_tables():
    x = GENERATOR.uniform(size=(20, 10))
    x = np.c_[x, x[:, 0], np.full(20, 7.0)]
    for model in (FLFSRegressor(3), TSRegressor(3, generations=5)):
        assert model.fit(x, x[:, 0]).score(x, x[:, 0]) > 0.95
        assert model.n_rules_ <= 3  # twelve inputs make no grid
        np.testing.assert_allclose(model.predict(x + np.eye(12)[-1]), model.predict(x))


@pytest.mark.slow
def test_pipeline_and_grid_search():
    pipeline = make_pipeline(StandardScaler(), FLFSRegressor(method="lbfgs", generations=200))
    search = GridSearchCV(pipeline, {"flfsregressor__rules": [1, 2]}, cv=2).fit(TABLE, TARGET)
    assert search.best_params_ == {"flfsregressor__rules": 2} and search.best_score_ > 0.99
