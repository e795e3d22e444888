"""Intervals for the sizes of effects. Each holds the true size with the chance 1 - alpha."""

from collections.abc import Callable

from scipy import optimize, special, stats


def of_share(share: float, count: float, alpha: float) -> tuple[float, float]:
    """Return Wilson's interval for a share of so many independent trials."""
    return _score_interval(share, lambda true: true * (1 - true) / count, alpha)


def of_a12(a12: float, ours: int, theirs: int, alpha: float) -> tuple[float, float]:
    """Return Newcombe's interval (2006, method 5) for the share of the pairs that one sample wins."""

    def variance(true: float) -> float:
        shared = ((ours + theirs) / 2 - 1) * ((1 - true) / (2 - true) + true / (1 + true))
        return true * (1 - true) * (1 + shared) / (ours * theirs)

    return _score_interval(a12, variance, alpha)


def of_concordance(
    statistic: float, freedom: int, most: float, alpha: float
) -> tuple[float, float]:
    """Return an interval for a chi-squared statistic's noncentrality, as a share of its `most`."""
    low, high = (
        special.chndtrinc(statistic, freedom, tail)
        if stats.chi2.cdf(statistic, freedom) > tail
        else 0
        for tail in (1 - alpha / 2, alpha / 2)
    )
    return float(low / most), min(float(max(high, statistic) / most), 1.0)


def _score_interval(
    share: float, variance: Callable[[float], float], alpha: float
) -> tuple[float, float]:
    """Find the true shares from which an observed one is no surprise. This works at 0 and 1 too."""
    square, inside = special.ndtri(alpha / 2) ** 2, min(max(share, 1e-12), 1 - 1e-12)

    def surprise(true: float) -> float:
        return (share - true) ** 2 - square * variance(true)

    low, high = (
        end if share == end else optimize.brentq(surprise, inside, end) for end in (0.0, 1.0)
    )
    return low, high
