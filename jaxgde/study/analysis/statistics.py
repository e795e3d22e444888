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
    """The outcome of a Friedman test.

    Attributes:
        ranks: Each algorithm's average rank.
        statistic: The chi-squared statistic, corrected for ties.
        pvalue: Its p-value.
        nemenyi: The critical difference in rank between any two algorithms.
        bonferroni_dunn: The critical difference in rank from one control algorithm.
        iman_davenport: Iman and Davenport's F, which is less conservative than the chi-squared.
        iman_davenport_pvalue: Its p-value.
        standard_error: That of a difference between two average ranks.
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
        """Test each average rank against that of `control`, by default the best, by Holm's method."""
        control = control or str(self.ranks.idxmin())
        checks.one_of("control", control, self.ranks.index)
        others = self.ranks.drop(control)
        z = (others.to_numpy() - self.ranks[control]) / self.standard_error
        p = 2 * stats.norm.sf(np.abs(z))
        columns = {"algorithm": others.index, "rank": others.to_numpy(), "z": z, "p": p}
        return pd.DataFrame({"control": control, **columns, "p_holm": holm(p)})


def friedman(table: pd.DataFrame, alpha: float = 0.05) -> Friedman:
    """Test a table with a row per problem and a column per algorithm."""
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
    """Run Wilcoxon's signed-rank test across problems, between `control` and each other column.

    Problems on which the two tie are dropped, and equal differences share their mean rank, as in
    `scipy.stats.wilcoxon`, whose p-value this is. `r_plus` sums the ranks of the problems on which
    the control is better.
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
    """Run the rank-sum test on each problem, between `control` and each other algorithm.

    `runs` has the columns `algorithm`, `problem`, `dim` and `error`. Holm's correction spans the
    problems of one pair of algorithms. `a12`, Vargha and Delaney's effect size, is the chance that
    a run of the control beats one of the other. `outcome` is the control's: win, tie or loss.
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
    """Like `rank_sum`, by Welch's t-test, for when only `mean`, `std` and `runs` are known."""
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
    """Count the outcomes of `rank_sum` for each pair of algorithms."""
    counts = {kind: comparisons["outcome"] == kind for kind in ("win", "tie", "loss")}
    pairs = comparisons.assign(**counts).groupby(["control", "algorithm"], sort=False)
    return pairs[list(counts)].sum().reset_index()


def holm(pvalues: Any) -> np.ndarray:
    """Adjust p-values by Holm's step-down method."""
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
