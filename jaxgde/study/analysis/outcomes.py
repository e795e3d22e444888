"""The statistics of a study's runs."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from jaxgde.core import checks
from jaxgde.output.text import listed
from jaxgde.study.analysis import dependence, rankings, statistics, ties
from jaxgde.study.analysis.printing import EXPORTED
from jaxgde.study.analysis.stored_runs import StoredRuns
from jaxgde.study.running.store import warn

_CELL = ["problem", "dim", "algorithm"]


class Outcomes(StoredRuns):
    """The runs that a folder holds for a plan, and their statistics. `Results` adds the report."""

    def summary(self, precision: float = 1e-8) -> pd.DataFrame:
        """Describe the final values of each algorithm on each problem.

        Args:
            precision: The error at or below which a run succeeds.

        Returns:
            A row for each: the mean, deviation, median, best and worst of `fun`. With a known optimum,
                `success` is the share of runs that succeeded, and `ert`, the expected running time, is all
                evaluations spent before success over the number of successes. If a problem has a
                metric, `metric` is its mean.
        """
        checks.within("precision", precision, 0)
        rows = []
        for keys, runs in self.frame.groupby(["problem", "dim", "algorithm"], sort=False):
            cell = self._cell(keys[2], *keys[:2])
            row = dict(zip(["problem", "dim", "algorithm"], keys, strict=True))
            row |= statistics.describe(runs["fun"].where(np.isfinite(runs["error"])))
            row |= {"success": np.nan, "ert": np.nan}
            row |= {"metric": runs["metric"].mean()} if "metric" in runs else {}
            if cell["optimum"] is not None and "imported" in cell and not self._by_metric(cell):
                row["success"] = np.mean(runs["error"] <= precision)
            elif cell["optimum"] is not None and cell["id"] and not cell["error"]:
                hits = self._hitting_times(cell, precision)
                row["success"] = np.mean(hits > 0)
                row["ert"] = statistics.expected_running_time(hits, runs["nfev"].to_numpy())
            rows.append(row)
        return pd.DataFrame(rows)

    def errors(self) -> pd.DataFrame:
        """Describe the errors of each algorithm on each problem, a paper's means among them.

        Returns:
            A row for each: the runs, and their mean, deviation, median, best and worst error.
        """
        runs = self.frame.groupby(_CELL, sort=False).indices
        errors = self.frame["error"].to_numpy()
        rows = []
        for cell in self.manifest["cells"]:
            labels = {key: cell[key] for key in ("problem", "dim", "algorithm")}
            if (own := runs.get(tuple(labels.values()))) is not None:
                rows.append(labels | statistics.describe(errors[own]))
            elif "mean" in (given := self._imported(cell)):
                mean = float(self._floored(cell, np.array(given["mean"]), 0))
                std = given["std"] if mean == given["mean"] else 0.0
                rows.append(labels | {"runs": given["runs"], "mean": mean, "std": std})
        columns = ["problem", "dim", "algorithm", "runs", "mean", "std", "median", "best", "worst"]
        return pd.DataFrame(rows, columns=columns)

    def table(self, statistic: str = "mean") -> pd.DataFrame:
        """Tabulate the errors.

        Args:
            statistic: "mean" or "median".

        Returns:
            A row for each problem, and a column for each algorithm.
        """
        checks.one_of("statistic", statistic, ["mean", "median"])
        table = (
            self.errors().set_index(["problem", "dim", "algorithm"])[statistic].dropna().unstack()
        )
        return table.reindex(pd.MultiIndex.from_tuples(self.problems, names=["problem", "dim"]))[
            [name for name in self.algorithms if name in table]
        ]

    def friedman(self, alpha: float = 0.05) -> statistics.Friedman:
        """Rank the algorithms by their mean errors and test whether they differ.

        Problems whose runs share their luck count as fewer, here and in `signed_rank`.

        Args:
            alpha: The significance level.

        Returns:
            The ranks, the test and its critical differences.
        """
        return statistics.friedman(
            self.table(), alpha, self._rounding.unstack(), self._design_effect
        )

    def signed_rank(self, control: str | None = None) -> pd.DataFrame:
        """Compare mean errors across problems, by Wilcoxon's signed-rank test.

        Args:
            control: The algorithm to compare the others with. None is the plan's first.

        Returns:
            A row for each other algorithm, as from `statistics.signed_rank`.
        """
        return statistics.signed_rank(
            self.table(),
            control or self.algorithms[0],
            self._rounding.unstack(),
            self._design_effect,
        )

    def rank_sum(self, control: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Compare the runs on each problem, by the rank-sum test. Copies of a run count as one.

        Args:
            control: The algorithm to compare the others with. None is the plan's first.
            alpha: The significance level.

        Returns:
            A row for each problem and other algorithm, as from `statistics.rank_sum`.
        """
        return statistics.rank_sum(self._distinct, control or self.algorithms[0], alpha)

    def compare(self, control: str | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """Compare the runs on each problem, by the test that suits what is known of them.

        Runs that share their starts or folds get Wilcoxon's signed-rank test, named "paired". Their
        `a12` is the share of the pairs that the control wins. Where only means and deviations are
        known it is Welch's t-test, and otherwise `rank_sum`.

        Args:
            control: The algorithm to compare the others with. None is the plan's first.
            alpha: The significance level.

        Returns:
            The rows of `rank_sum`, and a column `test` that names the test used.
        """
        return self._compared(control or self.algorithms[0], alpha)

    def _compared(self, control: str, alpha: float, exact: bool = False) -> pd.DataFrame:
        with_runs, ranked = set(self.frame["algorithm"]), None
        if control in with_runs:
            cells = (cell for cell in self.manifest["cells"] if cell.get("paired"))
            paired = {(cell["problem"], cell["dim"], cell["algorithm"]) for cell in cells}
            ranked = statistics.of_runs(self._distinct, control, alpha, paired, exact)
        summaries = self.errors().set_index(_CELL).assign(rounding=self._rounding)
        summaries.update(self._distinct.groupby(_CELL).size().rename("runs"))
        tests = statistics.welch(summaries.reset_index(), control, alpha).assign(test="Welch")
        if ranked is None:
            return tests
        rest = tests[~tests["algorithm"].isin(with_runs)]
        return pd.concat([ranked, rest], ignore_index=True) if len(rest) else ranked

    def cec2017_score(self) -> pd.DataFrame:
        """Score the algorithms as the CEC 2017 competition did.

        Returns:
            A row for each algorithm, with its `score` out of 100.
        """
        return rankings.cec2017_score(self.table())

    def cec2026_score(self, by_problem: bool = False) -> pd.DataFrame:
        """Score the algorithms on the problems of the suite "cec2026", as that competition did.

        Another program takes part if its files have the recording points.

        Args:
            by_problem: Whether to give each problem's points, in place of their sums.

        Returns:
            A row for each algorithm, or each problem and algorithm, as from
                `rankings.cec2026_score`: points and shares, for accuracy, for speed and in all.
        """
        if not (cells := cec2026_cells(self.manifest)):
            raise ValueError(
                'CEC 2026\'s score needs problems of the suite "cec2026", and two algorithms with '
                "errors at its recording points. Add an algorithm, or a folder of a rival's files."
            )
        _question_budget([cell for own in cells.values() for cell in own])
        tables = {name: rankings.cec2026_score(self._aligned(own)) for name, own in cells.items()}
        table = pd.concat(tables, names=["problem"]).reset_index("problem").reset_index(drop=True)
        if by_problem:
            return table
        sums = table.groupby("algorithm", sort=False)[["pairs", "accuracy", "speed"]].sum()
        return rankings.with_shares(sums.reset_index())

    def u_score(self) -> pd.DataFrame:
        """Score the algorithms whose runs are known, as the CEC competitions have since 2022.

        Returns:
            A row for each algorithm, with the pairs of runs that it won as `score`.
        """
        frame, target = self.frame.copy(), self.manifest["plan"].get("target")
        for keys, runs in self.frame.groupby(["algorithm", "problem", "dim"], sort=False):
            cell = self._cell(*keys)
            goal = max(target or 0, cell.get("benchmark", {}).get("floor") or 0)
            solved = runs.index[runs["error"] <= goal] if goal else runs.index[:0]
            frame.loc[solved, "error"] = 0
            if len(solved) and "imported" not in cell and goal != target:  # it may have gone on
                hits = pd.Series(
                    self._hitting_times(cell, goal), runs.index[runs["status"] != "failed"]
                )
                frame.loc[solved, "nfev"] = hits[solved].where(hits > 0, runs["nfev"])
        return rankings.u_score(frame)

    @functools.cached_property
    def copies(self) -> str:
        """A sentence that names the runs which are copies of each other; empty if none are."""
        copied = self.frame[self._doubts["copy"]]
        if copied.empty:
            return ""
        return (
            f"Runs of {listed(copied['algorithm'].unique())} on {listed(copied['problem'].unique())} "
            "are copies of each other, and count as one in the tests. To start each run from its "
            "own point, give x0 as a function of a key."
        )

    @functools.cached_property
    def _distinct(self) -> pd.DataFrame:
        """The runs that the tests use. Errors that differ only by their arithmetic are made equal."""
        if self.copies:
            warn(self.copies)
        runs = self.frame.join(self._doubts)[~self._doubts["copy"]]
        errors, slack = runs["error"].to_numpy(float, copy=True), runs["resolution"].to_numpy(float)
        for rows in runs.groupby(["problem", "dim"]).indices.values():
            errors[rows] = ties.merged(errors[rows], slack[rows])
        return runs.assign(error=errors)

    @functools.cached_property
    def _design_effect(self) -> float:
        present = self.table().columns
        if len(self.problems) < 2 or len(present) < 2 or self.frame.empty:
            return 1.0
        return dependence.design_effect(self._distinct, self.compare(present[0]))

    @functools.cached_property
    def _rounding(self) -> pd.Series:
        """How far each cell's mean error may be off."""
        slack = self._doubts["resolution"] + self._doubts["rounding"]
        found = dict(slack.groupby([self.frame[key] for key in _CELL]).mean())
        for cell in self.manifest["cells"]:
            if "mean" in (given := self._imported(cell)):
                found[tuple(cell[key] for key in _CELL)] = given["rounding"]
        return pd.Series(found.values(), pd.MultiIndex.from_tuples(found, names=_CELL), float)

    def _aligned(self, cells: list[dict[str, Any]]) -> dict[str, np.ndarray]:
        """Return one problem's errors as their files would hold them, at the points that all have."""
        errors = {}
        for cell in cells:
            own = EXPORTED.rounded(self.recorded(cell["algorithm"], cell["problem"], cell["dim"]))
            failed = self.manifest["plan"]["runs"] - len(own) if cell["error"] else 0
            errors[cell["algorithm"]] = np.pad(own, [(0, failed), (0, 0)], constant_values=np.inf)
        shared = min(own.shape[1] for own in errors.values())
        return {name: own[:, -shared:] for name, own in errors.items()}


def cec2026_cells(manifest: dict[str, Any]) -> dict[str, list[dict[str, Any]]]:
    """Return by problem the cells that CEC 2026's score compares, wherever there are two or more."""
    cells: dict[str, list[dict[str, Any]]] = {}
    for cell in manifest["cells"]:
        is_known = "imported" not in cell or "recorded" in cell["imported"]
        if is_known and cell.get("benchmark", {}).get("suite") == "cec2026":
            cells.setdefault(cell["problem"], []).append(cell)
    return {name: own for name, own in cells.items() if len(own) > 1}


def _question_budget(cells: list[dict[str, Any]]) -> None:
    """Warn if a rival's recording points may stand for other evaluations than the study's own."""
    if not any("imported" in cell for cell in cells):
        return
    for cell in cells:
        usual, settings = cell["benchmark"]["max_evals"], cell["settings"]
        if settings and settings["max_evals"] != usual:
            warn(
                f"{cell['algorithm']} on {cell['problem']} did not have CEC 2026's budget of "
                f"{usual:,} evaluations, so the score holds only if the rival's was changed alike. "
                "Leave max_evals and generations out of the plan."
            )
            return
