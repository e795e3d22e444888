import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxgde.papers.verdicts import published
from jaxgde.study import statistics


def test_the_thesis_ranks_and_critical_difference():
    test = statistics.friedman(published("thesis-ranks").query("dim == 30").iloc[:, 2:])
    assert test.ranks.round(2).tolist() == [1, 3.54, 3.15, 2.31] and round(test.nemenyi, 2) == 1.30
    assert test.bonferroni_dunn == pytest.approx(2.394 * np.sqrt(20 / 78), abs=1e-3)


@pytest.mark.parametrize("seed", range(8))
def test_agreement_with_scipy_on_tables_with_ties(seed):
    table = pd.DataFrame(
        np.random.default_rng(seed).integers(0, 9, (20, 4)) * 1.0, columns=list("abcd")
    )
    ours, theirs = statistics.friedman(table), stats.friedmanchisquare(*table.to_numpy().T)
    assert (ours.statistic, ours.pvalue) == pytest.approx(tuple(theirs))
    runs = table.melt(var_name="algorithm", value_name="error").assign(problem="p", dim=1)
    signed, sums = statistics.signed_rank(table, "a"), statistics.rank_sum(runs, "a")
    for k, name in enumerate("bcd"):
        differences = (table[name] - table["a"])[table[name] != table["a"]]
        assert (min(signed.r_plus[k], signed.r_minus[k]), signed.p[k]) == pytest.approx(
            tuple(stats.wilcoxon(differences))
        )
        assert sums.p[k] == pytest.approx(stats.mannwhitneyu(table["a"], table[name]).pvalue)
        pairs = np.subtract.outer(table[name].to_numpy(), table["a"].to_numpy())
        assert sums.a12[k] == pytest.approx(np.mean((np.sign(pairs) + 1) / 2))


def test_ties_and_failures():
    table = pd.DataFrame(
        {"a": [0.0] * 12, "same": [0.0] * 12, "broken": [np.nan, np.inf, -np.inf] * 4}
    )
    assert statistics.friedman(table).ranks.tolist() == [1.5, 1.5, 3]
    assert statistics.friedman(table[["a", "same"]]).pvalue == 1
    assert statistics.signed_rank(table, "a").p.round(2).tolist() == [1, 0]
    runs = table.melt(var_name="algorithm", value_name="error").assign(problem="p", dim=1)
    assert statistics.win_tie_loss(statistics.rank_sum(runs, "a"))[
        ["win", "tie", "loss"]
    ].to_numpy().tolist() == [[0, 1, 0], [1, 0, 0]]
    described = statistics.describe([1.0, 2.0, np.nan])
    assert (described["median"], described["worst"]) == (2, np.inf)
    assert statistics.describe([1e-200, 3e-200])["std"] == pytest.approx(
        2**0.5 * 1e-200, rel=1e-9, abs=0
    )


def test_holm_and_expected_running_time():
    np.testing.assert_allclose(statistics.holm([0.04, 0.01, 0.03, 0.6]), [0.09, 0.04, 0.09, 0.6])
    assert statistics.expected_running_time(np.array([100, 0, 300]), np.array([1000] * 3)) == 700
    assert statistics.expected_running_time(np.zeros(2), np.ones(2)) == np.inf
