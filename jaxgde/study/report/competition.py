"""Errors at a suite's recording points, in the files that the CEC competitions ask for."""

import io
from pathlib import Path

import numpy as np

from jaxgde.output import files
from jaxgde.output.text import slug
from jaxgde.study.analysis.outcomes import Outcomes


def export(results: Outcomes, folder: Path) -> None:
    """Write SUITE/NAME_FUNCTION_DIM.txt, with a row for each point and a column for each run."""
    names = [slug(name) for name in results.algorithms]
    for cell in results.manifest["cells"]:
        arrays = results.arrays(cell["algorithm"], cell["problem"], cell["dim"])
        if "recorded" not in arrays or cell["optimum"] is None:
            continue
        benchmark, place = cell["benchmark"], results.algorithms.index(cell["algorithm"])
        name = names[place] + (f"-{place + 1}" if names.count(names[place]) > 1 else "")
        errors = arrays["recorded"].T.astype(float) - cell["optimum"]
        solved = cell["optimum"] + (benchmark["floor"] or 0) >= arrays["recorded"].T
        matrix = np.where(solved, 0, errors)
        if benchmark["suite"] == "cec2022":
            # FEterm: the evaluations to reach the floor, or else the whole budget.
            budget = cell["settings"]["max_evals"]
            spent = budget if budget < 2 * arrays["history_nfev"].max() else arrays["nfev"]
            ended = np.where(arrays["hits"][:, -1] > 0, arrays["hits"][:, -1], spent)
            matrix = np.vstack([np.where(solved, benchmark["floor"], errors), ended])
        np.savetxt(text := io.StringIO(), matrix, "%.10e")
        path = folder / benchmark["suite"] / f"{name}_{benchmark['number']}_{cell['dim']}.txt"
        path.parent.mkdir(parents=True, exist_ok=True)
        files.write_atomic(path, text.getvalue())
