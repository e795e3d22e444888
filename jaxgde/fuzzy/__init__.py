"""Differentiable fuzzy regression models, their training, and scikit-learn estimators."""

from jaxgde.fuzzy.clustering import Sweep, agglomerative
from jaxgde.fuzzy.estimators import FLFSRegressor, load
from jaxgde.fuzzy.flfs import FLFS
from jaxgde.fuzzy.symbiotic import SymbioticGDE
from jaxgde.fuzzy.training import Training, train

__all__ = ["FLFS", "FLFSRegressor", "Sweep", "SymbioticGDE", "Training", "agglomerative", "load", "train"]
