"""The default FLFSRegressor beside other regressors. With --speed, its timings instead."""

import argparse
import resource
import time
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd
from sklearn import datasets
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler

from jaxgde import data
from jaxgde.fuzzy import FLFS, FLFSRegressor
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


def speed() -> None:
    for rows in (1000, 10_000):
        jax.clear_caches()
        x, y = datasets.make_friedman1(rows, 8, noise=1, random_state=0)
        started = time.perf_counter()
        rules = FLFSRegressor().fit(x, y).n_rules_
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(
            f"Default fit, {rows} x 8, with compilation: "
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
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--speed", action="store_true")
    speed() if parser.parse_args().speed else quality()
