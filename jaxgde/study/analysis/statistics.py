"""Statistics for comparing algorithms. Lower is better; values that are not finite rank last."""

import dataclasses
import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from jaxgde.core import checks

__all__ = ["Friedman", "friedman", "holm", "rank_sum", "signed_rank", "welch", "win_tie_loss"]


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
    """

    ranks: pd.Series
    statistic: float
    pvalue: float
    nemenyi: float
    bonferroni_dunn: float
    iman_davenport: float = math.nan
    iman_davenport_pvalue: float = math.nan
    standard_error: float = math.nan

    def holm(self, control: str | None = None) -> pd.DataFrame:
        """Test whether each algorithm's average rank differs from that of a control.

        Args:
            control: The algorithm to compare the others with. By default, the best ranked.

        Returns:
            A row for each other algorithm, with the columns `control`, `algorithm`, `rank`, the
                statistic `z`, its two-sided `p`, and `p_holm`, which is adjusted by Holm's method.
        """
        control = control or str(self.ranks.idxmin())
        checks.one_of("control", control, self.ranks.index)
        others = self.ranks.drop(control)
        z = (others.to_numpy() - self.ranks[control]) / self.standard_error
        p = 2 * stats.norm.sf(np.abs(z))
        columns = {"algorithm": others.index, "rank": others.to_numpy(), "z": z, "p": p}
        return pd.DataFrame({"control": control, **columns, "p_holm": holm(p)})


def friedman(table: pd.DataFrame, alpha: float = 0.05) -> Friedman:
    """Rank algorithms over several problems, and test whether they differ, by Friedman's test.

    Args:
        table: A row for each problem and a column for each algorithm, holding a figure such as the
            mean error. Lower is better.
        alpha: The significance level of the critical differences in rank.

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
    problems, algorithms = table.shape
    if algorithms < 2 or problems < 1:
        raise ValueError(f"table has shape {table.shape}: give two or more algorithms as columns.")
    ranks = stats.rankdata(_worst_last(table), axis=1)
    # SciPy's own test refuses two algorithms, and divides by zero when everything ties.
    centred = ranks - (algorithms + 1) / 2
    variation = np.sum(centred**2)
    statistic = (
        (algorithms - 1) * np.sum(centred.sum(axis=0) ** 2) / variation if variation else 0.0
    )
    error = math.sqrt(algorithms * (algorithms + 1) / (6 * problems))
    rest = problems * (algorithms - 1) - statistic
    f = (problems - 1) * statistic / rest if rest > 1e-9 else math.inf
    freedom = algorithms - 1, (algorithms - 1) * (problems - 1)
    # If all problems agree, F is infinite, and the chance of that agreement stands in for its own.
    agreement = (1 / math.factorial(algorithms)) ** (problems - 1)
    return Friedman(
        iman_davenport=float(f) if problems > 1 else math.nan,
        iman_davenport_pvalue=float(stats.f.sf(f, *freedom)) if f < math.inf else agreement,
        standard_error=error,
        ranks=pd.Series(ranks.mean(axis=0), index=table.columns, name="rank"),
        statistic=float(statistic),
        pvalue=float(stats.chi2.sf(statistic, algorithms - 1)),
        nemenyi=float(
            stats.studentized_range.isf(alpha, algorithms, np.inf) / math.sqrt(2) * error
        ),
        bonferroni_dunn=float(stats.norm.isf(alpha / (2 * (algorithms - 1))) * error),
    )


def signed_rank(table: pd.DataFrame, control: str) -> pd.DataFrame:
    """Compare a control with each other algorithm across problems, by Wilcoxon's signed-rank test.

    Problems on which the two tie are dropped, and equal differences share their mean rank. The
    p-value is that of `scipy.stats.wilcoxon`.

    Args:
        table: A row for each problem and a column for each algorithm. Lower is better.
        control: The column to compare the others with.

    Returns:
        A row for each other algorithm, with the columns `control`, `algorithm`, `r_plus`,
            `r_minus`, `p`, and `p_holm`, which is adjusted by Holm's method. `r_plus` sums the
            ranks of the problems on which the control is better, and `r_minus` of those where it is
            worse.
    """
    checks.one_of("control", control, table.columns)
    ours, rows = _worst_last(table[control]), []
    for name in table.columns.drop(control):
        theirs = _worst_last(table[name])
        differences = theirs[theirs != ours] - ours[theirs != ours]
        ranks = stats.rankdata(np.abs(differences))
        signed = np.sign(differences) * ranks
        # SciPy chooses between its exact and approximate p-values with the ties counted.
        with_ties = np.pad(signed, (0, len(ours) - len(signed)))
        pvalue = stats.wilcoxon(with_ties).pvalue if len(signed) > 1 else 1.0
        rows.append([control, name, ranks[signed > 0].sum(), ranks[signed < 0].sum(), pvalue])
    result = pd.DataFrame(rows, columns=["control", "algorithm", "r_plus", "r_minus", "p"])
    return result.assign(p_holm=holm(result["p"]))


