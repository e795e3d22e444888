"""The ways to train a rule system."""

from jaxgde.fuzzy.rows import check_data
from jaxgde.fuzzy.training.methods import (
    MAX_RULES,
    METHODS,
    check_settings,
    sized,
    train,
)
from jaxgde.fuzzy.training.result import Training

__all__ = ["MAX_RULES", "METHODS", "Training", "check_data", "check_settings", "sized", "train"]
