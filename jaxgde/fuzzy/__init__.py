"""Differentiable fuzzy regression models, their training, and scikit-learn estimators."""

import sys

from jaxgde.fuzzy.estimators import FLFSRegressor, TSRegressor, load
from jaxgde.fuzzy.models.flfs import FLFS
from jaxgde.fuzzy.models.takagi_sugeno import TakagiSugeno
from jaxgde.fuzzy.training.clustering import Sweep, agglomerative
from jaxgde.fuzzy.training.methods import Training, train
from jaxgde.fuzzy.training.symbiotic import SymbioticGDE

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

# The import paths of release 0.1.
for _package, _names in {
    "models": "flfs rules_text sets system takagi_sugeno",
    "training": "clustering engine hybrid partition ridge simplify symbiotic ts_training vector",
}.items():
    for _name in _names.split():
        globals()[_name] = sys.modules[f"{__name__}.{_package}.{_name}"]
        sys.modules[f"{__name__}.{_name}"] = globals()[_name]
