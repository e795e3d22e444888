"""Plausible values for missing inputs, from a Gaussian copula of the training rows."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import special, stats

from jaxgde.fuzzy.models.system import RuleSystem

#: How many values stand for each missing one.
DRAWS = 32
#: So many complete rows are enough to do without the others.
FEWEST_COMPLETE = 40
_QUANTILES, _SHRINKAGE, _ROWS_AT_ONCE = 64, 0.02, 1024


@dataclasses.dataclass(frozen=True)
class Imputer:
    """How each input is distributed, and how the inputs go together. It holds no row.

    Attributes:
        quantiles: Each input's values at evenly spaced shares, of shape (shares, inputs).
        correlations: Those of the inputs' normal scores.
        missing: The share of the training rows that lacked each input.
    """

    quantiles: np.ndarray
    correlations: np.ndarray
    missing: np.ndarray

    @classmethod
    def fit(cls, x: np.ndarray) -> "Imputer":
        """Measure rows in which NaN is missing. Every input must have some value."""
        shares, count = (np.arange(_QUANTILES) + 0.5) / _QUANTILES, x.shape[1]
        quantiles = np.nanquantile(x, shares, axis=0, method="inverted_cdf")
        known = np.isfinite(x).astype(float)
        scores = np.nan_to_num(_scores(quantiles, x))
        scores = (scores - scores.sum(axis=0) / known.sum(axis=0)) * known
        products = scores.T @ scores / np.maximum(known.T @ known, 1)
        sizes = np.sqrt(np.diag(products)).clip(1e-6)
        # Pairs are measured on different rows, so together they may not be a correlation matrix.
        values, vectors = np.linalg.eigh(products / np.outer(sizes, sizes))
        matrix = (vectors * values.clip(0)) @ vectors.T + _SHRINKAGE * np.eye(count)
        sizes = np.sqrt(np.diag(matrix))
        return cls(quantiles, matrix / np.outer(sizes, sizes), 1 - known.mean(axis=0))

    def draws(self, x: np.ndarray) -> np.ndarray:
        """Return `DRAWS` completions of each row, of shape (rows, draws, inputs). They never vary."""
        found, scores = np.repeat(x[:, None], DRAWS, axis=1), _scores(self.quantiles, x)
        patterns, kinds = np.unique(np.isnan(x), axis=0, return_inverse=True)
        for kind, lacks in enumerate(patterns):
            rows, matrix = np.flatnonzero(kinds.ravel() == kind), self.correlations
            cross = matrix[np.ix_(~lacks, lacks)]
            slopes = np.linalg.solve(matrix[np.ix_(~lacks, ~lacks)], cross)
            root = np.linalg.cholesky(matrix[np.ix_(lacks, lacks)] - cross.T @ slopes)
            drawn = (scores[np.ix_(rows, ~lacks)] @ slopes)[:, None] + _normals(len(root)) @ root.T
            places = (
                (special.ndtr(drawn) * len(self.quantiles))
                .astype(int)
                .clip(max=len(self.quantiles) - 1)
            )
            found[np.ix_(rows, np.arange(DRAWS), lacks)] = self.quantiles[
                places, np.flatnonzero(lacks)
            ]
        return found


def by_rows(
    imputer: Imputer | None, x: np.ndarray, function: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Apply a function to draws (rows, draws, inputs), of which a complete row has one."""
    complete = np.isfinite(x).all(axis=1)
    parts, lacking = [function(x[complete, None])] if complete.any() else [], x[~complete]
    for first in range(0, len(lacking), _ROWS_AT_ONCE):
        assert imputer is not None
        parts.append(function(imputer.draws(lacking[first : first + _ROWS_AT_ONCE])))
    return np.concatenate(parts)[np.argsort(np.argsort(~complete, kind="stable"))]


def predictions(model: RuleSystem, drawn: np.ndarray) -> np.ndarray:
    """Return (rows, draws, outputs)."""
    return model.predict(drawn.reshape(-1, drawn.shape[2])).reshape(*drawn.shape[:2], -1)


def completed(
    imputer: Imputer,
    train: Callable[[np.ndarray, np.ndarray, np.ndarray, int], RuleSystem],
    x: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    seed: int,
) -> np.ndarray:
    """Fill in each training row with a draw that also fits its target, by a first model.

    A mean in place of the missing value would bend the model there.
    """
    complete, rng = np.isfinite(x).all(axis=1), np.random.default_rng(seed)

    def picked(drawn: np.ndarray, logs: np.ndarray | float = 0) -> np.ndarray:
        choices = np.argmax(logs + rng.gumbel(size=drawn.shape[:2]), axis=1)
        return drawn[np.arange(len(drawn)), choices]

    guessed, targets = by_rows(imputer, x, picked), y.reshape(len(y), -1)
    used = complete | (complete.sum() < max(FEWEST_COMPLETE, 0.2 * len(x)))
    first = train(guessed[used], y[used], weights[used], seed)
    errors = predictions(first, guessed[used, None])[:, 0] - targets[used]
    noise = np.sqrt(np.mean(errors**2, axis=0)) + 1e-3 * targets.std(axis=0) + 1e-100
    lacking = np.flatnonzero(~complete)
    for own in np.array_split(lacking, -(-len(lacking) // _ROWS_AT_ONCE)):
        misses = predictions(first, drawn := imputer.draws(x[own])) - targets[own, None]
        # Student's t with four degrees of freedom, so that an outlier picks no extreme draw.
        guessed[own] = picked(drawn, -2.5 * np.log1p((misses / noise) ** 2 / 2).sum(axis=2))
    return guessed


def _scores(quantiles: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return the normal quantile of each value's middle rank."""
    ranks = [
        (np.searchsorted(own, values, "left") + np.searchsorted(own, values, "right")) / 2
        for own, values in zip(quantiles.T, x.T, strict=True)
    ]
    return np.where(
        np.isnan(x), np.nan, special.ndtri((np.transpose(ranks) + 0.5) / (len(quantiles) + 1))
    )


def _normals(count: int) -> np.ndarray:
    """Return (draws, count) normal numbers, each column evenly spread over its distribution."""
    ranks = stats.rankdata(np.random.RandomState(0).uniform(size=(count, DRAWS)), axis=1)
    return special.ndtri((ranks.T - 0.5) / DRAWS)
