"""Differentiable fuzzy regression models, their training, and scikit-learn estimators."""

import sys

from jaxgde.fuzzy.estimators import FLFSRegressor, TSRegressor, load
from jaxgde.fuzzy.forecasting import Forecast, forecast
from jaxgde.fuzzy.models.ensemble import Ensemble
from jaxgde.fuzzy.models.flfs import FLFS
from jaxgde.fuzzy.models.takagi_sugeno import TakagiSugeno
from jaxgde.fuzzy.training.clustering import Sweep, agglomerative
from jaxgde.fuzzy.training.methods import Training, train
from jaxgde.fuzzy.training.symbiotic import SymbioticGDE

__all__ = [
    "FLFS",
    "Ensemble",
    "FLFSRegressor",
    "Forecast",
    "Sweep",
    "SymbioticGDE",
    "TSRegressor",
    "TakagiSugeno",
    "Training",
    "agglomerative",
    "forecast",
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
