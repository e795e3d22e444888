"""The runs that a study's folder holds: a row for each, and their curves."""

import json
import os
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxgde.core import checks
from jaxgde.core.outcome import Status
from jaxgde.output import files, text
from jaxgde.results.curves import seconds_after
from jaxgde.runtime.tracing.fingerprint import digest
from jaxgde.study.analysis import ties
from jaxgde.study.analysis.fronts import INDICATORS, Yardstick
from jaxgde.study.analysis.printing import Printing, infer_rounding
from jaxgde.study.running.jobs import LEVELS
from jaxgde.study.running.store import ELAPSED, FEASIBLE, Store

COLUMNS = ["algorithm", "problem", "dim", "run", "fun", "nfev", "status"]
_QUANTITIES = ("metric", "objective")
# Whether a run is a copy of an earlier one, and how far arithmetic and printing may have moved its error.
_DOUBTS = ["copy", "resolution", "rounding"]


class Curves(NamedTuple):
    """How a cell's runs went, by what they are compared by. Each has a row for each run."""

    nfev: np.ndarray
    seconds: np.ndarray
    errors: np.ndarray  # infinite for as long as the run was infeasible


class StoredRuns:
    """The runs that a folder holds for a plan. `Outcomes` adds their statistics."""

    def __init__(
        self,
        store: Store,
        manifest: dict[str, Any],
        indicator: str = "hypervolume",
        quantity: str = "metric",
    ) -> None:
        """Read the runs. `Study.run` and `load` call this.

        Args:
            store: The study's folder.
            manifest: The plan whose runs to read.
            indicator: That by which fronts are compared.
            quantity: That by which problems with a metric are compared.
        """
        self._store, self.manifest = store, manifest
        self.indicator, self.quantity = indicator, quantity
        self._metrics = {
            (c["problem"], c["dim"]): c["metric"] for c in manifest["cells"] if "metric" in c
        }
        infer_rounding(manifest["cells"])
        self._yardsticks: dict[tuple[str, int], Yardstick] = {}
        self._printings: dict[tuple[str, int], list[Printing]] = {}
        for cell in manifest["cells"]:
            if printing := cell.get("imported", {}).get("printing"):
                labels = cell["problem"], cell["dim"]
                self._printings.setdefault(labels, []).append(Printing(**printing))
        cells = [self._rows(cell) for cell in manifest["cells"]]
        every = pd.concat([rows for rows in cells if len(rows)] or cells, ignore_index=True)
        self.frame, self._doubts = every.drop(columns=_DOUBTS), every[_DOUBTS]

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> Self:
        """Open a study's folder.

        Args:
            folder: The folder that `Study.run` wrote.

        Returns:
            The results. An unfinished study gives the runs that it has.
        """
        store = Store(folder)
        return cls(store, store.manifest())

    @property
    def algorithms(self) -> list[str]:
        """The algorithms' labels, in the order of the plan."""
        return list(dict.fromkeys(cell["algorithm"] for cell in self.manifest["cells"]))

    @property
    def problems(self) -> list[tuple[str, int]]:
        """The problems' labels and dimensions, in the order of the plan."""
        return list(
            dict.fromkeys((cell["problem"], cell["dim"]) for cell in self.manifest["cells"])
        )

    @property
    def failures(self) -> pd.DataFrame:
        """The cells that raised, with their errors."""
        failed = [cell for cell in self.manifest["cells"] if cell["error"]]
        return pd.DataFrame(failed, columns=["algorithm", "problem", "dim", "error"])

    def arrays(self, algorithm: str, problem: str, dim: int | None = None) -> dict[str, np.ndarray]:
        """Read what is stored of one algorithm on one problem.

        Args:
            algorithm: An algorithm's label.
            problem: A problem's label.
            dim: Its dimension, if it was run in several.

        Returns:
            Arrays by name, with a row for each run: `x`, `history`, `history_nfev`, and so on.
        """
        return self._load(self._cell(algorithm, problem, dim))

    def by(self, indicator: str) -> Self:
        """Choose what runs are compared by.

        At first that is the metric of a problem that has one, and the hypervolume of a front.

        Args:
            indicator: "metric" or "objective"; or for fronts, "hypervolume" or "igd+".

        Returns:
            The same runs, with their errors by that.
        """
        checks.one_of("indicator", indicator, [*INDICATORS, *_QUANTITIES])
        if indicator == "metric" and not self._metrics:
            raise ValueError("No problem of this study has a metric. Give one to jaxgde.Problem.")
        chosen = (
            (self.indicator, indicator) if indicator in _QUANTITIES else (indicator, self.quantity)
        )
        return type(self)(self._store, self.manifest, *chosen)

    @property
    def metrics(self) -> dict[tuple[str, int], str]:
        """The names of the metrics by which runs are compared, by problem and dimension."""
        return self._metrics if self.quantity == "metric" else {}

    def objectives(self, problem: str, dim: int | None = None) -> list[str]:
        """Name a problem's objectives.

        Args:
            problem: A problem's label.
            dim: Its dimension, if it was run in several.

        Returns:
            Their names, or an empty list if it has only one.
        """
        return self._cell(self.algorithms[0], problem, dim).get("objectives", [])

    def best_so_far(self, algorithm: str, problem: str, dim: int | None = None) -> np.ndarray:
        """Read the histories of one algorithm on one problem.

        Args:
            algorithm: An algorithm's label.
            problem: A problem's label.
            dim: Its dimension, if it was run in several.

        Returns:
            A row of best values for each run, infinite for as long as the run was infeasible.
        """
        return self._feasible_history(self._cell(algorithm, problem, dim))

    def curves(self, algorithm: str, problem: str, dim: int | None = None) -> Curves:
        """Read how one algorithm's errors on one problem fell, as they are compared.

        Args:
            algorithm: An algorithm's label.
            problem: A problem's label.
            dim: Its dimension, if it was run in several.

        Returns:
            The evaluations `nfev`, the `seconds` and the `errors`, each with a row for each run.
        """
        cell = self._cell(algorithm, problem, dim)
        if not (arrays := self._quantities(cell, "history_nfev", "nfev", ELAPSED, "seconds")):
            return Curves(*np.empty((3, 0, 0)))
        if self._by_metric(cell):
            nfev, errors = arrays["metric_nfev"], arrays["metric_history"].astype(float)
            errors = np.where(self._is_feasible(cell, nfev), errors, np.inf)
        else:
            nfev, values = arrays["history_nfev"], arrays.get("training_history")
            values = self._feasible_history(cell) if values is None else values
            errors = values.astype(float) - (cell["optimum"] or 0)
            if (floor := cell.get("benchmark", {}).get("floor")) is not None:
                errors = np.where(errors <= floor, 0, errors)
        return Curves(nfev, _seconds(arrays, nfev), errors)

    def recorded(self, algorithm: str, problem: str, dim: int | None = None) -> np.ndarray:
        """Read the errors at a CEC suite's recording points, as they are compared.

        Args:
            algorithm: An algorithm's label, or that of another program's files of CEC 2026.
            problem: A problem's label.
            dim: Its dimension, if it was run in several.

        Returns:
            A row for each run, or none if nothing was recorded.
        """
        cell = self._cell(algorithm, problem, dim)
        if name := cell.get("imported", {}).get("recorded"):
            return self._tied(cell, self._store.imported(name), 0)
        arrays = self._load(cell, "recorded")
        if "recorded" not in arrays:
            return np.empty((0, len(cell.get("benchmark", {}).get("marks", ()))))
        return self._tied(cell, arrays["recorded"].astype(float), cell["optimum"] or 0)

    def seconds(self, algorithm: str, problem: str, dim: int | None = None) -> np.ndarray:
        """Estimate the time at each point of the histories, without compilation.

        A run's time is its share of its batch's, spread evenly over its evaluations.

        Args:
            algorithm: An algorithm's label.
            problem: A problem's label.
            dim: Its dimension, if it was run in several.

        Returns:
            A row for each run. It is NaN for a run that was resumed, or stored without times.
        """
        names = ELAPSED, "seconds", "history_nfev", "nfev"
        arrays = self._load(self._cell(algorithm, problem, dim), *names)
        return _seconds(arrays, arrays["history_nfev"]) if arrays else np.empty((0, 0))

    def optimum(self, problem: str, dim: int | None = None) -> float | None:
        """Look up a problem's optimum.

        Args:
            problem: A problem's label.
            dim: Its dimension, if it was run in several.

        Returns:
            Its value, or None if it is not known.
        """
        return self._cell(self.algorithms[0], problem, dim)["optimum"]

    def save(self, tables: dict[str, pd.DataFrame] | None = None) -> None:
        """Write `results.csv` and the manifest.

        Args:
            tables: Frames by their titles, which the report then shows.
        """
        for title, table in (tables or {}).items():
            cells = table.astype(object).where(table.notna(), None)
            self.manifest["tables"][title] = json.loads(
                json.dumps(cells.to_dict("list"), default=int)
            )
        with self._store.lock("folder"):
            self._store.write_manifest(self.manifest)
            files.write_atomic(
                self._store.folder / "results.csv", text.to_csv(self.frame.drop(columns="error"))
            )

    def __repr__(self) -> str:
        counts = len(self.algorithms), len(self.problems), len(self.frame)
        return "Results({} algorithms, {} problems, {} runs)".format(*counts)

    def _cell(self, algorithm: str, problem: str, dim: int | None) -> dict[str, Any]:
        checks.one_of("algorithm", algorithm, self.algorithms)
        checks.one_of("problem", problem, dict(self.problems))
        cells = {
            cell["dim"]: cell
            for cell in self.manifest["cells"]
            if (cell["algorithm"], cell["problem"]) == (algorithm, problem)
        }
        if dim not in cells and (dim is not None or len(cells) > 1):
            raise ValueError(f"dim={dim}: {problem} was run with dim in {list(cells)}.")
        return cells[dim or next(iter(cells))]

    def _load(self, cell: dict[str, Any], *only: str) -> dict[str, np.ndarray]:
        wanted = {"run", *only} if only else None
        return self._store.load(
            cell["id"], self.manifest["plan"]["runs"], wanted, cell.get("gradient_cost", 1)
        )

    def _by_metric(self, cell: dict[str, Any]) -> bool:
        return (cell["problem"], cell["dim"]) in self.metrics

    def _imported(self, cell: dict[str, Any]) -> dict[str, Any]:
        """Return another program's figures, which on a problem with a metric are of that alone."""
        is_known = self._by_metric(cell) or (cell["problem"], cell["dim"]) not in self._metrics
        return cell.get("imported", {}) if is_known else {}

    def _quantities(self, cell: dict[str, Any], *more: str) -> dict[str, np.ndarray]:
        """Load a cell's curves, and `more`. A fuzzy training's history is its metric."""
        curves = "history", "history_nfev", "training_history", "metric_history", "metric_nfev"
        arrays = self._load(cell, *curves, *more)
        if "training_history" in arrays:
            arrays |= {"metric_history": arrays["history"], "metric_nfev": arrays["history_nfev"]}
        return arrays

    def _rows(self, cell: dict[str, Any]) -> pd.DataFrame:
        labels = {key: cell[key] for key in ("algorithm", "problem", "dim")}
        optimum = 0 if self._by_metric(cell) else cell["optimum"] or 0
        if "error" in (given := self._imported(cell)):
            rows = self._imported_rows(cell, given, optimum)
        else:
            rows = self._own_rows(cell, optimum)
        sizes = np.abs(rows["error"].to_numpy(float)) + abs(optimum)
        narrow = (cell["settings"] or {}).get("dtype") == "float32"
        rows["resolution"] = ties.resolution(sizes, np.float32 if narrow else np.float64)
        more = [name for name in ("metric", "hypervolume", "igd_plus") if name in rows]
        return rows.assign(**labels)[[*COLUMNS, "error", *more, *_DOUBTS]]

    def _imported_rows(
        self, cell: dict[str, Any], given: dict[str, Any], optimum: float
    ) -> pd.DataFrame:
        errors = np.nan_to_num(np.array(given["error"], float), nan=np.inf)
        # Files of CEC 2026 have made all errors on their problem as round as their own.
        rounding = 0.0 if "printing" in given else given["rounding"]
        return pd.DataFrame(
            {
                "run": range(len(errors)),
                "fun": errors + optimum,
                "nfev": given.get("nfev", 0),
                "status": "imported",
                "error": self._tied(cell, errors, 0),
                "copy": False,
                "rounding": rounding,
            }
            | ({"metric": errors} if self._by_metric(cell) else {})
        )

    def _own_rows(self, cell: dict[str, Any], optimum: float) -> pd.DataFrame:
        names = "run", "fun", "nfev", "status"
        arrays = self._quantities(cell, *names, "front", "x")
        columns = {name: arrays.get(name, np.empty(0, int)) for name in names}
        if (front := arrays.get("front")) is not None:
            yardstick = self._yardstick(cell)
            volumes, distances = yardstick.hypervolume(front), yardstick.igd_plus(front)
            columns |= {"hypervolume": volumes, "igd_plus": distances}
            columns["fun"] = distances if self.indicator == "igd+" else 1 - volumes
        rows = pd.DataFrame(columns).astype({"fun": float, "nfev": int})
        values = rows["fun"].to_numpy()
        if "metric" in cell:
            rows["metric"] = np.nan
        if "metric_history" in arrays:
            rows["metric"] = arrays["metric_history"][:, -1].astype(float)
            compared = arrays.get("metric_history" if self._by_metric(cell) else "training_history")
            values = values if compared is None else compared[:, -1].astype(float)
        usable = (
            np.isfinite(rows["fun"]) & np.isfinite(values) & (rows["status"] != Status.INFEASIBLE)
        )
        rows["error"] = np.where(usable, self._tied(cell, values, optimum), np.inf)
        rows["status"] = pd.Series(
            [Status(code).name.lower() for code in rows["status"]], dtype=str
        )
        copies = rows["run"][_are_copies(arrays) & usable]
        if cell["error"]:
            rows = rows.set_index("run").reindex(range(self.manifest["plan"]["runs"])).reset_index()
            rows = rows.fillna({"nfev": 0, "status": "failed", "error": np.inf}).astype(
                {"nfev": int}
            )
        return rows.assign(copy=rows["run"].isin(copies), rounding=0.0)

    def _yardstick(self, cell: dict[str, Any]) -> Yardstick:
        if (labels := (cell["problem"], cell["dim"])) not in self._yardsticks:
            alike = [c for c in self.manifest["cells"] if (c["problem"], c["dim"]) == labels]
            found = [arrays["front"] for each in alike if (arrays := self._load(each, "front"))]
            known = self._store.known_front(labels)
            self._yardsticks[labels] = Yardstick(known, found, len(cell["objectives"]))
        return self._yardsticks[labels]

    def _tied(self, cell: dict[str, Any], values: np.ndarray, optimum: float) -> np.ndarray:
        """Return errors, rounded as any rival's files of CEC 2026 are on this problem."""
        errors = self._floored(cell, values, optimum)
        for printing in self._printings.get((cell["problem"], cell["dim"]), ()):
            errors = printing.rounded(errors)
        return errors

    def _floored(self, cell: dict[str, Any], values: np.ndarray, optimum: float) -> np.ndarray:
        """Return errors, with those at or under the suite's floor or the target made equal."""
        if self._by_metric(cell):
            return values
        floor, target = cell.get("benchmark", {}).get("floor"), self.manifest["plan"].get("target")
        errors = values - optimum
        if target is not None and (floor is None or target > floor):
            # A run stops at the target as its own precision holds it.
            held = np.array(optimum + target, (cell["settings"] or {}).get("dtype", float))
            return np.where(values <= max(float(held), optimum + target), target, errors)
        return errors if floor is None else np.where(values <= optimum + floor, 0, errors)

    def _feasible_history(self, cell: dict[str, Any]) -> np.ndarray:
        if "objectives" in cell and (arrays := self._load(cell, "snapshots")):
            return self._yardstick(cell).error(arrays["snapshots"], self.indicator)
        if not (arrays := self._load(cell, "history", "history_nfev")):
            return np.empty((0, 0))
        return np.where(self._is_feasible(cell, arrays["history_nfev"]), arrays["history"], np.inf)

    def _is_feasible(self, cell: dict[str, Any], nfev: np.ndarray) -> np.ndarray | bool:
        """Tell whether each run had a feasible point after each of a row of evaluations."""
        if not cell["settings"].get("constraints"):
            return True
        arrays = self._load(cell, "nfev", "status", "hits", FEASIBLE)
        # Without a record, a run is known to be feasible at its first hit, or else at its end.
        first = arrays["hits"][:, 0] if "hits" in arrays else 0
        since = np.where(first > 0, first, arrays["nfev"])
        since = np.where(arrays.get(FEASIBLE, 0) > 0, arrays.get(FEASIBLE, 0), since)
        return (nfev >= since[:, None]) & (arrays["status"] != Status.INFEASIBLE)[:, None]

    def _hitting_times(self, cell: dict[str, Any], precision: float) -> np.ndarray:
        """Return when each run reached the precision, or 0: exactly, for one of the 51 levels."""
        for level in np.flatnonzero(np.isclose(LEVELS, precision, rtol=1e-9, atol=0)):
            return self._load(cell, "hits")["hits"][:, level]
        arrays = self._load(cell, "history_nfev", "nfev")
        reached = self._feasible_history(cell) <= cell["optimum"] + precision
        times = np.minimum(arrays["history_nfev"][0][reached.argmax(axis=1)], arrays["nfev"])
        return np.where(reached[:, -1], times, 0)


def _seconds(arrays: dict[str, np.ndarray], nfev: np.ndarray) -> np.ndarray:
    if "seconds" in arrays:
        return arrays["seconds"]
    return seconds_after(arrays[ELAPSED], nfev, arrays["nfev"])


def _are_copies(arrays: dict[str, np.ndarray]) -> np.ndarray:
    """Mark the runs that went the same way as an earlier one, to the same point.

    Runs that merely end in one minimum came to it in different ways.
    """
    parts = [arrays[name] for name in ("history", "training_history", "x") if name in arrays]
    seen = [digest(b"".join(part.tobytes() for part in run)) for run in zip(*parts, strict=True)]
    return pd.Series(seen, dtype=object).duplicated().to_numpy()
