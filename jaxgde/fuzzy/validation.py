"""Held-out errors beside a linear baseline, and forecasts several steps ahead."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from jaxgde.data.series import lagged
from jaxgde.fuzzy.regressor import FuzzyRegressor

_FEWEST_ROWS = 5


class Validated(NamedTuple):
    """A model fitted to all rows, and the errors of its twin that did not see `held` of them."""

    model: FuzzyRegressor
    held: int
    rmse: float
    linear_rmse: float


def linear_rmse(x: Any, y: Any, x_test: Any, y_test: Any) -> float:
    """Return the test RMSE of ordinary least squares."""
    x, y, x_test, y_test = (np.asarray(part, float) for part in (x, y, x_test, y_test))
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
        raise ValueError(f"There are only {len(x)} complete rows. Give at least {_FEWEST_ROWS}.")
    order = (
        np.arange(len(x))
        if chronological
        else np.random.default_rng(estimator.random_state).permutation(len(x))
    )
    kept, held = np.split(order, [len(x) - min(max(1, round(share * len(x))), len(x) - 2)])
    parts = x.iloc[kept], y.iloc[kept], x.iloc[held], y.iloc[held]
    errors = clone(estimator).fit(*parts[:2]).predict(parts[2]) - parts[3].to_numpy()
    return Validated(
        estimator.fit(x, y), len(held), float(np.sqrt(np.mean(errors**2))), linear_rmse(*parts)
    )


def lag_table(series: pd.Series, lags: Sequence[int]) -> tuple[pd.DataFrame, pd.Series]:
    """Return the complete patterns of a series, with named lags."""
    x, y = lagged(series, lags)
    complete = np.isfinite(x).all(axis=1) & np.isfinite(y)
    names = [f"{series.name}[t-{lag}]" for lag in lags]
    return pd.DataFrame(x[complete], columns=names), pd.Series(y[complete], name=series.name)


def forecast(model: FuzzyRegressor, series: Any, lags: Sequence[int], steps: int) -> np.ndarray:
    """Continue a series, feeding each prediction back in. Gaps near its end are predicted too."""
    values = np.concatenate([np.asarray(series, float), np.full(steps, np.nan)])
    for time in max(lags) + np.flatnonzero(np.isnan(values[max(lags) :])):
        values[time] = model.model_.predict(values[time - np.asarray(lags)][None])[0]
    return values[-steps:]
