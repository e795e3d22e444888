"""How large a model's errors are from row to row, learnt from its held-out residuals."""

import dataclasses

import numpy as np

from jaxgde.fuzzy.models.ensemble import ramps_of

_KNOTS = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99)
_FEWEST_ROWS, _MOST_COLUMNS, _FOLDS, _STEPS = 40, 40, 5, 12
_RIDGES = (1e4, 300.0, 100.0, 30.0, 10.0, 3.0)
# The noise more often follows the prediction than any one input, so that is shrunk less.
_PREDICTION_WEIGHT = 3.0
# The least and the most noise, as shares of the mean.
_LIMITS = (0.1, 10.0)
_CAUTION = 5


@dataclasses.dataclass(frozen=True)
class Noise:
    """The size of the errors relative to their mean size. Its logarithm is a sum of broken lines.

    Attributes:
        knots: Where the lines break, for each input and then each prediction: (pieces + 1, columns).
        weights: For each output, a constant and then the rise over each piece: (terms, outputs).
        medians: The median size of each output on the rows that it was learnt from.
        doubt: One over the root of their number.
    """

    knots: np.ndarray
    weights: np.ndarray
    medians: np.ndarray
    doubt: float

    def __call__(self, x: np.ndarray, predicted: np.ndarray) -> np.ndarray:
        """Return the size for each row and output, with an allowance for the error in learning it.

        The rows that look the quietest partly do so by chance, so they move towards the median.
        """
        sizes = _sizes(_terms(self.knots, np.hstack([x, predicted])) @ self.weights)
        raised = sizes * (self.medians / sizes) ** min(0.5, _CAUTION * self.doubt)
        return np.maximum(sizes, raised) * (1 + self.doubt)


def fit(
    x: np.ndarray, predicted: np.ndarray, residuals: np.ndarray
) -> tuple[Noise | None, np.ndarray]:
    """Return the noise, or None for too few rows, and the residuals divided by it.

    Each residual is divided by the noise that the other rows give for it, so that they stay honest.
    """
    if len(x) < _FEWEST_ROWS:
        return None, residuals
    columns = np.hstack([x, predicted])
    knots = np.quantile(columns, _KNOTS, axis=0, method="nearest")
    terms = _terms(knots, columns)
    owners = np.r_[-1, np.tile(np.arange(columns.shape[1]), len(knots) - 1)]
    # A row that was drawn twice for its weight stays in one fold.
    folds = np.unique(columns, axis=0, return_inverse=True)[1].ravel() % _FOLDS
    weights, scaled = np.zeros((terms.shape[1], residuals.shape[1])), residuals.copy()
    for output, own in enumerate(np.abs(residuals.T)):
        if own.mean() > 0 and len(np.unique(folds)) == _FOLDS:
            sizes = (own / own.mean()).clip(1e-3)
            gains = _gains(terms, owners, sizes, x.shape[1] + output)
            weights[gains > 0, output], logs = _validated(
                terms[:, gains > 0], gains[gains > 0], sizes, folds
            )
            scaled[:, output] /= _sizes(logs)
    medians = np.median(_sizes(terms @ weights), axis=0)
    return Noise(knots, weights, medians, len(x) ** -0.5), scaled


def _terms(knots: np.ndarray, columns: np.ndarray) -> np.ndarray:
    ramps = ramps_of(knots, columns).reshape(-1, len(columns)).T
    return np.column_stack([np.ones(len(columns)), ramps])


def _sizes(logs: np.ndarray) -> np.ndarray:
    return np.exp(logs.clip(*np.log(_LIMITS)))


def _gains(terms: np.ndarray, owners: np.ndarray, sizes: np.ndarray, prediction: int) -> np.ndarray:
    """Return how freely each term may act. Only the columns that go most with the sizes do at all."""
    centred = terms - terms.mean(axis=0)
    links = np.abs(centred.T @ (sizes - 1)) / np.linalg.norm(centred, axis=0).clip(1e-9)
    best = np.argsort(-np.bincount(owners[1:], links[1:] ** 2))[:_MOST_COLUMNS]
    gains = np.where(owners == prediction, _PREDICTION_WEIGHT, np.isin(owners, best))
    return np.r_[1e3, (gains * (np.ptp(terms, axis=0) > 0))[1:]]


def _validated(
    terms: np.ndarray, gains: np.ndarray, sizes: np.ndarray, folds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights under the best ridge, and each row's logarithm from the other folds."""
    logs = np.zeros((len(_RIDGES), len(sizes)))
    for place, fold in np.ndindex(len(_RIDGES), _FOLDS):
        held, ridges = folds == fold, _RIDGES[place] / gains**2
        logs[place, held] = terms[held] @ _regression(terms[~held], sizes[~held], ridges)
    best = int(np.argmin(np.mean(sizes / _sizes(logs) + np.log(_sizes(logs)), axis=1)))
    return _regression(terms, sizes, _RIDGES[best] / gains**2), logs[best]


def _regression(terms: np.ndarray, sizes: np.ndarray, ridges: np.ndarray) -> np.ndarray:
    """Fit a gamma regression with a logarithmic link, whose Fisher scoring needs one matrix."""
    inverse, weights = np.linalg.inv(terms.T @ terms + np.diag(ridges)), np.zeros(len(ridges))
    for _ in range(_STEPS):
        excess = (sizes / _sizes(terms @ weights)).clip(max=6) - 1
        weights += inverse @ (terms.T @ excess - ridges * weights)
    return weights
