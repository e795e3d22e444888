"""Statistics for comparing algorithms. Lower is better; values that are not finite rank last.

Figures tie if they differ by no more than their rounding, in any unit. Every p-value comes with the
size of the effect, and an interval for that.
"""

import dataclasses
import math
from collections.abc import Container
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from jaxgde.core import checks
from jaxgde.study.analysis import effects, ties

__all__ = ["Friedman", "friedman", "holm", "rank_sum", "signed_rank", "welch", "win_tie_loss"]

_PAIRS = ["problem", "dim", "control", "algorithm"]
_EFFECT = ["a12", "a12_low", "a12_high"]
# The signs of up to so many differences are enumerated, as in SciPy.
_MOST_ENUMERATED = 13
_MOST_EXACT = 40


@dataclasses.dataclass(frozen=True)
class Friedman:
    """What `friedman` returns.

    Attributes:
        ranks: Each algorithm's rank, averaged over the problems. The best possible is 1.
        statistic: The chi-squared statistic, corrected for ties.
        pvalue: Its p-value. A small one says that the algorithms are not all equally good.
        nemenyi: Any two algorithms differ significantly if their ranks differ by more than this.
        bonferroni_dunn: The same limit, for comparing the others with one algorithm chosen in
            advance.
        iman_davenport: Iman and Davenport's F statistic, which is less conservative than
            chi-squared.
        iman_davenport_pvalue: Its p-value.
        standard_error: The standard error of a difference between two average ranks.
        concordance: Kendall's W, the size of the effect: 1 if all problems agree on the order, and
            near 0 if they agree only by chance.
        concordance_interval: An interval for it.
        design_effect: How many problems were counted as one, because they share their luck.
    """

    ranks: pd.Series
    statistic: float
    pvalue: float
    nemenyi: float
    bonferroni_dunn: float
    iman_davenport: float = math.nan
    iman_davenport_pvalue: float = math.nan
    standard_error: float = math.nan
    concordance: float = math.nan
    concordance_interval: tuple[float, float] = (math.nan, math.nan)
    design_effect: float = 1.0

    def holm(self, control: str | None = None) -> pd.DataFrame:
        """Test whether each algorithm's average rank differs from that of a control.

        Args:
            control: The algorithm to compare the others with. By default, the best ranked.

        Returns:
            A row for each other algorithm, with the columns `control`, `algorithm`, `rank`, the
                statistic `z`, its two-sided `p`, and `p_holm`, which is adjusted by Holm's method.
                `gap` is by how many ranks it is behind, and `gap_low` and `gap_high` are a 95%
                interval for that.
        """
        control = control or str(self.ranks.idxmin())
        checks.one_of("control", control, self.ranks.index)
        others = self.ranks.drop(control)
        z = (others.to_numpy() - self.ranks[control]) / self.standard_error
        p = 2 * stats.norm.sf(np.abs(z))
        columns = {"algorithm": others.index, "rank": others.to_numpy(), "z": z, "p": p}
        reach = stats.norm.isf(0.025) * np.array([0, -1, 1])
        gaps = self.standard_error * (z[None] + reach[:, None])
        gap = dict(zip(["gap", "gap_low", "gap_high"], gaps, strict=True))
        return pd.DataFrame({"control": control, **columns, "p_holm": holm(p), **gap})


