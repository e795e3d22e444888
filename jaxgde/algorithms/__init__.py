"""The algorithms, each a few operators wired together, and the registry of their names."""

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
from jaxgde.algorithms.grouping import DifferentialGrouping
from jaxgde.algorithms.jade import JADE
from jaxgde.algorithms.jde import JDE
from jaxgde.algorithms.jso import JSO
from jaxgde.algorithms.lsrtde import LSRTDE
from jaxgde.algorithms.maes import MAES
from jaxgde.algorithms.mode import MODE
from jaxgde.algorithms.ode import ODE
from jaxgde.algorithms.pareto.gde3 import GDE3
from jaxgde.algorithms.pareto.nsga2 import NSGA2
from jaxgde.algorithms.phase import Phase
from jaxgde.algorithms.portfolio import Portfolio
from jaxgde.algorithms.quadratic_es import QuadraticES
from jaxgde.algorithms.rdex import RDEx
from jaxgde.algorithms.registry import get, names
from jaxgde.algorithms.restarts import Restarts
from jaxgde.algorithms.sade import SaDE
from jaxgde.algorithms.shade import LSHADE, SHADE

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
    "Auto",
    "CompetingCRS",
    "DifferentialGrouping",
    "DynamicGDE",
    "EvolutionarySearch",
    "Gradient",
    "OpenES",
    "Phase",
    "Portfolio",
    "QuadraticES",
    "RDEx",
    "Restarts",
    "SaDE",
    "get",
    "names",
]
