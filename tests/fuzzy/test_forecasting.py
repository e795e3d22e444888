import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxgde import data, fuzzy
from jaxgde.fuzzy.series import recipes, structural
from jaxgde.fuzzy.series.smoothing import Smoothing

TIMES = np.arange(144)
GROWING = np.exp(TIMES / 100 + np.sin(TIMES * np.pi / 6) / 5 + np.cos(TIMES * np.pi / 2) / 20)


def rmse(errors):
    return np.sqrt(np.mean(np.square(errors)))


def test_a_growing_season_beats_last_years_values_and_reports_them_rightly():
    noisy = GROWING * np.exp(np.random.default_rng(0).normal(0, 0.02, 144))
    done = fuzzy.forecast(noisy[:120], 24)
    repeated = rmse(np.tile(noisy[108:120], 2) - noisy[120:])
    assert done.season == 12 and rmse(done.frame["forecast"] - noisy[120:]) < repeated / 3
    assert np.mean((done.frame["lower"] < noisy[120:]) & (noisy[120:] < done.frame["upper"])) > 0.7
    line = fuzzy.forecast(np.arange(40.0), 1, season=4)
    assert line.errors == pytest.approx({"model": 0, "naive": 1, "seasonal naive": 4}, abs=1e-9)


def test_every_recipe_is_undone_exactly():
    for recipe in recipes.candidates(12, positive=True):
        if not recipe.profile:
            future = recipe.prepared(GROWING).values[-29:]
            np.testing.assert_allclose(
                recipe.prepared(GROWING[:-29]).restore(future), GROWING[-29:]
            )


@pytest.mark.slow
def test_rules_take_over_where_a_line_fails():
    series = data.logistic_map(303)
    done = fuzzy.forecast(series[:300], 3)
    assert done.model is not None
    np.testing.assert_allclose(done.frame["forecast"], series[300:], atol=0.02)


def test_a_model_that_loses_says_so():
    done = fuzzy.forecast(np.resize([1.0, 5, 2, 5, 3], 60), 5, lags=[1], model=fuzzy.TSRegressor(1))
    assert "loses to the seasonal naive" in done.describe()


@pytest.mark.parametrize(("unit", "season"), [("ME", 12), ("QS", 4), ("B", 5), ("D", 7), ("6h", 4)])
def test_dates_give_the_season_and_go_on(unit, season):
    dates = pd.date_range("2020-01-01", periods=33, freq=unit)
    done = fuzzy.forecast(pd.Series(np.arange(33.0), dates)[:30].drop(dates[7]), 3)
    assert done.season == season and done.frame["date"].tolist() == list(dates[30:])
    np.testing.assert_allclose(done.frame["forecast"], [30, 31, 32], atol=0.01)


def test_awkward_series():
    np.testing.assert_allclose(fuzzy.forecast(np.zeros(6), 20).frame[["forecast", "upper"]], 0)
    late = fuzzy.forecast([np.nan, *range(20), np.nan], 2)
    np.testing.assert_allclose(late.frame["forecast"], [21, 22])
    with pytest.raises(ValueError, match="at least 6"):
        fuzzy.forecast([1, 2, np.nan])


def test_a_damped_trend_flattens_and_the_others_go_on():
    # A path without noise: the level gains the trend, of which each step keeps 0.8.
    path = 50 + np.cumsum(10 * 0.8 ** np.arange(30))
    damped, linear = (
        Smoothing(kind, recipes.Recipe()).forecast(path[:12], 18) for kind in ("damped", "linear")
    )
    assert rmse(damped - path[12:]) < rmse(linear - path[12:]) / 4
    np.testing.assert_allclose(np.diff(linear, 2), 0, atol=1e-9)
    theta = Smoothing("theta", recipes.Recipe()).forecast(3 * np.arange(50.0), 4)
    np.testing.assert_allclose(theta, 147 + 1.5 * np.arange(1, 5), rtol=1e-3)
    noisy = path + np.random.default_rng(0).normal(0, 0.05, 30)
    assert rmse(fuzzy.forecast(noisy[:16], 14).frame["forecast"] - path[16:]) < 1


@pytest.mark.parametrize(("length", "unit"), [(8, "Y"), (8, "Q"), (24, "M"), (25, "M")])
def test_short_series_get_honest_intervals_and_say_so(length, unit):
    rng, index, covered = np.random.default_rng(0), pd.period_range("2001", None, length, unit), []
    for _ in range(25):
        values = 100 + 8 * np.sin(TIMES * np.pi / 6) * (unit == "M") + rng.normal(0, 5, 144)
        done = fuzzy.forecast(pd.Series(values[:length], index), 6)
        frame, later = done.frame, values[length : length + 6]
        covered.append((frame["lower"] < later) & (later < frame["upper"]))
        assert "too few to rely on" in " ".join(done.notes)
        assert frame["upper"][0] - frame["lower"][0] < 70
    assert np.mean(covered) > 0.83


def test_the_simple_models_interval_is_students_where_nothing_else_is_allowed(monkeypatch):
    for name in ("_WALKS", "_BENDS", "_SLOPES"):
        monkeypatch.setattr(structural, name, [0])
    values = np.random.default_rng(0).normal(size=9)
    mean, _, upper = structural.estimate(values, 1, 1, 0.9)
    reach = stats.t.ppf(0.95, 7) * values.std(ddof=1) * (1 + 1 / 9) ** 0.5
    assert (mean[0], upper[0]) == pytest.approx((values.mean(), values.mean() + reach))


@pytest.mark.parametrize("height", [3, 15])
def test_two_years_of_a_smooth_wave_are_a_season_and_no_passing_trend(height):
    rng, index = np.random.default_rng(0), pd.period_range("2001", None, 24, "M")
    for phase in rng.uniform(0, 7, 4):
        wave = 40 + height * np.cos(TIMES[:36] * np.pi / 6 + phase)
        frame = fuzzy.forecast(pd.Series(wave[:24] + rng.normal(size=24), index)).frame
        assert rmse(frame["forecast"] - wave[24:]) < 2
        assert np.median(frame["upper"] - frame["lower"]) < 16
