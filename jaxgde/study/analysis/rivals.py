"""Results of other programs, read from their files to stand beside a study's own."""

import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxgde.core import checks
from jaxgde.data.reader import read_table, simple
from jaxgde.runtime.driver import MAX_RUNS
from jaxgde.runtime.tracing.fingerprint import digest
from jaxgde.study.analysis.printing import Printing
from jaxgde.study.analysis.rival_tables import NUMBERED, read_rows
from jaxgde.study.running.store import warn

_KEYS = ("results", "label", "algorithm", "runs", "read", "numbering", "includes_optimum")
# Errors that all lie above the optima, and one of them this near, are probably values.
_NEAR_OPTIMUM = 1.25

Problems = Sequence[tuple[str, Any]]


@dataclasses.dataclass(frozen=True)
class Rival:
    """Another program's results.

    Attributes:
        label: Its name in the results.
        cells: By problem and dimension, the `source` file and either each run's `error` (None for
            a failure) and perhaps `nfev`, or the errors' `mean` and `std` and the number of `runs`.
            `rounding` says how far the printing may have moved each error, or the mean.
        recorded: Where its files have them, a row of errors at the recording points for each run.
            The cell then has their digest as `recorded`, and their precision as `printing`.
    """

    label: str
    cells: dict[tuple[str, int], dict[str, Any]]
    recorded: dict[str, np.ndarray]


def read_rivals(entry: dict[str, Any], problems: Problems, folder: Path) -> list[Rival]:
    """Read a plan's `results` entry, for the plan's labelled problems."""
    for key in entry:
        checks.one_of("key of a results entry", key, _KEYS)
    path, options = folder / entry["results"], entry.get("read", {})
    for key in options:
        checks.one_of("read option", key, read_table.__kwdefaults__ or {})
    checks.one_of("numbering", entry.get("numbering", "original"), ["original", "revised"])
    rows = read_rows(path, options, (label for label, _ in problems))
    names = rows["algorithm"].fillna(path.stem).astype(str) if "algorithm" in rows else path.stem
    groups = _by_algorithm(rows.assign(algorithm=names, line=rows.index).reset_index(drop=True))
    if "algorithm" in entry:
        wanted = str(entry["algorithm"])
        alike = (name for name in groups if name.casefold() == wanted.casefold())
        name = wanted if wanted in groups else next(alike, wanted)
        checks.one_of(f"algorithm in {path}", name, groups)
        groups = {wanted: groups[name]}
    if "label" in entry and len(groups) > 1:
        raise ValueError(
            f'{path} holds {", ".join(groups)}. Choose one with algorithm = "...", or give no label.'
        )
    rivals = []
    for name, part in groups.items():
        cells = dict(_cells(part, problems, entry, f"{path}: {name}"))
        if "includes_optimum" not in entry:
            _question(cells, problems, f"{path}: {name}", "error" not in part and "fun" in part)
        recorded = {}
        for cell in cells.values():
            if (errors := cell.get("recorded")) is not None:
                cell["recorded"] = digest(repr(errors.shape).encode() + errors.tobytes())
                recorded[cell["recorded"]] = errors
        rivals.append(Rival(str(entry.get("label", name)), cells, recorded))
    return rivals


