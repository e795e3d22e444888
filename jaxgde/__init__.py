"""Differential evolution in JAX.

Names are imported on first use, so that the command line can answer before JAX has loaded.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from jaxgde._compat.modules import MovedModules

if TYPE_CHECKING:
    from jaxgde import algorithms, data, fuzzy, operators, problems, study
    from jaxgde.algorithms import (
        ARRDE,
        CMAES,
        CRS,
        DE,
        DEGL,
        FADE,
        GA,
        GDE,
        GDE3,
        IPOPCMAES,
        JADE,
        JDE,
        JSO,
        LSHADE,
        LSRTDE,
        MAES,
        MCRS,
        MODE,
        NSGA2,
        ODE,
        SHADE,
        SNES,
        Auto,
        CompetingCRS,
        DifferentialGrouping,
        DynamicGDE,
        EvolutionarySearch,
        Gradient,
        OpenES,
        Phase,
        Portfolio,
        QuadraticES,
        RDEx,
        Restarts,
        SaDE,
    )
    from jaxgde.core.each import Each
    from jaxgde.core.outcome import Status
    from jaxgde.core.schedule import Refresh, Schedule
    from jaxgde.core.space import Box
    from jaxgde.core.space.variables import Choice, Integer, Real
    from jaxgde.core.state import State
    from jaxgde.core.tree import static
    from jaxgde.fitting.curve_fit import curve_fit
    from jaxgde.objectives.host import HostObjective
    from jaxgde.objectives.verification import MismatchWarning
    from jaxgde.optimize.minimize import minimize
    from jaxgde.optimize.scipy.front import differential_evolution
    from jaxgde.optimize.solve import solve
    from jaxgde.problems import Problem
    from jaxgde.protocol.algorithm import Algorithm
    from jaxgde.protocol.multi_objective import MultiObjective
    from jaxgde.protocol.traits import Traits
    from jaxgde.results.fit import Fit
    from jaxgde.results.front import Front
    from jaxgde.results.loading import load
    from jaxgde.results.optima import Optima
    from jaxgde.results.plots import plot
    from jaxgde.results.result import Result
    from jaxgde.runtime.disk_cache import cache_compilations
    from jaxgde.study import Study
    from jaxgde.study.tuning.tune import tune
    from jaxgde_kernels.random import Random

__version__ = "0.5.0"

sys.meta_path.append(MovedModules())

_SUBPACKAGES = ["algorithms", "data", "fuzzy", "operators", "problems", "runtime", "study"]
_HOMES = {
    "Algorithm": "protocol.algorithm",
    "Box": "core.space",
    "Choice": "core.space.variables",
    "Each": "core.each",
    "Fit": "results.fit",
    "Optima": "results.optima",
    "Front": "results.front",
    "MultiObjective": "protocol.multi_objective",
    "HostObjective": "objectives.host",
    "Integer": "core.space.variables",
    "MismatchWarning": "objectives.verification",
    "Problem": "problems",
    "Random": "core.state",
    "Real": "core.space.variables",
    "Refresh": "core.schedule",
    "Result": "results.result",
    "Schedule": "core.schedule",
    "State": "core.state",
    "Status": "core.outcome",
    "Study": "study",
    "Traits": "protocol.traits",
    "cache_compilations": "runtime.disk_cache",
    "curve_fit": "fitting.curve_fit",
    "differential_evolution": "optimize.scipy.front",
    "load": "results.loading",
    "plot": "results.plots",
    "minimize": "optimize.minimize",
    "solve": "optimize.solve",
    "static": "core.tree",
    "tune": "study.tuning.tune",
}
__all__ = [
    "ARRDE",
    "CMAES",
    "CRS",
    "DE",
    "DEGL",
    "FADE",
    "GA",
    "GDE",
    "GDE3",
    "IPOPCMAES",
    "JADE",
    "JDE",
    "JSO",
    "LSHADE",
    "LSRTDE",
    "MAES",
    "MCRS",
    "MODE",
    "NSGA2",
    "ODE",
    "SHADE",
    "SNES",
    "Algorithm",
    "Auto",
    "Box",
    "Choice",
    "CompetingCRS",
    "DifferentialGrouping",
    "DynamicGDE",
    "Each",
    "EvolutionarySearch",
    "Fit",
    "Front",
    "Gradient",
    "HostObjective",
    "Integer",
    "MismatchWarning",
    "MultiObjective",
    "OpenES",
    "Optima",
    "Phase",
    "Portfolio",
    "Problem",
    "QuadraticES",
    "RDEx",
    "Random",
    "Real",
    "Refresh",
    "Restarts",
    "Result",
    "SaDE",
    "Schedule",
    "State",
    "Status",
    "Study",
    "Traits",
    "algorithms",
    "cache_compilations",
    "curve_fit",
    "data",
    "differential_evolution",
    "fuzzy",
    "load",
    "minimize",
    "operators",
    "plot",
    "problems",
    "solve",
    "static",
    "study",
    "tune",
]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"jaxgde.{name}")
    if name not in __all__:
        raise AttributeError(f"module 'jaxgde' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxgde.{_HOMES.get(name, 'algorithms')}"), name)


def __dir__() -> list[str]:
    return list(__all__)