def rank_sum(runs: pd.DataFrame, control: str, alpha: float = 0.05) -> pd.DataFrame:
    """Compare a control's runs with each other algorithm's on each problem, by the rank-sum test.

    Args:
        runs: A row for each run, with the columns `algorithm`, `problem`, `dim` and `error`.
        control: The algorithm to compare the others with.
        alpha: The significance level.

    Returns:
        A row for each problem and other algorithm, with the columns `problem`, `dim`, `control`,
            `algorithm`, `a12`, `p`, `p_holm` and `outcome`. `a12` is Vargha and Delaney's effect
            size, the chance that a run of the control beats one of the other. `p_holm` is adjusted
            by Holm's method over that algorithm's problems, and decides whether `outcome` is a
            "win", "tie" or "loss" for the control.
    """
    checks.within("alpha", alpha, 1e-9, 0.5)
    checks.one_of("control", control, runs["algorithm"].unique())
    rows = []
    for (problem, dim), on_problem in runs.groupby(["problem", "dim"], sort=False):
        errors = dict(list(on_problem.groupby("algorithm", sort=False)["error"]))
        if control not in errors:
            continue
        ours = _worst_last(errors.pop(control))
        for name, theirs in errors.items():
            ranks = stats.rankdata(np.concatenate([_worst_last(theirs), ours]))
            a12, pvalue = 0.5, 1.0
            if np.ptp(ranks):
                test = stats.mannwhitneyu(ranks[: len(theirs)], ranks[len(theirs) :])
                a12, pvalue = test.statistic / (len(ours) * len(theirs)), test.pvalue
            rows.append([problem, dim, control, name, a12, pvalue])
    result = pd.DataFrame(rows, columns=["problem", "dim", "control", "algorithm", "a12", "p"])
    return _decided(result, result["a12"] > 0.5, alpha)


def welch(summaries: pd.DataFrame, control: str, alpha: float = 0.05) -> pd.DataFrame:
    """Compare a control with each other algorithm on each problem, by Welch's t-test.

    Use it in place of `rank_sum` when only summaries of the runs are known, as from a paper.

    Args:
        summaries: A row for each algorithm and problem, with the columns `algorithm`, `problem`,
            `dim`, `mean`, `std` and `runs`.
        control: The algorithm to compare the others with.
        alpha: The significance level.

    Returns:
        A table like that of `rank_sum`, without `a12`.
    """
    checks.within("alpha", alpha, 1e-9, 0.5)
    checks.one_of("control", control, summaries["algorithm"].unique())
    is_control = summaries["algorithm"] == control
    both = summaries[~is_control].merge(
        summaries[is_control], on=["problem", "dim"], suffixes=("", "_")
    )
    sides = [
        both[name + side].to_numpy(float) for side in ("", "_") for name in ("mean", "std", "runs")
    ]
    with np.errstate(all="ignore"):
        p = stats.ttest_ind_from_stats(*sides, equal_var=False).pvalue
    # Without any spread, or with a failed run, the means alone decide.
    plain = (
        np.isnan(p) & (both["mean"] != both["mean_"]) & (both[["runs", "runs_"]].min(axis=1) > 1)
    )
    result = both[["problem", "dim"]].assign(control=control, algorithm=both["algorithm"])
    result["p"] = np.where(plain, 0, np.nan_to_num(p, nan=1))
    return _decided(result, both["mean_"] < both["mean"], alpha)


def _decided(tests: pd.DataFrame, control_leads: pd.Series, alpha: float) -> pd.DataFrame:
    tests["p"] = tests["p"].astype(float)
    tests["p_holm"] = tests.groupby("algorithm")["p"].transform(holm)
    better = np.where(control_leads, "win", "loss")
    return tests.assign(outcome=np.where(tests["p_holm"] < alpha, better, "tie"))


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