def _by_algorithm(rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Names that differ only in case are one algorithm, unless each has a full set of results."""
    groups: dict[str, pd.DataFrame] = {}
    for _, part in rows.groupby(rows["algorithm"].str.casefold(), sort=False):
        spellings = {str(name): own for name, own in part.groupby("algorithm", sort=False)}
        covered = {tuple(sorted(own["problem"])) for own in spellings.values()}
        apart = len(covered) == 1 and part["problem"].nunique() > 1
        groups |= spellings if apart else {next(iter(spellings)): part}
    return groups


def _cells(
    rows: pd.DataFrame, problems: Problems, entry: dict[str, Any], where: str
) -> Iterator[tuple[tuple[str, int], dict[str, Any]]]:
    names, taken = rows["problem"].map(simple), dict[Any, str]()
    printings: dict[str, Printing] = {}
    numbers = pd.to_numeric(names.str.extract(f"^{NUMBERED}$")[0])
    benchmarks = [getattr(problem, "benchmark", None) for _, problem in problems]
    suites, listed = {each.suite for each in benchmarks if each}, set(numbers.dropna())
    revised = "cec2017" in suites and _is_revised(listed, entry, where)
    original = entry.get("numbering", "original" if 30 in listed else "revised") == "original"
    for (label, problem), benchmark in zip(problems, benchmarks, strict=True):
        title, number = f"{label} in {problem.dim} dimensions", np.nan
        if benchmark:
            shifts = {"cec2017": -revised, "cec2026": original}
            number = benchmark.number + shifts.get(benchmark.suite, 0) * (benchmark.number > 1)
        named = (names == simple(label)) | (numbers == number)
        own = rows[named & (rows.get("dim", problem.dim) == problem.dim)]
        if own.empty:
            remedy = "Add them, or leave that problem out."
            if "recorded" in rows and not (benchmark and benchmark.suite == "cec2026"):
                remedy = 'Its files are those of CEC 2026: use the suite "cec2026".'
            raise ValueError(f"{where} has no results for {title}. {remedy}")
        if taken.setdefault(own.index[0], title) != title:
            raise ValueError(
                f"{where} has rows that fit both {taken[own.index[0]]} and {title}. Write the "
                "problems' full names, and add a column dim."
            )
        optimum, column = _optimum(problem) or 0, _column(own, problem, f"{where}: {title}")
        if column != "mean":
            figures = rows[column].to_numpy(float)
            if column not in printings:
                printings[column] = Printing.of(figures[np.isfinite(figures)])
            own = own.assign(rounding=printings[column].rounding(own[column].to_numpy(float)))
        if column == "fun" or entry.get("includes_optimum"):
            own = own.assign(**{column: own[column] - optimum})
        found = _summary(own, entry, where) if column == "mean" else _errors(own, column)
        if "recorded" in own and own["recorded"].notna().all():
            offset = float(optimum if entry.get("includes_optimum") else 0)
            found["recorded"] = np.stack(own["recorded"]) - offset
            found["printing"] = own["printing"].iloc[0]._replace(offset=offset)._asdict()
        yield (label, problem.dim), {"source": own["source"].iloc[0], **found}


def _optimum(problem: object) -> float | None:
    """A problem with a metric is compared by that, which has no known optimum."""
    return None if getattr(problem, "metric", None) else getattr(problem, "optimum", None)


def _column(rows: pd.DataFrame, problem: object, where: str) -> str:
    """Choose the column whose figures are compared."""
    metric = getattr(problem, "metric", None)
    usable = ["metric"] * bool(metric) + ["error"] + ["fun"] * (not callable(metric)) + ["mean"]
    for name in usable:
        if name in rows:
            return name
    raise ValueError(
        f"{where} is compared by its {'metric' if metric else 'objective'}, which the file does not "
        f"have. Name that column {usable[0]}."
    )


def _is_revised(numbers: set[float], entry: dict[str, Any], where: str) -> bool:
    """CEC 2017's f2 was withdrawn, and the revised report numbers the others from 1 to 29."""
    if "numbering" in entry:
        return entry["numbering"] == "revised"
    if 2 not in numbers or 30 in numbers:
        return False
    revised = 29 in numbers
    reading = "revised" if revised else "original"
    warn(
        f"{where} has a function 2 and no function 30. In CEC 2017's original numbering f2 is "
        "withdrawn, and in the revised one, from 1 to 29, function 2 is jaxgde's f3, and so on. It "
        f'is read in the {reading} one. Add numbering = "original" or "revised" to its entry.'
    )
    return revised


def _question(
    cells: dict[tuple[str, int], dict[str, Any]], problems: Problems, where: str, are_values: bool
) -> None:
    """Warn of figures that cannot be errors, or that look like values with the optimum in them."""
    least = {}
    for label, problem in problems:
        cell, optimum = cells[label, problem.dim], _optimum(problem)
        errors = [each for each in cell.get("error", [cell.get("mean")]) if each is not None]
        if errors and optimum is not None:
            least[f"{label} in {problem.dim} dimensions"] = min(errors), optimum
    # The allowances are for figures that are printed with three digits.
    below = [k for k, (error, optimum) in least.items() if error < -5e-3 * max(1, abs(optimum))]
    shares = {k: error / optimum for k, (error, optimum) in least.items() if optimum > 0}
    like_values = bool(shares) and 0.995 <= min(shares.values()) <= _NEAR_OPTIMUM
    if below or (like_values and not are_values):
        title = below[0] if below else min(shares, key=shares.__getitem__)
        cause = "No error can be negative." if below else "These look like values, and not errors."
        remedy = (
            "Say in its entry whether they include the optimum: includes_optimum = true or false."
        )
        remedy = "If they are errors, name their column error." if are_values else remedy
        error, optimum = least[title]
        warn(
            f"{where} has an error of {error:g} on {title}, whose optimum is {optimum:g}. {cause} {remedy}"
        )


def _errors(rows: pd.DataFrame, column: str) -> dict[str, Any]:
    errors = rows[column]
    errors = errors.mask(rows["status"] == "infeasible") if "status" in rows else errors
    found = {"error": [float(error) if np.isfinite(error) else None for error in errors]}
    found["rounding"] = rows["rounding"].tolist()
    counted = "nfev" in rows and rows["nfev"].notna().all()
    return found | ({"nfev": rows["nfev"].astype(int).tolist()} if counted else {})


def _summary(rows: pd.DataFrame, entry: dict[str, Any], where: str) -> dict[str, Any]:
    row, runs = rows.iloc[0], entry.get("runs", rows.iloc[0].get("runs"))
    if len(rows) > 1:
        raise ValueError(
            f"{where} has two means for one problem, in lines {rows['line'].iloc[:2].tolist()}."
        )
    if runs is None:
        raise ValueError(
            f"{where} has means, but not of how many runs. Add runs = 51 to its entry."
        )
    checks.within(f"{where}, line {row['line']}: std", float(row["std"]), 0)
    return {
        "mean": float(row["mean"]),
        "std": float(row["std"]),
        "rounding": float(row["rounding"]),
        "runs": checks.whole("runs", runs, 2, MAX_RUNS),
    }
