"""Other programs' results as people have them: tables of runs, and papers' tables."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from jaxgde.data.reader import Table, read_table, simple
from jaxgde.study.analysis.printing import rounding_of
from jaxgde.study.analysis.rival_matrices import read_matrices, read_noting

_COLUMNS = {
    "algorithm": ["algorithm", "algo", "method"],
    "problem": ["problem", "function", "func", "f", "fid", "functions", "fn", "no", "number"],
    "dim": ["dim", "d", "dimension", "dimensions"],
    "error": ["error", "err", "finalerror"],
    "fun": ["fun", "value", "fitness"],
    "nfev": ["nfev", "evaluations", "feterm"],
    "mean": ["mean", "meanerror", "average", "avg", "ave"],
    "std": ["std", "sd", "stddev", "stdev", "deviation", "standarddeviation"],
    "runs": ["runs", "n"],
    "status": ["status"],
}
#: A problem, by its number in a suite.
NUMBERED = r"f?(\d+)(?:\.0)?"
_LABELS = ("algorithm", "problem", "dim", "runs")
_NUMBER = r"[-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[-+]?\d+)?"
_MARKS = r"[-+=≈~*†‡§() ]*"  # a paper's signs for a test's outcome
_PAIR = re.compile(rf"({_NUMBER}){_MARKS}?(?:±|\+/-|\+-|\()({_NUMBER}){_MARKS}")
_ALONE = re.compile(rf"({_NUMBER}){_MARKS}")


def read_rows(path: Path, options: dict[str, Any], problems: Iterable[str]) -> pd.DataFrame:
    """Return a row for each run, or for each mean and deviation, of every algorithm in a file.

    A mean comes with its `rounding`. `problems` are the labels that the file may use.
    """
    if not path.is_file():
        return read_matrices(path, options)
    table = read_noting(path, options if "header" in options else options | _header(path, options))
    known = {_plain(name): name for name in table.frame.columns}
    found = {key: known[n] for key, names in _COLUMNS.items() for n in names[::-1] if n in known}
    labelled = set(map(simple, problems))
    for name in (known[each] for each in _COLUMNS["problem"] if each in known):
        if _tells_problems(table.text[name].map(simple), labelled):
            found["problem"] = name
            break
    if table.kinds.get(known.get("metric", "")) == "number":
        found["metric"] = known["metric"]
    if "problem" not in found and found.get("fun") == table.frame.columns[0]:
        found["problem"] = found.pop("fun")
    if "problem" in found:
        labels = {key: found[key] for key in _LABELS if key in found}
        if len(printed := _as_printed(path, table, labels)):
            return printed
        if {"error", "fun", "metric"} & set(found) or {"mean", "std"} <= set(found):
            return _long_table(path, table, found)
    raise ValueError(
        f"{path} has the columns {', '.join(table.frame.columns)}. It needs problem, and error or "
        "fun, or mean and std, or cells such as 1.5±0.2. For a competition's matrices, name their "
        "folder."
    )


def _tells_problems(cells: pd.Series, labels: set[str]) -> bool:
    """A table may have both the functions' numbers and their titles, which no plan uses."""
    return cells.isin(labels).any() or cells[cells != ""].str.fullmatch(NUMBERED).mean() > 0.5


def _header(path: Path, options: dict[str, Any]) -> dict[str, int]:
    """Find the header. The reader knows one by the numbers under it, and 1.5±0.2 is text."""
    start = read_table(path, **options).text.head(10)
    names = start.map(_plain).isin([*_COLUMNS["problem"], "fun"]).any(axis=1)
    return {"header": int(names.idxmax())} if names.any() else {}


def _plain(name: str) -> str:
    return simple(name).replace(".", "")


def _long_table(path: Path, table: Table, found: dict[str, str]) -> pd.DataFrame:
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
    if "mean" in found:
        written = table.text[found["mean"]].map(_tidy)
        rows["rounding"] = list(map(rounding_of, written, rows["mean"]))
    return rows


def _as_printed(path: Path, table: Table, labels: dict[str, str]) -> pd.DataFrame:
    """Read a table with a column or two for each algorithm. Lines such as a tally give no figures."""
    text = table.text.map(lambda cell: cell.strip())
    # A label that spans several lines is printed once.
    rows = pd.DataFrame({key: text[name].replace("", None).ffill() for key, name in labels.items()})
    for key in {"dim", "runs"} & set(labels):
        rows[key] = pd.to_numeric(rows[key].map(_tidy, "ignore").str.strip("d="), errors="coerce")
    parts = [
        rows.join(figures, how="inner")
        for figures in _figures(text.drop(columns=labels.values()), labels)
    ]
    if not parts:
        return pd.DataFrame()
    found = pd.concat(parts).assign(source=path.name).dropna(subset="problem")
    return found


def _figures(text: pd.DataFrame, labels: dict[str, str]) -> Iterator[pd.DataFrame]:
    """Yield each algorithm's `mean`, `std` and `rounding`, by line."""
    kinds = {word: key for key in ("mean", "std") for word in _COLUMNS[key]}
    stacked = (text[name].map(_plain).map(kinds) for name in text)
    by_line = next((each for each in stacked if set(each.dropna()) == {"mean", "std"}), None)
    headers = {
        name: re.fullmatch(r"(.+?)[ _(-]+([a-z.]+)\)?", name, re.IGNORECASE) for name in text
    }
    split = {(h[1], kinds.get(_plain(h[2]))): name for name, h in headers.items() if h}
    for name in text:
        cells, label = text[name].map(_tidy), name
        if (pairs := _numbers(cells, _PAIR)).notna().any(axis=None):
            is_figure = re.fullmatch(r"mean.*|err.*|results?", _plain(name))
            label = "" if is_figure or "algorithm" in labels else name
        elif by_line is not None and name != by_line.name:
            alone = _numbers(cells, _ALONE)[0]
            spreads = (
                alone.where(by_line == "std")
                .groupby((by_line == "mean").cumsum())
                .transform("first")
            )
            pairs = pd.concat([alone.where(by_line == "mean"), spreads], axis=1)
        elif (header := headers[name]) and split.get((header[1], "mean")) == name:
            label, other = header[1], split.get((header[1], "std"))
            spreads = _numbers(text[other].map(_tidy), _ALONE)[0] if other else pairs[1]
            pairs = pd.concat([_numbers(cells, _ALONE)[0], spreads], axis=1)
        if len(pairs := pairs.set_axis(["mean", "std"], axis=1).dropna()):
            written = cells[pairs.index].str.extract(f"({_NUMBER})")[0]
            pairs["rounding"] = list(map(rounding_of, written, pairs["mean"]))
            yield pairs.assign(algorithm=label) if label and "algorithm" not in labels else pairs


def _tidy(cell: str) -> str:
    """Write figures such as 1.2 × 10⁻³ plainly."""  # noqa: RUF002
    plain = re.sub(r"\s", "", unicodedata.normalize("NFKC", cell)).lower()
    return re.sub("[\u00d7x*]10\\^?", "e", re.sub("[\u2212\u2013]", "-", plain))


def _numbers(cells: pd.Series, pattern: re.Pattern[str]) -> pd.DataFrame:
    found = cells.str.extract(f"^{pattern.pattern}$")
    return found.map(lambda figure: float(figure.replace(",", ".")), "ignore").astype(float)
