"""Algorithms by name."""

import dataclasses
from typing import Any

from jaxgde.algorithms.de import DE
from jaxgde.algorithms.gde import GDE
from jaxgde.algorithms.jde import JDE
from jaxgde.algorithms.mode import MODE
from jaxgde.core import checks
from jaxgde.core.algorithm import Algorithm
from jaxgde.operators.crossover import CROSSOVERS
from jaxgde.operators.mutation import SCHEMES

REGISTRY: dict[str, Algorithm] = {
    "gde": GDE(),
    "jde": JDE(),
    "mode": MODE(),
    "de": DE(),
    **{
        # Schemes that follow the best member need the larger F to keep their diversity.
        f"de/{scheme}/{kind}": DE(mutation=scheme, crossover=kind, F=0.8 if greedy else 0.5)
        for scheme in SCHEMES
        for greedy in ["best/1" in scheme]
        for kind in CROSSOVERS
    },
}


def names() -> list[str]:
    """Return the registered names."""
    return list(REGISTRY)


def get(algorithm: str | Algorithm, **options: Any) -> Algorithm:
    """Return an algorithm by name, with any of its fields changed."""
    if isinstance(algorithm, type) and issubclass(algorithm, Algorithm):
        algorithm = algorithm()
    if not isinstance(algorithm, Algorithm):
        checks.one_of("algorithm", algorithm, REGISTRY)
        algorithm = REGISTRY[algorithm]
    fields = [field.name for field in dataclasses.fields(algorithm)]
    for option in options:
        checks.one_of(f"{type(algorithm).__name__} option", option, fields)
    return algorithm.replace(**options) if options else algorithm