def friedman(
    table: pd.DataFrame,
    alpha: float = 0.05,
    rounding: pd.DataFrame | None = None,
    design_effect: float = 1,
) -> Friedman:
    """Rank algorithms over several problems, and test whether they differ, by Friedman's test.

    Args:
        table: A row for each problem and a column for each algorithm, holding a figure such as the
            mean error. Lower is better.
        alpha: The significance level of the critical differences in rank.
        rounding: How far each figure may be off, such as half a unit of its last printed digit.
        design_effect: If the problems are not independent, how many of them are worth one that is.

    Returns:
        The average ranks, the p-value and the critical differences.

    Examples:
        >>> import pandas as pd
        >>> from jaxgde.study import statistics
        >>> errors = pd.DataFrame({"a": [1, 2, 1, 3], "b": [2, 3, 4, 5], "c": [9, 8, 7, 6]})
        >>> test = statistics.friedman(errors)
        >>> test.ranks.to_dict()
        {'a': 1.0, 'b': 2.0, 'c': 3.0}
        >>> round(test.pvalue, 3)
        0.018
    """
    checks.within("alpha", alpha, 1e-9, 0.5)
    table = pd.DataFrame(table)
    count, algorithms = table.shape
    if algorithms < 2 or count < 1:
        raise ValueError(f"table has shape {table.shape}: give two or more algorithms as columns.")
    values, slack = _worst_last(table), _slack(table, rounding)
    # Each algorithm that is clearly better adds one to a rank, and each that ties a half.
    ranks = np.full(table.shape, 0.5)
    for k in range(algorithms):
        ranks += (1 - np.sign(ties.gaps(values, values[:, [k]], slack + slack[:, [k]]))) / 2
    # SciPy's own test refuses two algorithms, and divides by zero when everything ties.
    centred = ranks - (algorithms + 1) / 2
    variation = np.sum(centred**2)
    statistic = (
        (algorithms - 1) * np.sum(centred.sum(axis=0) ** 2) / variation if variation else 0.0
    )
    checks.within("design_effect", design_effect, 1)
    statistic, problems = statistic / design_effect, max(count / design_effect, 1)
    error = math.sqrt(algorithms * (algorithms + 1) / (6 * problems))
    most = problems * (algorithms - 1)
    rest = most - statistic
    f = (problems - 1) * statistic / rest if rest > 1e-9 else math.inf
    freedom = algorithms - 1, (algorithms - 1) * (problems - 1)
    # If all problems agree, F is infinite, and the chance of that agreement stands in for its own.
    agreement = (1 / math.factorial(algorithms)) ** (problems - 1)
    return Friedman(
        iman_davenport=float(f) if problems > 1 else math.nan,
        iman_davenport_pvalue=float(stats.f.sf(f, *freedom))
        if problems > 1 and f < math.inf
        else agreement,
        standard_error=error,
        design_effect=design_effect,
        concordance=float(statistic / most),
        concordance_interval=effects.of_concordance(statistic, algorithms - 1, most, alpha),
        ranks=pd.Series(ranks.mean(axis=0), index=table.columns, name="rank"),
        statistic=float(statistic),
        pvalue=float(stats.chi2.sf(statistic, algorithms - 1)),
        nemenyi=float(
            stats.studentized_range.isf(alpha, algorithms, np.inf) / math.sqrt(2) * error
        ),
        bonferroni_dunn=float(stats.norm.isf(alpha / (2 * (algorithms - 1))) * error),
    )


def signed_rank(
    table: pd.DataFrame,
    control: str,
    rounding: pd.DataFrame | None = None,
    design_effect: float = 1,
) -> pd.DataFrame:
    """Compare a control with each other algorithm across problems, by Wilcoxon's signed-rank test.

    Problems on which the two tie are dropped, and equal differences share their mean rank. The
    p-value is exact if up to 13 problems are left, and otherwise that of `scipy.stats.wilcoxon`.

    Args:
        table: A row for each problem and a column for each algorithm. Lower is better.
        control: The column to compare the others with.
        rounding: How far each figure may be off, such as half a unit of its last printed digit.
        design_effect: If the problems are not independent, how many of them are worth one that is.

    Returns:
        A row for each other algorithm, with the columns `control`, `algorithm`, `r_plus`,
            `r_minus`, `p`, and `p_holm`, which is adjusted by Holm's method. `r_plus` sums the
            ranks of the problems on which the control is better, and `r_minus` of those where it is
            worse. `won` is the share of the problems that it wins, with ties as halves, and
            `won_low` and `won_high` are a 95% interval for that.
    """
    checks.one_of("control", control, table.columns)
    checks.within("design_effect", design_effect, 1)
    values = dict(zip(table.columns, _worst_last(table).T, strict=True))
    slack = dict(zip(table.columns, _slack(table, rounding).T, strict=True))
    rows = [
        [
            control,
            name,
            *_signed(
                values[control], values[name], slack[control] + slack[name], 0.05, design_effect
            ),
        ]
        for name in table.columns.drop(control)
    ]
    columns = ["control", "algorithm", "r_plus", "r_minus", "p", "won", "won_low", "won_high"]
    result = pd.DataFrame(rows, columns=columns)
    result.insert(5, "p_holm", holm(result["p"]))
    return result


