"""Results of other programs, read from their files to stand beside a study's own."""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxgde.core import checks
from jaxgde.data.reader import Table, read_table, simple
from jaxgde.study.running.store import warn

_KEYS = ("results", "label", "algorithm", "runs", "read")
_COLUMNS = {
    "algorithm": ["algorithm", "algo", "method"],
    "problem": ["problem", "function", "func", "f", "fid"],
    "dim": ["dim", "d", "dimension", "dimensions"],
    "error": ["error", "err", "finalerror"],
    "fun": ["fun", "value", "fitness"],
    "nfev": ["nfev", "evaluations", "feterm"],
    "mean": ["mean", "meanerror", "average"],
    "std": ["std", "sd", "stddev", "stdev", "deviation", "standarddeviation"],
    "runs": ["runs", "n"],
    "status": ["status"],
}
# CEC 2017 records 14 errors of each run. CEC 2022 records 16, and then the evaluations used.
_MATRIX_ROWS = (14, 16, 17)

Problems = Sequence[tuple[str, Any]]


@dataclasses.dataclass(frozen=True)
class Rival:
    """Another program's results.

    Attributes:
        label: Its name in the results.
        cells: By problem and dimension, the `source` file and either each run's `error` (None for
            a failure) and perhaps `nfev`, or the errors' `mean` and `std` and the number of `runs`.
    """

    label: str
    cells: dict[tuple[str, int], dict[str, Any]]


def read_rivals(entry: dict[str, Any], problems: Problems, folder: Path) -> list[Rival]:
    """Read a plan's `results` entry, for the plan's labelled problems."""
    for key in entry:
        checks.one_of("key of a results entry", key, _KEYS)
    path, options = folder / entry["results"], entry.get("read", {})
    for key in options:
        checks.one_of("read option", key, read_table.__kwdefaults__ or {})
    rows = _long_table(path, options) if path.is_file() else pd.DataFrame(_matrices(path, options))
    if "algorithm" not in rows:
        rows["algorithm"] = path.stem
    groups = {str(name): part for name, part in rows.groupby("algorithm", sort=False)}
    if "algorithm" in entry:
        checks.one_of(f"algorithm in {path}", entry["algorithm"], groups)
        groups = {entry["algorithm"]: groups[entry["algorithm"]]}
    if "label" in entry and len(groups) > 1:
        raise ValueError(
            f'{path} holds {", ".join(groups)}. Choose one with algorithm = "...", or give no label.'
        )
    return [
        Rival(str(entry.get("label", name)), dict(_cells(part, problems, entry, f"{path}: {name}")))
        for name, part in groups.items()
    ]


def _read(path: Path, options: dict[str, Any]) -> Table:
    table = read_table(path, **options)
    for note in table.notes:
        if not note.startswith("No header"):
            warn(f"{path.name}: {note}")
    return table


def _long_table(path: Path, options: dict[str, Any]) -> pd.DataFrame:
    table = _read(path, options)
    known = {simple(name).replace(".", ""): name for name in table.frame.columns}
    found = {key: known[n] for key, names in _COLUMNS.items() for n in names[::-1] if n in known}
    if "problem" not in found or not (
        {"error", "fun"} & set(found) or {"mean", "std"} <= set(found)
    ):
        raise ValueError(
            f"{path} has the columns {', '.join(table.frame.columns)}. It needs problem, and error "
            "or fun, or mean and std. For a competition's matrices, name their folder."
        )
    rows = pd.DataFrame({"source": path.name}, table.frame.index)
    for key, name in found.items():
        is_text = key in ("algorithm", "problem", "status")
        rows[key] = (
            table.text[name].str.strip() if is_text else table.numbers(name, f"{path}: column")
        )
    for key in {"error", "fun", "mean", "dim", "problem"} & set(found):
        written = table.text[found[key]].str.strip().str.lower()
        gaps = (written == "") if key == "problem" else rows[key].isna()
        if key in ("error", "fun"):  # these stand for a run that failed
            gaps &= ~written.isin(["inf", "+inf", "infinity", "nan"]) & (
                rows.get("status") != "failed"
            )
        for line in rows.index[gaps][:1]:
            raise ValueError(
                f"{path}, line {line}, has no {found[key]}. Fill it in, or delete the line."
            )
    return rows


