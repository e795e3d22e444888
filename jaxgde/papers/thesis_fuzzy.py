"""Han 2013, section 4.4: five examples of fuzzy modelling."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxgde import data
from jaxgde.data.bundled import AUTOMPG6_FOLDS
from jaxgde.fuzzy import agglomerative
from jaxgde.fuzzy.models.system import Scaling
from jaxgde.fuzzy.validation import linear_rmse
from jaxgde.papers.verdicts import compare, published
from jaxgde.study import Results
from jaxgde.study.running.regression import Regression
from jaxgde.study.running.store import warn

_OIL_YEARS = 128
_NO_OIL = (
    "The oil price example is left out, because its data may not be bundled. Save the series "
    "`oilprice` of the R package fma (1870 to 1997) as a CSV file, and pass it with --data."
)


def examples(oil: Path | None = None, tau: int = 17) -> list[Regression]:
    """Return the examples with the thesis's splits and rule counts."""
    pairs = [
        data.lagged(data.logistic_map(n + 1, start), [1]) for n, start in ((60, 0.001), (100, 0.9))
    ]
    x, y = (np.concatenate(parts) for parts in zip(*pairs, strict=True))
    chaos = data.lagged(data.mackey_glass(1124, tau)[100:], [24, 18, 12, 6])
    cars = data.load("autompg6").to_numpy()
    return [
        Regression("logistic", x, y, (range(60, 160),), 2),
        Regression("mackey-glass", *chaos, (range(500, 1000),), 3),
        Regression("autompg6", cars[:, :-1], cars[:, -1], AUTOMPG6_FOLDS, 4),
        *([] if oil is None else [_series("oil", _read_oil(oil), 2)]),
        _series("star", data.load("star")["brightness"].to_numpy(), 3),
    ]


def plan(name: str, oil: Path | None) -> dict[str, Any]:
    """Return the arguments of the study."""
    if oil is None:
        warn(_NO_OIL)
    methods = ["hybrid", "symbiotic-gde", "de", "jde", "mode", "adam"]
    return {"algorithms": methods, "problems": examples(oil), "runs": 50}


def tables(results: Results, problems: list[Regression]) -> dict[str, pd.DataFrame]:
    """Compare the test errors, and give the linear baseline and the clustering's rule counts."""
    figures = published("thesis-fuzzy")
    bests = figures[["problem", "algorithm"]].assign(**{"published best": figures["best"]})
    table = compare(results, figures).merge(bests, how="left").drop(columns="dim")
    table.insert(3, "published best", table.pop("published best"))
    rows = []
    for problem in problems:
        errors, clusters = [], []
        for fold in range(len(problem.folds)):
            x, y, *held = problem.split(fold)
            errors.append(linear_rmse(x, y, *held) ** 2)
            clusters.append(len(agglomerative(Scaling.fit(x, y).inputs(x)[0]).centres))
        linear = np.mean(np.sqrt(errors) if problem.metric == "rmse" else errors)
        rows.append([problem.name, problem.metric, linear, problem.rules, np.mean(clusters)])
    columns = ["problem", "metric", "linear regression", "published rules", "our clusters"]
    return {
        "Test errors, published and ours": table,
        "Baselines": pd.DataFrame(rows, columns=columns),
        "Not in the thesis: general models on Auto-MPG6": general_models(),
    }


def general_models() -> pd.DataFrame:
    """Give the test RMSE of two strong models on Auto-MPG6's folds, to show what the data allow."""
    from sklearn.ensemble import RandomForestRegressor
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    cars = next(each for each in examples() if each.name == "autompg6")
    kernel = kernels.ConstantKernel() * kernels.RBF(np.ones(cars.dim)) + kernels.WhiteKernel(0.1)
    process = GaussianProcessRegressor(kernel, normalize_y=True)
    models = {
        "random forest": RandomForestRegressor(300, random_state=0),
        "Gaussian process": make_pipeline(StandardScaler(), process),
    }
    splits, rows = [cars.split(fold) for fold in range(len(cars.folds))], []
    for name, model in models.items():
        with warnings.catch_warnings(action="ignore"):  # an unused input's length has no limit
            misses = [model.fit(x, y).predict(held) - truth for x, y, held, truth in splits]
        rows.append([name, np.mean([np.sqrt(np.mean(each**2)) for each in misses])])
    return pd.DataFrame(rows, columns=["model", "mean test RMSE"])


def _series(name: str, values: np.ndarray, count: int) -> Regression:
    """Predict a series scaled to [0, 1] from `count` lags with as many rules; test on its second half."""
    x, y = data.lagged((values - values.min()) / np.ptp(values), range(1, count + 1))
    return Regression(name, x, y, (range(len(y) - len(values) // 2, len(y)),), count, metric="mse")


def _read_oil(path: Path) -> np.ndarray:
    prices = pd.to_numeric(data.read_table(path).frame.iloc[:, -1], errors="coerce").dropna()
    if len(prices) != _OIL_YEARS:
        raise ValueError(
            f"--data {path} has {len(prices)} numbers in its last column. Give the {_OIL_YEARS} "
            "annual oil prices from 1870 to 1997."
        )
    return prices.to_numpy(float)