def _signed(
    ours: np.ndarray,
    theirs: np.ndarray,
    slack: np.ndarray | float,
    alpha: float,
    design_effect: float = 1,
) -> tuple[float, ...]:
    """Return Wilcoxon's two sums and p, and then the share of the pairs won, with its interval."""
    gaps = ties.gaps(ours, theirs, slack)
    noise = (ties.resolution(ours) + ties.resolution(theirs))[gaps != 0]
    ranks = stats.rankdata(ties.merged(np.abs(gaps[gaps != 0]), noise))
    signed, won = np.sign(gaps[gaps != 0]) * ranks, float(np.mean(np.sign(gaps) + 1) / 2)
    if len(signed) <= _MOST_ENUMERATED:
        flips = np.arange(2 ** len(signed))[:, None] >> np.arange(len(signed)) & 1
        pvalue = np.mean(np.abs((2 * flips - 1) @ ranks) >= abs(signed.sum()))
    else:  # SciPy chooses between its exact and approximate p-values with the ties counted
        pvalue = stats.wilcoxon(np.pad(signed, (0, len(gaps) - len(signed)))).pvalue
    if design_effect > 1:
        pvalue = 2 * stats.norm.sf(stats.norm.isf(pvalue / 2) / design_effect**0.5)
    sums = ranks[signed > 0].sum(), ranks[signed < 0].sum()
    return *sums, float(pvalue), won, *effects.of_share(won, len(gaps) / design_effect, alpha)


def rank_sum(runs: pd.DataFrame, control: str, alpha: float = 0.05) -> pd.DataFrame:
    """Compare a control's runs with each other algorithm's on each problem, by the rank-sum test.

    Args:
        runs: A row for each run, with the columns `algorithm`, `problem`, `dim` and `error`. A
            column `rounding` may say how far a printed error is off; others within that tie with it.
        control: The algorithm to compare the others with.
        alpha: The significance level.

    Returns:
        A row for each problem and other algorithm, with the columns `problem`, `dim`, `control`,
            `algorithm`, `a12`, `p`, `p_holm` and `outcome`. `a12` is Vargha and Delaney's effect
            size, the chance that a run of the control beats one of the other, and `a12_low` and
            `a12_high` are an interval for it. `p_holm` is adjusted by Holm's method over that
            algorithm's problems, and decides whether `outcome` is a "win", "tie" or "loss" for the
            control.
    """
    return of_runs(runs, control, alpha, paired=()).drop(columns="test")


def of_runs(
    runs: pd.DataFrame,
    control: str,
    alpha: float,
    paired: Container[tuple[str, int, str]],
    exact: bool = False,
) -> pd.DataFrame:
    """Like `rank_sum`, with the signed-rank test of equal `run`s between two `paired` cells.

    `exact` is for a very small `alpha`. The normal approximation, which SciPy takes for more than
    eight runs, overstates such a p tenfold.
    """
    checks.within("alpha", alpha, 1e-9, 0.5)
    checks.one_of("control", control, runs["algorithm"].unique())
    rows = []
    for (problem, dim), on_problem in runs.groupby(["problem", "dim"], sort=False):
        cells = dict(list(on_problem.groupby("algorithm", sort=False)))
        ours = cells.pop(control, None)
        for name, theirs in cells.items() if ours is not None else ():
            in_pairs = (problem, dim, control) in paired and (problem, dim, name) in paired
            if in_pairs and ours["run"].isin(theirs["run"]).any():
                test = _in_pairs(ours, theirs, alpha)
            else:
                test = _in_sums(ours, theirs, alpha, exact)
            rows.append([problem, dim, control, name, *test])
    result = pd.DataFrame(rows, columns=[*_PAIRS, "test", "leads", "p", *_EFFECT])
    return _decided(result, alpha)