def _matrices(pattern: Path, options: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """Yield the runs in files named NAME_FUNCTION_DIM.txt, which have a column for each run."""
    paths = sorted(pattern.iterdir() if pattern.is_dir() else pattern.parent.glob(pattern.name))
    named = [
        (path, re.fullmatch(r"(.+?)_F?(\d+)_D?(\d+)D?", path.stem, re.IGNORECASE)) for path in paths
    ]
    if not any(parts for _, parts in named):
        raise ValueError(
            f"results={str(pattern)!r} is no file, nor a folder of files named as the competitions "
            "name them, such as NAME_5_30.txt for function 5 in 30 dimensions."
        )
    for path, parts in named:
        if parts is None:
            continue
        table = _read(path, {"header": 0} | options)
        matrix = np.column_stack([table.numbers(name, f"{path}: column") for name in table.frame])
        matrix = matrix if len(matrix) in _MATRIX_ROWS else matrix.T
        if len(matrix) not in _MATRIX_ROWS or np.isnan(matrix).any():
            raise ValueError(
                f"{path} has {len(matrix.T)} rows of {len(matrix)} numbers, or gaps. It needs a "
                "column for each run, with CEC 2017's 14 rows or CEC 2022's 17."
            )
        labels = {
            "source": path.name,
            "algorithm": parts[1],
            "problem": parts[2],
            "dim": int(parts[3]),
        }
        for run in matrix.T:
            yield labels | (
                {"error": run[-2], "nfev": run[-1]} if len(run) == 17 else {"error": run[-1]}
            )


def _cells(
    rows: pd.DataFrame, problems: Problems, entry: dict[str, Any], where: str
) -> Iterator[tuple[tuple[str, int], dict[str, Any]]]:
    names, taken = rows["problem"].map(simple), dict[Any, str]()
    numbers = pd.to_numeric(names.str.extract(r"^f?(\d+)(?:\.0)?$")[0])
    for label, problem in problems:
        title, benchmark = (
            f"{label} in {problem.dim} dimensions",
            getattr(problem, "benchmark", None),
        )
        named = (names == simple(label)) | (numbers == (benchmark.number if benchmark else np.nan))
        own = rows[named & (rows.get("dim", problem.dim) == problem.dim)]
        if own.empty:
            raise ValueError(
                f"{where} has no results for {title}. Add them, or leave that problem out."
            )
        if taken.setdefault(own.index[0], title) != title:
            raise ValueError(
                f"{where} has rows that fit both {taken[own.index[0]]} and {title}. Write the "
                "problems' full names, and add a column dim."
            )
        optimum = getattr(problem, "optimum", None) or 0
        found = (
            _errors(own, optimum) if {"error", "fun"} & set(own) else _summary(own, entry, where)
        )
        yield (label, problem.dim), {"source": own["source"].iloc[0], **found}


def _errors(rows: pd.DataFrame, optimum: float) -> dict[str, Any]:
    errors = rows["error"] if "error" in rows else rows["fun"] - optimum
    errors = errors.mask(rows["status"] == "infeasible") if "status" in rows else errors
    found = {"error": [float(error) if np.isfinite(error) else None for error in errors]}
    counted = "nfev" in rows and rows["nfev"].notna().all()
    return found | ({"nfev": rows["nfev"].astype(int).tolist()} if counted else {})


def _summary(rows: pd.DataFrame, entry: dict[str, Any], where: str) -> dict[str, Any]:
    row, runs = rows.iloc[0], entry.get("runs", rows.iloc[0].get("runs"))
    if len(rows) > 1:
        raise ValueError(
            f"{where} has two means for one problem, in lines {rows.index[:2].tolist()}."
        )
    if runs is None:
        raise ValueError(
            f"{where} has means, but not of how many runs. Add runs = 51 to its entry."
        )
    checks.within(f"{where}, line {rows.index[0]}: std", float(row["std"]), 0)
    return {
        "mean": float(row["mean"]),
        "std": float(row["std"]),
        "runs": checks.whole("runs", runs, 2),
    }
