"""NIST's 27 certified nonlinear regression problems."""

import dataclasses
import json
import math
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgde.core import checks
from jaxgde.core.space import Box
from jaxgde.problems.problem import Problem
from jaxgde_kernels import trig

# Found by path, because importing `jaxgde.data` would load pandas.
_FOLDER = Path(__file__).parents[1] / "data" / "tables" / "nist"
_FACTS = json.loads((_FOLDER / "problems.json").read_text())
NAMES = {f"nist-{name.lower()}": name for name in _FACTS}
_MATHS = {"exp": jnp.exp, "arctan": jnp.arctan, "sin": trig.sin, "cos": trig.cos, "pi": math.pi}


@dataclasses.dataclass(frozen=True)
class _SumOfSquares:
    formula: str

    def __call__(self, b: Array, predictors: dict[str, Array], y: Array) -> Array:
        names = {f"b{k + 1}": value for k, value in enumerate(b)} | predictors | _MATHS
        # The formulas come from the package's own file and from nowhere else.
        return jnp.sum(jnp.square(y - eval(self.formula, {"__builtins__": {}}, names)))


def nist(name: str, dim: int | None = None, start: int | None = None) -> Problem:
    """Build a problem whose value is the residual sum of squares. `args` holds its data.

    With `start`, 1 or 2, it has no bounds and begins at that one of NIST's starting points.
    """
    facts = _FACTS[NAMES[name]]
    if dim not in (None, len(facts["lower"])):
        raise ValueError(f"dim={dim}: {name} exists only for dim={len(facts['lower'])}.")
    table = np.genfromtxt(_FOLDER / f"{NAMES[name]}.csv", delimiter=",", names=True)
    columns = {column: np.array(table[column]) for column in table.dtype.names or ()}
    y = np.log(columns.pop("y")) if name == "nist-nelson" else columns.pop("y")
    box = Box(np.array(facts["lower"]), np.array(facts["upper"]))
    x0 = (
        None
        if start is None
        else np.array(facts["starts"][checks.whole("start", start, 1, 2) - 1], float)
    )
    return Problem(
        name if start is None else f"{name}-start-{start}",
        _SumOfSquares(facts["formula"]),
        box if x0 is None else None,
        facts["certified_rss"],
        np.array(facts["certified_parameters"]),
        (columns, y),
        x0=x0,
    )
