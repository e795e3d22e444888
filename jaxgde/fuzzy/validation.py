"""Held-out errors beside a linear baseline, and forecasts several steps ahead."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.ensemble import HistGradientBoostingRegressor
from threadpoolctl import threadpool_limits

from jaxgde.data.series import lagged
from jaxgde.fuzzy.intervals import Held
from jaxgde.fuzzy.regressor import FuzzyRegressor, MissingInputWarning
from jaxgde.fuzzy.series.recipes import Recipe

_FEWEST_ROWS, _FEWEST_FOR_INTERVALS, _FEWEST_FOR_BOOSTING = 5, 100, 400


class Validated(NamedTuple):
    """A model fitted to all rows, and the errors of its twin that did not see `held` of them."""

    model: FuzzyRegressor
    held: int
    rmse: float
    linear_rmse: float
    boosting_rmse: float = np.nan


def linear_rmse(x: Any, y: Any, x_test: Any, y_test: Any) -> float:
    """Return the test RMSE of ordinary least squares, with the mean in place of a missing input."""
    x, y, x_test, y_test = (np.asarray(part, float) for part in (x, y, x_test, y_test))
    x, x_test = (np.where(np.isnan(each), np.nanmean(x, axis=0), each) for each in (x, x_test))
    centre, level, scale = (
        x.mean(axis=0),
        y.mean(axis=0),
        np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1),
    )
    weights = np.linalg.lstsq((x - centre) / scale, y - level)[0]
    return float(np.sqrt(np.mean(((x_test - centre) / scale @ weights + level - y_test) ** 2)))


def fit_validated(
    estimator: FuzzyRegressor, x: pd.DataFrame, y: Any, share: float, chronological: bool
) -> Validated:
    """Hold out a share of the rows, the last or random ones; measure; and then fit to all."""
    if len(x) < _FEWEST_ROWS:
        raise ValueError(
            f"There are only {len(x)} rows with a target. Give at least {_FEWEST_ROWS}."
        )
    order = (
        np.arange(len(x))
        if chronological
        else np.random.default_rng(estimator.random_state).permutation(len(x))
    )
    kept, held = np.split(order, [len(x) - min(max(1, round(share * len(x))), len(x) - 2)])
    parts = x.iloc[kept], y.iloc[kept], x.iloc[held], y.iloc[held]
    with warnings.catch_warnings(action="ignore", category=MissingInputWarning):
        errors = clone(estimator).fit(*parts[:2]).predict(parts[2]) - parts[3].to_numpy()
    estimator.fit(x, y)
    complete = parts[2].notna().all(axis=1).to_numpy()
    if estimator._held is None and complete.sum() >= _FEWEST_FOR_INTERVALS:
        residuals = -errors.reshape(len(held), -1)
        estimator._held = Held(parts[2].to_numpy(float)[complete], residuals[complete])
    rmse = float(np.sqrt(np.mean(errors**2)))
    return Validated(estimator, len(held), rmse, linear_rmse(*parts), _boosting_rmse(*parts))


def _boosting_rmse(*parts: pd.DataFrame) -> float:
    """Return the test RMSE of scikit-learn's boosting, a quick sign of what more rules could gain."""
    if len(parts[0]) < _FEWEST_FOR_BOOSTING:
        return np.nan
    x, y, x_test, y_test = (part.to_numpy(float).reshape(len(part), -1) for part in parts)
    with threadpool_limits(1):
        models = [HistGradientBoostingRegressor(random_state=0).fit(x, each) for each in y.T]
        errors = np.column_stack([model.predict(x_test) for model in models]) - y_test
    return float(np.sqrt(np.mean(errors**2)))


def lag_table(series: pd.Series, lags: Sequence[int]) -> tuple[pd.DataFrame, pd.Series]:
    """Return the complete patterns of a series, with named lags."""
    x, y = lagged(series, lags)
    complete = np.isfinite(x).all(axis=1) & np.isfinite(y)
    names = [f"{series.name}[t-{lag}]" for lag in lags]
    return pd.DataFrame(x[complete], columns=names), pd.Series(y[complete], name=series.name)


def forecast(model: FuzzyRegressor, series: Any, lags: Sequence[int], steps: int) -> np.ndarray:
    """Continue a series, feeding each prediction back in. Gaps near its end are predicted too."""
    return Recipe(tuple(lags)).forecast(np.asarray(series, float), steps, model.model_.predict)
