"""Count the kernels of `curve_fit`'s programs for an H100, with no GPU present. See gpu_census.py.

python bench/fit_census.py    # needs jax[cuda12]
"""

import gpu_census  # before JAX, whose flags it sets

# isort: split
import re

import jax
import jax.numpy as jnp
import numpy as np

from curves import FAMILIES
from jaxgde.fitting.data_sets import DataSets
from jaxgde.fitting.descent import SCAN
from jaxgde.fitting.losses import Loss
from jaxgde.fitting.model import Signature
from jaxgde.fitting.parameters import parameters_of
from jaxgde.fitting.programs import Programs
from jaxgde_kernels.fusion import accelerator_path

CURVES, FLOAT = 100_000, np.dtype(np.float64)


def row(name: str) -> str:
    family = FAMILIES[name]
    parameters = parameters_of(model := family.model(jnp), None, family.bounds)
    given = (
        Signature(model, parameters, False, FLOAT),
        parameters,
        Loss(name="linear", scale=np.ones(())),
    )
    data = DataSets(*given, family.x, family.drawn(CURVES, 0)[1], None)
    programs = Programs(data.cases(np.arange(CURVES))[0], gpu_census.h100(), 0)
    texts = [
        each.compiled.as_text()
        for each in (programs.descend, programs.screen, programs.uncertainty)
    ]
    # The loop of unknown length makes one scan in each pass.
    (_, waits), *others = [gpu_census.Module(text).walk() for text in texts]
    loops = (line for line in texts[0].splitlines() if " while(" in line)
    outer = next(line for line in loops if "known_trip_count" not in line)
    kernels, inner = gpu_census.Module(texts[0]).walk(re.search(r"body=%?([\w.\-]+)", outer)[1])
    solvers = sorted(set(re.findall(r'call_target="(cusolver.*?)"', "".join(texts))))
    cells = [
        name,
        f"{programs.descents:,}",
        f"{len(kernels) / SCAN:.0f}",
        f"{(waits + inner) / SCAN:.3g}",
    ]
    cells += [*(str(len(found)) for found, _ in others), ", ".join(solvers) or "none"]
    return f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(
        "| Curve | Descents at once | Kernels a step | Waits a step | Kernels for starts ", end=""
    )
    print("| For the covariance | Solvers |")
    print("| --- " * 7 + "|")
    with accelerator_path(True):
        for name in ("two decays", "two peaks"):
            print(row(name), flush=True)
