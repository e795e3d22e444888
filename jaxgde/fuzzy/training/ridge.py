"""The weights of an FLFS by ridge regression, and the score of the premises that this leaves.

This is NumPy on purpose. The matrices are small and change size with every number of rules that is
tried, so compiling would take longer than all the evaluations of a fit.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

_CENTRES, _WIDTHS = (-0.5, 1.5), (0.05, 10.0)
# The prior of the premises, in the unit box: the mean and deviation of a centre and of a log width.
_TYPICAL, _DEVIATIONS = np.array([[[0.5]], [[0.0]]]), np.array([[[0.3]], [[0.4]]])
_LINEAR_RIDGE = 1e-4
_LARGEST_RIDGE = 1e4
_BLOCK_ROWS = 8192
_EPS = float(np.finfo(float).eps)

Factors = tuple[float, float]


class Solved(NamedTuple):
    """A vector's score, its weights (rules, basis, outputs), and the score's gradient if asked for."""

    score: float
    weights: np.ndarray
    gradient: np.ndarray


class Evidence(NamedTuple):
    """Minus twice the log posterior of premises and ridges, per row, with the weights solved out.

    A rule's weights are those of one global model plus a deviation of its own. One ridge shrinks
    the deviations, and another the global model's sines and cosines. Large ridges therefore leave
    a linear regression, not zero. Unlike the training error, the evidence charges for flexibility.

    A vector holds the centres, the log widths, and the logarithms of the two ridges.
    """

    x: np.ndarray
    basis: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    rules: int

    def at(self, rows: np.ndarray | slice) -> "Evidence":
        """Keep some rows."""
        return Evidence(
            self.x[rows], self.basis[rows], self.y[rows], self.weights[rows], self.rules
        )

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the limits of a vector. Below the smallest ridge, rounding would break the solve."""
        size, ridges = (
            self.rules * self.x.shape[1],
            (30 * max(len(self.x), 64) * _EPS, _LARGEST_RIDGE),
        )
        lower, upper = np.repeat([_CENTRES, np.log(_WIDTHS), np.log(ridges)], [size, size, 2], 0).T
        return lower, upper

    def without(self, vector: np.ndarray, index: int) -> np.ndarray:
        """Give all rules the same set for one input, which then has no say in their strengths."""
        shared = vector.copy()
        self._premises(shared)[:, :, index] = _TYPICAL[:, 0]
        return shared

    def table(self, vector: np.ndarray, factors: Factors) -> np.ndarray:
        """Return each rule's centres, widths and weights, as `FLFS.from_vector` takes them."""
        (centres, log_widths), weights = self._premises(vector), self.solve(vector, factors).weights
        return np.hstack([centres, np.exp(log_widths), weights.reshape(self.rules, -1)]).ravel()

    def design(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the normalised strengths, and their products with the basis (rows, weights)."""
        centres, log_widths = self._premises(vector)
        curvature = np.exp(-2 * log_widths)
        logs = self.x @ (2 * curvature * centres).T - self.x**2 @ curvature.T
        logs -= np.sum(curvature * centres**2, axis=1)
        shares = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -100))
        shares /= shares.sum(axis=1, keepdims=True)
        return shares, (shares[:, :, None] * self.basis[:, None]).reshape(len(shares), -1)

    def solve(
        self, vector: np.ndarray, factors: Factors = (1, 1), gradient: bool = False
    ) -> Solved:
        """Solve the weights. `factors` multiply the two ridges."""
        rules, size, outputs = self.rules, self.basis.shape[1], self.y.shape[1]
        local, shared = np.exp(vector[-2:]) * factors
        # With a global weight of ridge g and deviations of ridge d, the rules' mean weight has
        # ridge 1 / (rules / g + 1 / d), and what is left of their weights has ridge d.
        follows = (np.arange(size) > self.x.shape[1]) | (shared < _LINEAR_RIDGE)
        spread = rules / np.where(follows, shared, _LINEAR_RIDGE)
        mean = 1 / (spread + 1 / local)
        system = np.tile(np.diag(mean - local) / rules, (rules, rules)) + local * np.eye(
            rules * size
        )
        moments, step = np.zeros((rules * size, outputs)), len(self.x) if gradient else _BLOCK_ROWS
        for first in range(0, len(self.x), step):
            part = self.at(slice(first, first + step))
            roots = np.sqrt(part.weights)[:, None]
            part = part._replace(basis=part.basis * roots, y=part.y * roots)
            shares, design = part.design(vector)
            system += design.T @ design
            moments += design.T @ part.y
        try:
            factor = cho_factor(system, check_finite=False)
        except np.linalg.LinAlgError:
            return Solved(
                math.inf, np.linalg.lstsq(system, moments)[0].reshape(rules, size, -1), 0 * vector
            )
        weights, total = cho_solve(factor, moments, check_finite=False), self.weights @ self.y**2
        residual = np.abs(total - np.sum(weights * moments, axis=0)) + 100 * _EPS * (total + 1)
        log_prior = size * (rules - 1) * math.log(local) + np.sum(np.log(mean))
        away, count = (self._premises(vector) - _TYPICAL) / _DEVIATIONS, self.weights.sum()
        cost = outputs * (2 * np.sum(np.log(np.diag(factor[0]))) - log_prior) + np.sum(away**2)
        score = float(np.sum(np.log(residual / count)) + cost / count)
        if not gradient:
            return Solved(score, weights.reshape(rules, size, -1), 0 * vector)

        # The chain rule, from the system and the design back to the ridges and the premises.
        share, scaled = outputs / count, weights / residual
        by_system = scaled @ weights.T + share * cho_solve(
            factor, np.eye(len(system)), check_finite=False
        )
        by_design = 2 * (design @ by_system - part.y @ scaled.T)
        by_shares = np.einsum("irb,ib->ir", by_design.reshape(-1, rules, size), part.basis)
        by_logs = shares * (by_shares - np.sum(shares * by_shares, axis=1, keepdims=True))
        centres, log_widths = self._premises(vector)
        level, linear, square = (
            by_logs.sum(axis=0)[:, None],
            by_logs.T @ self.x,
            by_logs.T @ self.x**2,
        )
        by_premises = np.stack(
            [linear - centres * level, square - centres * (2 * linear - centres * level)]
        )
        by_premises = 2 * np.exp(-2 * log_widths) * by_premises + 2 * away / _DEVIATIONS / count
        traces = np.einsum("rbsb->b", by_system.reshape(rules, size, rules, size)) / rules
        by_mean = (traces - share / mean) * mean**2
        by_local = local * (np.trace(by_system) - traces.sum()) + by_mean.sum() / local
        by_ridges = by_local - share * size * (rules - 1), np.sum(by_mean * spread * follows)
        return Solved(
            score, weights.reshape(rules, size, -1), np.r_[by_premises.ravel(), by_ridges]
        )

    def _premises(self, vector: np.ndarray) -> np.ndarray:
        return vector[:-2].reshape(2, self.rules, -1)
