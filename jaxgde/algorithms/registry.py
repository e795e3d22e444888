"""Algorithms by name."""

import dataclasses
from typing import Any

from jaxgde.algorithms.arrde import ARRDE
from jaxgde.algorithms.auto import Auto
from jaxgde.algorithms.cmaes import CMAES, IPOPCMAES
from jaxgde.algorithms.competing_crs import CompetingCRS
from jaxgde.algorithms.crs import CRS, MCRS
from jaxgde.algorithms.de import DE
from jaxgde.algorithms.degl import DEGL
from jaxgde.algorithms.dynamic_gde import DynamicGDE
from jaxgde.algorithms.evolution_strategies import SNES, OpenES
from jaxgde.algorithms.evolutionary_search import EvolutionarySearch
from jaxgde.algorithms.fade import FADE
from jaxgde.algorithms.ga import GA
from jaxgde.algorithms.gde import GDE
from jaxgde.algorithms.gradient import Gradient
from jaxgde.algorithms.jade import JADE
from jaxgde.algorithms.jde import JDE
from jaxgde.algorithms.jso import JSO
from jaxgde.algorithms.lsrtde import LSRTDE
from jaxgde.algorithms.maes import MAES
from jaxgde.algorithms.mode import MODE
from jaxgde.algorithms.named import REGISTRY, instance
from jaxgde.algorithms.ode import ODE
from jaxgde.algorithms.pareto.gde3 import GDE3
from jaxgde.algorithms.pareto.nsga2 import NSGA2
from jaxgde.algorithms.quadratic_es import QuadraticES
from jaxgde.algorithms.rdex import RDEx
from jaxgde.algorithms.restarts import Restarts
from jaxgde.algorithms.sade import SaDE
from jaxgde.algorithms.shade import LSHADE, SHADE
from jaxgde.core import checks
from jaxgde.operators.crossover import CROSSOVERS
from jaxgde.operators.mutation import SCHEMES
from jaxgde.protocol.algorithm import Algorithm
from jaxgde.protocol.multi_objective import MultiObjective

REGISTRY |= {
    "auto": Auto(),
    "gde": GDE(),
    "dynamic-gde": DynamicGDE(),
    "fade": FADE(),
    "jde": JDE(),
    "jade": JADE(),
    "sade": SaDE(),
    "ode": ODE(),
    "degl": DEGL(),
    "mode": MODE(),
    "shade": SHADE(),
    "lshade": LSHADE(),
    "jso": JSO(),
    "lsrtde": LSRTDE(),
    "rdex": RDEx(),
    "arrde": ARRDE(),
    "cma-es": CMAES(),
    "ipop-cma-es": IPOPCMAES(),
    "ma-es": MAES(),
    "quadratic-es": QuadraticES(),
    "open-es": OpenES(),
    "snes": SNES(),
    "gde3": GDE3(),
    "nsga2": NSGA2(),
    "adam": Gradient(optimizer="adam"),
    "lbfgs": Gradient(optimizer="lbfgs", patience=40),
    "ga": GA(),
    "crs": CRS(),
    "mcrs": MCRS(),
    "evolutionary-search": EvolutionarySearch(),
    "competing-crs": CompetingCRS(),
    "restarts": Restarts(algorithm=GDE()),
    "de": DE(),
    **{
        # Schemes that follow the best member need the larger F to keep their diversity.
        f"de/{scheme}/{kind}": DE(mutation=scheme, crossover=kind, F=0.8 if greedy else 0.5)
        for scheme in SCHEMES
        for greedy in ["best/1" in scheme]
        for kind in CROSSOVERS
    },
}


def names(objectives: int = 1) -> list[str]:
    """List the built-in algorithms.

    Args:
        objectives: The number of objectives that they must handle.

    Returns:
        The names, which `get` and `minimize` take.
    """
    several = [name for name, each in REGISTRY.items() if isinstance(each, MultiObjective)]
    return ["auto", *several] if objectives > 1 else [n for n in REGISTRY if n not in several]


def get(algorithm: str | Algorithm, /, **options: Any) -> Algorithm:
    """Get an algorithm by name, and change any of its settings.

    Args:
        algorithm: One of `names()`, or an instance to copy the settings from.
        **options: New values for its fields. `restarts=True` wraps the algorithm in `Restarts`, and
            a number does so with that limit. For `Gradient`, it sets the field of that name.

    Returns:
        The algorithm, ready for `minimize`.

    Examples:
        >>> from jaxgde import algorithms
        >>> de = algorithms.get("de/best/1/bin", CR=0.7)
        >>> de.mutation, de.CR
        ('best/1', 0.7)
        >>> type(algorithms.get("jade", restarts=True)).__name__
        'Restarts'
    """
    algorithm = instance(algorithm)
    restarts = not isinstance(algorithm, Gradient) and options.pop("restarts", False)
    fields = [field.name for field in dataclasses.fields(algorithm) if field.name[0] != "_"]
    for option in options:
        checks.one_of(f"{type(algorithm).__name__} option", option, [*fields, "restarts"])
    algorithm = algorithm.replace(**options) if options else algorithm
    if restarts is False:
        return algorithm
    return (
        Restarts(algorithm=algorithm)
        if restarts is True
        else Restarts(algorithm=algorithm, limit=restarts)
    )
