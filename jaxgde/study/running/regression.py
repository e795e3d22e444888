"""A data set as a study's problem, on which training methods compete."""

import dataclasses
import inspect
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxgde.algorithms import registry
from jaxgde.algorithms.gradient import Gradient
from jaxgde.core import checks
from jaxgde.core.outcome import Status
from jaxgde.fuzzy import training
from jaxgde.fuzzy.training.methods import descends
from jaxgde.operators import descent
from jaxgde.protocol.algorithm import Algorithm
from jaxgde.storage import descriptions
from jaxgde.storage.checksums import checksum
from jaxgde.storage.identity import algorithm_content, describe, revised
from jaxgde.study.running.jobs import BLOCK_RUNS, Part, Report
from jaxgde.study.running.store import Store, warn

_PLAN_KEYS = (
    "data",
    "target",
    "features",
    "rules",
    "consequent",
    "folds",
    "metric",
    "name",
    "read",
)


@dataclasses.dataclass(frozen=True)
class Regression:
    """Rows to fit an FLFS to. A run's result is its error on the held-out rows.

    Attributes:
        name: The label in tables and figures.
        x: The inputs (rows, n).
        y: The targets.
        folds: The held-out rows of each fold. Run k uses fold k modulo their number.
        rules: The number of rules, or "auto".
        consequent: "trigonometric", "linear" or "constant".
        metric: "rmse" or "mse".
    """

    name: str
    x: np.ndarray
    y: np.ndarray
    folds: tuple[Any, ...]
    rules: int | str = "auto"
    consequent: str = "trigonometric"
    metric: str = "rmse"

    def __post_init__(self) -> None:
        training.check_data(self.x, self.y)
        training.check_settings(self.rules, consequent=self.consequent)
        checks.one_of("metric", self.metric, ["rmse", "mse"])

    @property
    def dim(self) -> int:
        """The number of inputs."""
        return np.shape(self.x)[1]

    def split(self, fold: int) -> tuple[np.ndarray, ...]:
        """Return a fold's training inputs and targets, and then its held-out ones."""
        x, y = training.check_data(self.x, self.y)
        held = np.isin(np.arange(len(x)), self.folds[fold])
        return x[~held], y[~held], x[held], y[held]


class RegressionJob:
    """Runs of a training method on a `Regression`."""

    block_size = BLOCK_RUNS

    def __init__(
        self,
        problem: Regression,
        method: Any,
        options: dict[str, Any],
        budget: dict[str, Any],
        seed: int,
        dtype: np.dtype,
    ) -> None:
        known = list(inspect.signature(training.check_settings).parameters)
        own = {key: value for key, value in options.items() if key not in known}
        registered = method in registry.names() and method not in training.METHODS
        if own and (isinstance(method, Algorithm) or registered):
            method, own = registry.get(method, **own), {}
        for key in own:
            checks.one_of("training option", key, known)
        chosen = {key: value for key, value in options.items() if key in known}
        shape = {"rules": problem.rules, "consequent": problem.consequent, "method": method}
        self.problem, self.seed, self.dtype = problem, seed, dtype
        self.options = shape | budget | chosen
        training.check_settings(**self.options)
        self.terms = {"paired": 1}
        if descends(method) or method == "hybrid":
            self.terms["gradient_cost"] = getattr(method, "gradient_cost", Gradient.gradient_cost)

    @property
    def family(self) -> Hashable:
        return self

    @property
    def reads(self) -> list[object]:
        return [self.options["method"]]

    def capacity(self, runs: int) -> int:
        return BLOCK_RUNS

    def settings(self) -> dict[str, Any]:
        data = self._data()
        described = describe(
            self.options
            | {"metric": self.problem.metric, "seed": self.seed, "dtype": self.dtype.name}
        )
        method = self.options["method"]
        contents = {
            name: {"always": {"values": jax.tree.map(checksum, data[name])}} for name in data
        }
        named = isinstance(method, str | Algorithm)
        contents["method"] = algorithm_content(method) if named else descriptions.of_code(method)
        algorithm = registry.REGISTRY.get(method) if isinstance(method, str) else method
        # The hybrid and line searches have changed since release 0.1.
        searches = not named and hasattr(method, "init") and descent.has_line_search(method)
        changes = int(searches or method in ("hybrid", "lbfgs"))
        # Before 0.5 a gradient counted as one evaluation. That changed only these runs.
        if self.options["max_evals"] is not None or method == "hybrid":
            changes += self.terms.get("gradient_cost", 1) != 1
        changed = {"revision": changes} if changes else {}
        return described | revised(algorithm) | changed | {"content": contents}

    def former_settings(self) -> dict[str, Any]:
        return describe(self._data())

    def _data(self) -> dict[str, Any]:
        problem = self.problem
        folds = [np.asarray(fold) for fold in problem.folds]
        return {"x": np.asarray(problem.x), "y": np.asarray(problem.y), "folds": folds}

    def warm_up(self, parts: list[Part]) -> None:
        pass  # training is timed, so nothing else should run beside it

    def compute(
        self, parts: list[Part], store: Store | None, report: Report
    ) -> list[dict[str, np.ndarray]]:
        return [self._train(part.runs, report) for part in parts]

    def _train(self, runs: range, report: Report) -> dict[str, np.ndarray]:
        folds, parts, cost = len(self.problem.folds), [], self.terms.get("gradient_cost")
        for first in runs[:folds]:
            numbers = range(first, runs.stop, folds)
            x, y, *held = self.problem.split(first % folds)
            done = training.train(
                x,
                y,
                runs=numbers,
                seed=self.seed,
                dtype=self.dtype,
                gradient_cost=cost,
                **self.options,
            )
            parts.append(
                (np.array(numbers), done.rmse(*held), done.history, done.nfev, done.seconds)
            )
            if report is not None:
                report(len(numbers))
        number, *curves = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        test, train, nfev, seconds = (curve[np.argsort(number)] for curve in curves)
        power = 2 if self.problem.metric == "mse" else 1
        status = np.where(np.isfinite(test[:, -1]), Status.GENERATIONS, Status.NO_FINITE_VALUE)
        return {
            "fun": test[:, -1] ** power,
            "nfev": nfev[:, -1],
            "status": status,
            "history": test**power,
            "history_nfev": nfev,
            "training_history": train**power,
            "seconds": seconds,
            "gradient_cost": np.full(len(nfev), cost or 0),
        }


def from_plan(options: dict[str, Any], folder: Path) -> Regression:
    """Build a cross-validation problem from a plan's entry for a table file."""
    from jaxgde.data.design import Design
    from jaxgde.data.reader import read_table

    for key in options:
        checks.one_of("key of a data problem", key, _PLAN_KEYS)
    path = folder / options["data"]
    table = read_table(path, **options.get("read", {}))
    _, x, y, notes = Design.learn(table, options.get("target"), options.get("features"))
    if not (complete := x.notna().all(axis=1)).all():
        notes.append(f"Dropped {(~complete).sum()} rows with a missing input.")
        x, y = x[complete], y[complete]
    for note in [*table.notes, *notes]:
        warn(f"{path.name}: {note}")
    count = checks.whole("folds", options.get("folds", 5), 2, len(x))
    folds = tuple(np.array_split(np.random.RandomState(0).permutation(len(x)), count))
    shape = {key: options[key] for key in ("rules", "consequent", "metric") if key in options}
    return Regression(options.get("name", path.stem), x.to_numpy(), y.to_numpy(), folds, **shape)