def _in_sums(
    ours: pd.DataFrame, theirs: pd.DataFrame, alpha: float, exact: bool
) -> tuple[object, ...]:
    both = pd.concat([theirs, ours])
    errors = _worst_last(both["error"])
    if "rounding" in both:
        errors = ties.as_printed(errors, both["rounding"].fillna(0).to_numpy(float))
    ranks, a12, pvalue = stats.rankdata(ties.merged(errors, ties.resolution(errors))), 0.5, 1.0
    if np.ptp(ranks):
        method = "exact" if exact and len(set(ranks)) == len(ranks) <= _MOST_EXACT else "auto"
        test = stats.mannwhitneyu(ranks[: len(theirs)], ranks[len(theirs) :], method=method)
        a12, pvalue = test.statistic / (len(ours) * len(theirs)), test.pvalue
    return "rank-sum", a12 > 0.5, pvalue, a12, *effects.of_a12(a12, len(ours), len(theirs), alpha)


def _in_pairs(ours: pd.DataFrame, theirs: pd.DataFrame, alpha: float) -> tuple[object, ...]:
    both = ours.merge(theirs, on="run")
    won, lost, *rest = _signed(_worst_last(both["error_x"]), _worst_last(both["error_y"]), 0, alpha)
    return "paired", won > lost, *rest


def welch(summaries: pd.DataFrame, control: str, alpha: float = 0.05) -> pd.DataFrame:
    """Compare a control with each other algorithm on each problem, by Welch's t-test.

    Use it in place of `rank_sum` when only summaries of the runs are known, as from a paper. If the
    numbers of runs differ, p is the larger of Welch's and Student's: a few runs may show no spread
    only because they missed a rare outcome.

    Args:
        summaries: A row for each algorithm and problem, with the columns `algorithm`, `problem`,
            `dim`, `mean`, `std` and `runs`. A column `rounding` may say how far a mean is off, such
            as half a unit of its last printed digit. Only the gap beyond that counts.
        control: The algorithm to compare the others with.
        alpha: The significance level.

    Returns:
        A table like that of `rank_sum`. Its `a12` is what normal errors would give.
    """
    checks.within("alpha", alpha, 1e-9, 0.5)
    checks.one_of("control", control, summaries["algorithm"].unique())
    is_control = summaries["algorithm"] == control
    both = summaries[~is_control].merge(
        summaries[is_control], on=["problem", "dim"], suffixes=("", "_")
    )
    means, stds, runs, slack = (
        both.reindex(columns=[name + "_", name]).to_numpy(float).T
        for name in ("mean", "std", "runs", "rounding")
    )
    means, slack = _worst_last(means), np.nansum(slack, axis=0)
    gap = ties.gaps(means[0], means[1], slack)
    with np.errstate(all="ignore"):
        unit = np.where(np.max(stds, axis=0) > 0, np.max(stds, axis=0), 1)  # squares may underflow
        stds, slack, gap = stds / unit, slack / unit, gap / unit
        beyond, spread = np.maximum(np.abs(gap) - slack, 0), np.hypot(*stds)
        sides = 0, stds[0], runs[0], beyond, stds[1], runs[1]
        p = np.maximum(*(stats.ttest_ind_from_stats(*sides, each).pvalue for each in (False, True)))
        reach = slack + stats.t.isf(alpha / 2, runs.min(axis=0) - 1) * np.hypot(*stds / runs**0.5)
        a12 = stats.norm.cdf((gap + np.outer([0, -1, 1], reach)) / spread)
    # Without any spread, or with a failed run, the means alone decide.
    plain = np.isnan(p) & (gap != 0) & (runs.min(axis=0) > 1)
    a12[0] = np.where(np.isnan(a12[0]), (np.sign(gap) + 1) / 2, a12[0])
    for row in np.flatnonzero(~(spread > 0)):
        a12[1:, row] = effects.of_a12(a12[0, row], *runs[:, row], alpha)  # type: ignore[call-arg]
    result = both[["problem", "dim"]].assign(control=control, algorithm=both["algorithm"])
    result = result.assign(p=np.where(plain, 0, np.nan_to_num(p, nan=1)), leads=gap > 0)
    return _decided(result.assign(**dict(zip(_EFFECT, a12, strict=True))), alpha)


