"""Fuzzy models beside other regressors and forecasters.

    python bench/fuzzy.py            # the default FLFSRegressor on small tables
    python bench/fuzzy.py --many     # rules="many", the default and their intervals on public tables
    python bench/fuzzy.py --evolve   # what evolution adds to rules="many"
    python bench/fuzzy.py --series   # forecasts of public series
    python bench/fuzzy.py --speed    # timings

With --tuning, the tables and series are those on which the settings were chosen.
"""

import argparse
import resource
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn import datasets
from sklearn.ensemble import GradientBoostingRegressor, HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler

import public
from jaxgde import CMAES, Box, data, minimize
from jaxgde.fuzzy import FLFS, Ensemble, FLFSRegressor, forecast
from jaxgde.fuzzy.training.vector import SquaredError, first_population
from jaxgde.runtime.programs import program

_MOST_ANFIS_INPUTS = 5  # its rules are a grid


def tables() -> Iterator[tuple[str, Any]]:
    """Yield splits with 30% held out: the last rows of a series, and random ones otherwise."""
    cars = data.load("autompg6").to_numpy()
    sets = {
        "autompg6": (cars[:, :-1], cars[:, -1]),
        "star": data.lagged(data.load("star")["brightness"], [1, 2, 3]),
        "sunspots": data.lagged(data.load("sunspots")["sunspots"], [1, 2, 3, 4]),
        "diabetes": datasets.load_diabetes(return_X_y=True),
        "friedman1": datasets.make_friedman1(700, noise=1, random_state=0),
        "friedman2": datasets.make_friedman2(700, noise=125, random_state=0),
        "friedman3": datasets.make_friedman3(700, noise=0.1, random_state=0),
    }
    for name, (x, y) in sets.items():
        yield (
            name,
            train_test_split(
                x, y, test_size=0.3, random_state=0, shuffle=name not in ("star", "sunspots")
            ),
        )


def quality() -> None:
    from anfis_toolbox import ANFISRegressor

    rows = {}
    for name, (x, x_test, y, y_test) in tables():
        models = {
            "FLFS": FLFSRegressor(),
            "linear": LinearRegression(),
            "boosting": GradientBoostingRegressor(random_state=0),
        }
        if x.shape[1] <= _MOST_ANFIS_INPUTS:
            models["anfis-toolbox"] = make_pipeline(
                MinMaxScaler(), ANFISRegressor(n_mfs=2, epochs=20, random_state=0)
            )
        rows[name] = {
            label: np.sqrt(np.mean((np.ravel(model.fit(x, y).predict(x_test)) - y_test) ** 2))
            for label, model in models.items()
        }
        rows[name]["rules"] = models["FLFS"].n_rules_
    table = pd.DataFrame(rows).T
    print(table.to_string(float_format="{:.4g}".format))
    print(
        f"FLFS over boosting, geometric mean: {np.exp(np.log(table['FLFS'] / table['boosting']).mean()):.2f}"
    )


def rmse(predicted: np.ndarray, observed: np.ndarray) -> float:
    return float(np.sqrt(np.mean((np.asarray(predicted) - observed) ** 2)))


def show(rows: dict[str, dict[str, float]]) -> None:
    table = pd.DataFrame(rows).T
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    print(table.to_string(float_format="{:.3f}".format))


def many(purpose: str) -> None:
    """Errors are relative to histogram boosting's, and coverage is that of 90% intervals.

    The fifths are those of the test rows by the width of their intervals.
    """
    rows: dict[str, dict[str, float]] = {}
    for name, (x, x_test, y, y_test) in public.tables(purpose).items():
        boosted = HistGradientBoostingRegressor(random_state=0).fit(x, y).predict(x_test)
        for rules in ("many", "auto"):
            model = FLFSRegressor(rules).fit(x, y)
            lower, upper = model.predict_interval(x_test)
            inside = (lower <= y_test) & (y_test <= upper)
            fifths = np.array_split(inside[np.argsort(upper - lower, kind="stable")], 5)
            rows.setdefault(name, {"rows": len(x), "inputs": x.shape[1]}).update(
                {
                    rules: rmse(model.predict(x_test), y_test) / rmse(boosted, y_test),
                    f"{rules} covers": inside.mean(),
                    f"{rules} worst fifth": min(map(np.mean, fifths)),
                }
            )
    show(rows)


