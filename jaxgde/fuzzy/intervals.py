"""Prediction intervals from the quantiles of held-out residuals, scaled by each row's noise."""

from typing import NamedTuple

import numpy as np

from jaxgde.core import checks
from jaxgde.fuzzy.models.system import RuleSystem
from jaxgde.fuzzy.rows import Sample, evenly
from jaxgde.runtime import devices

_MOST_KEPT, _MIXED = 1999, 199
#: The most held-out rows from which the noise is learnt.
MOST_HELD = 6000


class Held(NamedTuple):
    """Rows that a model did not see, and its residuals (rows, outputs) there."""

    x: np.ndarray
    residuals: np.ndarray


def kept(residuals: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Return each output's sorted residuals (rows, outputs), or as many quantiles as are useful."""
    residuals = residuals.reshape(len(residuals), -1)
    weights = np.ones(len(residuals)) if weights is None else weights
    orders = np.argsort(residuals, axis=0).T
    columns = [
        c[o][evenly(weights[o], _MOST_KEPT)] for c, o in zip(residuals.T, orders, strict=True)
    ]
    return np.column_stack(columns)


def offsets(residuals: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Return what to add to a prediction, by the ranks of split conformal prediction."""
    check_level(level)
    rank = max(0, int((len(residuals) + 1) * (1 - level) / 2 + 1e-9) - 1)
    return np.minimum(residuals[rank], 0), np.maximum(residuals[-1 - rank], 0)


def ends(
    predicted: np.ndarray, sizes: np.ndarray, residuals: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the interval (rows, outputs) of predictions and noise sizes (rows, draws, outputs).

    Several draws stand for a row with missing inputs. Their errors are pooled, so that its interval
    also spans what those inputs could change.
    """
    below, above = offsets(residuals, level)
    mean, size = predicted.mean(axis=1), sizes.mean(axis=1)
    low, high = mean + size * below, mean + size * above
    if predicted.shape[1] == 1:
        return low, high
    some = np.quantile(residuals, (np.arange(_MIXED) + 0.5) / _MIXED, axis=0)
    pooled = predicted[:, :, None] + sizes[:, :, None] * some
    wide = np.quantile(pooled, [0.5 - level / 2, 0.5 + level / 2], axis=(1, 2))
    return np.minimum(low, wide[0]), np.maximum(high, wide[1])


def check_level(level: float) -> None:
    """Check the share of values that an interval should cover."""
    checks.within("level", level)
    if not 0 < level < 1:
        raise ValueError(f"level={level}: give a share between 0 and 1, such as 0.9.")


def left_out(model: RuleSystem, sample: Sample) -> Held:
    """Estimate the residual that each row would have had, had training left it out.

    This is exact for consequents fitted by least squares. The premises count as a constant factor.
    """
    assert model.scaling is not None
    with devices.in_float64():
        basis = np.asarray(model.basis(model.scaling.inputs(sample.x)[0]))
    design = (model.shares(sample.x)[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    vectors, sizes, _ = np.linalg.svd(design, full_matrices=False)
    leverage = vectors**2 @ (sizes**2 / (sizes**2 + 1e-3)) * len(basis) / sample.total
    premises = min(2 * (model.n_rules - 1) * model.n_inputs / sample.total, 0.5)
    residuals = (sample.y - model.predict(sample.x)).reshape(len(basis), -1)
    return Held(sample.x, residuals / ((1 - leverage.clip(0, 0.8)) * (1 - premises / 2))[:, None])
