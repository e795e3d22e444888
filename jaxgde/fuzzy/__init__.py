"""Differentiable fuzzy regression models, their training, and scikit-learn estimators."""

from jaxgde.fuzzy.estimators import FLFSRegressor, TSRegressor, load
from jaxgde.fuzzy.forecasting import Forecast, forecast
from jaxgde.fuzzy.models.ensemble import Ensemble
from jaxgde.fuzzy.models.flfs import FLFS
from jaxgde.fuzzy.models.takagi_sugeno import TakagiSugeno
from jaxgde.fuzzy.regressor import MissingInputWarning
from jaxgde.fuzzy.training import Training, train
from jaxgde.fuzzy.training.clustering import Sweep, agglomerative
from jaxgde.fuzzy.training.symbiotic import SymbioticGDE

__all__ = [
    "FLFS",
    "Ensemble",
    "FLFSRegressor",
    "Forecast",
    "MissingInputWarning",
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
