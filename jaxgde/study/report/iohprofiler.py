"""An export in the IOHprofiler format, which IOHanalyzer reads."""

import itertools
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxgde.output.text import slug
from jaxgde.study.analysis.outcomes import Outcomes

_MOST_RUNS = 1000


def export(results: Outcomes, path: Path) -> None:
    """Write a zip file with each run's improvements, as errors above the known optimum."""
    functions = _functions(results)
    ceilings = {key: _ceiling(results, by_dim) for key, by_dim in functions.items()}
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for place, algorithm in enumerate(results.algorithms, 1):
            folder = f"{place}-{slug(algorithm)}"
            for (suite, number, name), by_dim in functions.items():
                stem, scenarios = f"f{number}_{slug(name)}", []
                for dim, instances in by_dim.items():
                    runs, lines = list[Any](), list[str]()
                    for problem, instance in instances:
                        cell = results.arrays(algorithm, problem, dim)
                        errors = _errors(results, algorithm, problem, dim)
                        more = _runs(cell, errors, ceilings[suite, number, name], instance)
                        runs, lines = runs + more[0], lines + more[1]
                    if runs:
                        data = f"data_{stem}/IOHprofiler_f{number}_DIM{dim}.dat"
                        archive.writestr(f"{folder}/{data}", "\n".join([*lines, ""]))
                        scenarios.append({"dimension": dim, "path": data, "runs": runs})
                index = {
                    "version": "0.3.18",
                    "suite": suite,
                    "function_id": number,
                    "function_name": name,
                    "maximization": False,
                    "algorithm": {"name": algorithm, "info": "jaxgde"},
                    "attributes": ["evaluations", "raw_y"],
                    "scenarios": scenarios,
                }
                if scenarios:
                    archive.writestr(f"{folder}/IOHprofiler_{stem}.json", json.dumps(index))


def _functions(results: Outcomes) -> dict[tuple[str, int, str], dict[int, list[tuple[str, int]]]]:
    """Gather the problems, each with its instance, by function and dimension.

    A suite's function keeps its number, unless another has taken it. Others get the free ones.
    """
    cells = {
        (cell["problem"], cell["dim"]): cell.get("benchmark")
        for cell in results.manifest["cells"]
        if "objectives" not in cell
    }
    numbers: dict[str, int] = {}
    found: dict[tuple[str, int, str], dict[int, list[tuple[str, int]]]] = {}
    reserved = {each["number"] for each in cells.values() if each}
    free = (number for number in itertools.count(1) if number not in reserved)
    for (problem, dim), benchmark in cells.items():
        own = benchmark or {"suite": "jaxgde", "number": None, "instance": 1}
        name = f"{own['suite']}-f{own['number']}" if benchmark else problem
        if name not in numbers:
            numbers[name] = (
                next(free) if own["number"] in (None, *numbers.values()) else own["number"]
            )
        by_dim = found.setdefault((own["suite"], numbers[name], name), {})
        by_dim.setdefault(dim, []).append((problem, own["instance"]))
    return found


def _errors(results: Outcomes, algorithm: str, problem: str, dim: int) -> np.ndarray:
    values = results.best_so_far(algorithm, problem, dim)[:_MOST_RUNS]
    return values.astype(float) - (results.optimum(problem, dim) or 0)


def _ceiling(results: Outcomes, by_dim: dict[int, list[tuple[str, int]]]) -> float:
    """Return an error that reaches no target: far above the usual ones, and above all that were seen."""
    cells = [(problem, dim) for dim, instances in by_dim.items() for problem, _ in instances]
    seen = (_errors(results, name, *cell) for name in results.algorithms for cell in cells)
    return 10 * max(float(each[np.isfinite(each)].max(initial=100)) for each in seen)


def _runs(
    cell: dict[str, np.ndarray], histories: np.ndarray, ceiling: float, instance: int
) -> tuple[list[Any], list[str]]:
    runs, lines = [], []
    for row, errors in enumerate(histories):
        total, errors = int(cell["nfev"][row]), np.where(np.isfinite(errors), errors, ceiling)
        counts = np.minimum(cell["history_nfev"][row], total)
        improved = errors < np.r_[ceiling, errors[:-1]]
        points = list(zip(counts[improved].tolist(), errors[improved].tolist(), strict=True))
        # Readers find a run by its line for evaluation 1, whose value is not recorded.
        if not points or points[0][0] > 1:
            points.insert(0, (1, ceiling))
        best = {"evals": points[-1][0], "y": points[-1][1]}
        best["x"] = cell["x"][row].tolist() if "x" in cell else []
        runs.append({"instance": instance, "evals": total, "best": best})
        points += [(total, points[-1][1])] if points[-1][0] < total else []
        lines += ["evaluations raw_y", *(f"{count} {error:.10e}" for count, error in points)]
    return runs, lines