def _decided(tests: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """`leads` tells which way a difference goes."""
    tests["p"] = tests["p"].astype(float)
    tests["p_holm"] = tests.groupby("algorithm")["p"].transform(holm)
    better = np.where(tests["leads"], "win", "loss")
    tests["outcome"] = np.where(tests["p_holm"] < alpha, better, "tie")
    columns = [*_PAIRS, "a12", "p", "p_holm", "outcome", *_EFFECT[1:], "test"]
    return tests[[name for name in columns if name in tests]]


def win_tie_loss(comparisons: pd.DataFrame) -> pd.DataFrame:
    """Count on how many problems the control wins, ties and loses against each other algorithm.

    Args:
        comparisons: A table from `rank_sum` or `welch`.

    Returns:
        A row for each pair, with the columns `control`, `algorithm`, `win`, `tie` and `loss`.
    """
    counts = {kind: comparisons["outcome"] == kind for kind in ("win", "tie", "loss")}
    pairs = comparisons.assign(**counts).groupby(["control", "algorithm"], sort=False)
    return pairs[list(counts)].sum().reset_index()


def holm(pvalues: Any) -> np.ndarray:
    """Adjust the p-values of several tests for their number, by Holm's step-down method.

    Args:
        pvalues: A p-value for each test.

    Returns:
        The adjusted p-values, in the same order.
    """
    values = np.asarray(pvalues, float)
    order = np.argsort(values, kind="stable")
    adjusted = np.empty_like(values)
    adjusted[order] = np.maximum.accumulate(values[order] * np.arange(len(values), 0, -1))
    return np.minimum(adjusted, 1)


def describe(values: Any) -> dict[str, float]:
    """Return the count, mean, sample deviation, median, best and worst of some runs."""
    values = _worst_last(values)
    spread_exists = len(values) > 1 and np.isfinite(values).all()
    # Squares of errors such as 1e-200 would underflow.
    scale = np.abs(values).max() or 1
    return {
        "runs": len(values),
        "mean": np.mean(values),
        "std": scale * np.std(values / scale, ddof=1) if spread_exists else np.nan,
        "median": np.median(values),
        "best": values.min(),
        "worst": values.max(),
    }


def expected_running_time(hits: np.ndarray, nfev: np.ndarray) -> float:
    """Return the evaluations spent per success. `hits` is 0 for a run that never succeeded."""
    successes = np.count_nonzero(hits)
    return float(np.where(hits > 0, hits, nfev).sum() / successes) if successes else math.inf


def _worst_last(values: Any) -> np.ndarray:
    values = np.asarray(values, float)
    return np.where(np.isfinite(values), values, np.inf)


def _slack(table: pd.DataFrame, rounding: pd.DataFrame | None) -> np.ndarray:
    if rounding is None:
        return np.zeros(table.shape)
    return np.nan_to_num(rounding.reindex(table.index, columns=table.columns).to_numpy(float))
