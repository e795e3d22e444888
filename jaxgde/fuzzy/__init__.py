"""Differentiable fuzzy regression models, their training, and scikit-learn estimators."""

from jaxgde.fuzzy.clustering import Sweep, agglomerative
from jaxgde.fuzzy.estimators import FLFSRegressor, TSRegressor, load
from jaxgde.fuzzy.flfs import FLFS
from jaxgde.fuzzy.symbiotic import SymbioticGDE
from jaxgde.fuzzy.takagi_sugeno import TakagiSugeno
from jaxgde.fuzzy.training import Training, train

__all__ = [
    "FLFS",
    "FLFSRegressor",
    "Sweep",
    "SymbioticGDE",
    "TSRegressor",
    "TakagiSugeno",
    "Training",
    "agglomerative",
    "load",
    "train",
]