def evolve(purpose: str) -> None:
    """Let CMA-ES move the rules' priors and constants, on the training error of 1,000 rows."""
    rows = {}
    for name, (x, x_test, y, y_test) in list(public.tables(purpose).items())[:3]:
        model = FLFSRegressor("many").fit(x, y).model_

        def moved(steps: jax.Array, model: Ensemble = model) -> Ensemble:
            weights = jax.numpy.asarray(model.weights).at[:, 0].add(0.02 * steps[1])
            priors = model.priors + steps[0].reshape(model.priors.shape)
            return model.replace(priors=priors, weights=weights)

        def loss(steps: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
            return ((moved(steps)(x) - y) ** 2).mean()

        zero = np.zeros((2, model.n_rules))
        options = {"args": (x[:1000], y[:1000]), "x0": zero, "max_evals": 3000}
        found = moved(
            minimize(loss, Box(zero - 1, zero + 1), CMAES(sigma=0.05, diagonal=True), **options).x
        )
        rows[name] = {
            label: rmse(found.predict(a), b) / rmse(model.predict(a), b)
            for label, a, b in [("training", x[:1000], y[:1000]), ("test", x_test, y_test)]
        }
    show(rows)


def over_series(ratios: pd.DataFrame, covered: ArrayLike) -> dict[str, float]:
    return {
        "series": len(ratios),
        **np.exp(np.log(ratios).mean()),
        "median over Holt-Winters": ratios["over Holt-Winters"].median(),
        "90% intervals cover": np.mean(covered),
    }


def series(purpose: str) -> None:
    """Errors are relative to the naive forecast's and to Holt-Winters'. Only those are told the season."""
    from statsmodels.tsa.holtwinters import ExponentialSmoothing

    warnings.simplefilter("ignore")  # Holt-Winters often fails to converge
    totals, pooled = {}, []
    for collection, every in public.series(purpose).items():
        rows, covered = {}, []
        for name, (past, future, season) in every.items():
            kind = "mul" if past.min() > 0 else "add"
            seasonal = {"seasonal": kind, "seasonal_periods": season} if season > 1 else {}
            smoothed = (
                ExponentialSmoothing(past, trend="add", **seasonal).fit().forecast(len(future))
            )
            frame = forecast(past, len(future)).frame
            error = rmse(frame["forecast"], future)
            rows[name] = {
                "over naive": error / rmse(np.resize(past[-season:], len(future)), future),
                "over Holt-Winters": error / rmse(smoothed, future),
            }
            covered += list((frame["lower"] <= future) & (future <= frame["upper"]))
        if collection == "Rdatasets":
            show(rows)
        pooled.append((pd.DataFrame(rows).T, covered))
        totals[collection] = over_series(*pooled[-1])
    ratios, covers = zip(*pooled, strict=True)
    totals["all"] = over_series(pd.concat(ratios), np.concatenate(covers))
    print(pd.DataFrame(totals).T.to_string(float_format="{:.3f}".format))


def speed() -> None:
    for rows, kind in ((1000, "auto"), (10_000, "auto"), (100_000, "many")):
        jax.clear_caches()
        x, y = datasets.make_friedman1(rows, 8, noise=1, random_state=0)
        started = time.perf_counter()
        rules = FLFSRegressor(kind).fit(x, y).n_rules_
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"rules={kind}, {rows} x 8, with compilation: "
            f"{time.perf_counter() - started:.1f} s, {rules} rules, {peak:.0f} MB"
        )
    jax.config.update("jax_enable_x64", True)
    x, y = (part[:500] for part in data.lagged(data.mackey_glass(1124)[100:], [24, 18, 12, 6]))
    loss = SquaredError.of(x, y[:, None], 3, "trigonometric")
    members = first_population(x, loss, 500, np.random.default_rng(0)).reshape(10, 50, -1)

    def plain(loss: Any, vectors: Any) -> Any:
        return jax.vmap(
            lambda v: ((FLFS.from_vector(v, 3, 4, "trigonometric", ())(x) - y) ** 2).mean()
        )(vectors)

    found = []
    kernel = program(SquaredError.population, True, loss, members, alone=True)
    for compiled in (kernel, jax.jit(jax.vmap(plain, (None, 0)))):
        times = []
        for _ in range(20):
            started = time.perf_counter()
            values = np.asarray(compiled(loss, members))
            times.append(time.perf_counter() - started)
        found.append((np.median(times), values))
    (fast, ours), (slow, theirs) = found
    print(
        f"Mackey-Glass population loss: {slow / fast:.1f} times as fast as vmap, "
        f"within {abs(ours / theirs - 1).max():.0e}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    for flag in ("many", "evolve", "series", "speed", "tuning"):
        parser.add_argument(f"--{flag}", action="store_true")
    given = parser.parse_args()
    chosen = [each for each in (many, evolve, series) if getattr(given, each.__name__)]
    for each in chosen:
        each("tuning" if given.tuning else "report")
    if not chosen:
        speed() if given.speed else quality()
