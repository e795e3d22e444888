"""The ways to train a rule system."""

from jaxgde.fuzzy.training.methods import (
    MAX_RULES,
    METHODS,
    Training,
    check_data,
    check_settings,
    sized,
    train,
)

__all__ = ["MAX_RULES", "METHODS", "Training", "check_data", "check_settings", "sized", "train"]
