import itertools
import json
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxgde
from helpers import FIXTURES
from jaxgde import Study
from jaxgde.study import Results, rankings, statistics
from jaxgde.study.plan import entries as plan
from jaxgde.study.plan import files as plan_files
from jaxgde.study.report import iohprofiler
from jaxgde.study.running.store import StudyWarning

PROBLEMS = ["cec2022-f1", "cec2022-f2"]
RUNS = "Function,Error\nF1,1e-13\nF1,7e-13\nF1,0\nF2,4.5\nF2,inf\nF2,1.5\n"


def read(folder, *entries, **options):
    return Study(
        [{"results": e} if isinstance(e, str) else e for e in entries],
        PROBLEMS,
        folder=folder,
        **options,
    ).run()


@pytest.mark.parametrize(
    "saved",
    [
        RUNS.encode(),
        RUNS.replace("\n", "\r").encode("utf-16"),
        RUNS.replace(",", ";").replace(".", ",").encode(),
        RUNS.translate({ord(d): ord(d) + 0xFEE0 for d in "0123456789"}).encode(),
    ],
)
def test_runs_are_read_as_people_save_them_and_tie_under_the_floor(saved, tmp_path):
    (tmp_path / "r.csv").write_bytes(saved)
    assert read(tmp_path, "r.csv").frame["error"].tolist() == [0, 0, 0, 4.5, np.inf, 1.5]


def test_errors_under_the_target_tie(tmp_path):
    (tmp_path / "r.csv").write_text(RUNS)
    assert read(tmp_path, "r.csv", target=2).frame["error"].tolist() == [2, 2, 2, 4.5, np.inf, 2]


def test_a_papers_means_get_welchs_test_and_matrices_their_last_errors(tmp_path):
    rng = np.random.default_rng(0)
    (tmp_path / "m").mkdir()
    ours, theirs = rng.uniform(1, 2, (2, 30)), rng.uniform([[1], [3]], [[2], [4]], (2, 25))
    for k in range(2):
        np.savetxt(tmp_path / f"m/My_DE_{k + 1}_10.txt", [*[ours[k] + 9] * 15, ours[k], [2e5] * 30])
    paper = pd.DataFrame({"problem": PROBLEMS, "mean": theirs.mean(1), "SD": theirs.std(1, ddof=1)})
    paper.to_csv(tmp_path / "paper.csv", index=False)
    results = read(tmp_path, "m", {"results": "paper.csv", "runs": 25})
    assert results.algorithms == ["My_DE", "paper"]
    np.testing.assert_allclose(results.table(), np.c_[ours.mean(1), theirs.mean(1)])
    tests = results.compare()
    both = [stats.ttest_ind(ours, theirs, axis=1, equal_var=each).pvalue for each in (False, True)]
    np.testing.assert_allclose(tests["p"], np.max(both, axis=0))
    assert tests["outcome"].tolist() == ["tie", "win"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("problem,error\n1,3\n", "no results for cec2022-f2 in 10"),
        ("problem,error\n1,3\n2,\n2,4\n", "line 3, has no error"),
        ("problem,score\n1,3\n", "It needs problem, and error"),
        ("problem,mean,std\n1,3,1\n2,3,1\n", "Add runs = 51"),
    ],
)
def test_a_file_that_will_not_do_is_refused_with_the_cause(content, message, tmp_path):
    (tmp_path / "r.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        read(tmp_path, "r.csv")


def test_plans_are_read_as_people_save_them(tmp_path):
    path = tmp_path / "plan.toml"
    path.write_bytes('runs = \uff15\rlabel = "\uff15"\r'.encode())
    assert plan_files.read(path) == {"runs": 5, "label": "\uff15"}
    path.write_bytes('label = "Bošković"'.replace("ć", "c").encode("cp1252"))
    with pytest.warns(StudyWarning, match="cp1252"):
        assert plan_files.read(path) == {"label": "Boškovic"}


def test_own_algorithms_get_distinct_labels(tmp_path):
    class Mine(jaxgde.DE):
        pull: float = 1.0

    entries = [{"class": Mine, "F": [0.3, 0.7]}, Mine(pull=2.0), Mine, Mine()]
    labels = [each.label for each in plan.contenders(entries, [], tmp_path)]
    assert labels == ["Mine(F=0.3)", "Mine(F=0.7)", "Mine(pull=2.0)", "Mine #1", "Mine #2"]


def test_the_export_keeps_cocos_numbers(tmp_path):
    results = Study(
        ["de"], [{"name": "bbob-f8", "instance": [3, 71]}], 2, dims=3, generations=5
    ).run()
    iohprofiler.export(results, tmp_path / "a.zip")
    with zipfile.ZipFile(tmp_path / "a.zip") as archive:
        index = json.loads(archive.read("1-de/IOHprofiler_f8_bbob-f8.json"))
    assert index["function_id"] == 8
    assert [run["instance"] for run in index["scenarios"][0]["runs"]] == [3, 3, 71, 71]


def test_a_released_bbob_study_keeps_its_errors_and_reports(tmp_path):
    results = Results.load(FIXTURES / "37da630" / "bbob-study")
    stored = pd.read_csv(FIXTURES / "37da630" / "bbob-study" / "results.csv")
    np.testing.assert_allclose(results.frame["error"], stored["fun"])
    assert "bbob-f9-i2" in results.report(tmp_path).read_text()


def test_the_tests_after_friedmans_match_their_textbook_forms():
    table = pd.DataFrame(
        np.random.default_rng(1).normal([0, 0.5, 1, 0], 1, (14, 4)), columns=list("abcd")
    )
    test, ranks = statistics.friedman(table), table.rank(axis=1).to_numpy()
    # Iman and Davenport's F is that of a two-way analysis of variance on the ranks.
    between, residual = 14 * ranks.mean(0).var() * 4, ((ranks - ranks.mean(0)) ** 2).sum()
    assert test.iman_davenport == pytest.approx(between / 3 / (residual / 39))
    assert test.iman_davenport_pvalue == pytest.approx(stats.f.sf(between / residual * 13, 3, 39))
    assert statistics.friedman(pd.DataFrame([[1, 2, 3]] * 2)).iman_davenport_pvalue == 1 / 6
    p = stats.chi2.sf((ranks.mean(0)[1:] - ranks.mean(0)[0]) ** 2 * 6 * 14 / 20, 1)
    np.testing.assert_allclose(test.holm("a")["p"], p)
    assert test.holm("a")["p_holm"].min() == pytest.approx(3 * p.min())


@pytest.mark.parametrize("count", [9, 29, 60])
def test_wilcoxons_test_matches_scipy_with_ties(count):
    table = pd.DataFrame(np.random.default_rng(count).normal(size=(count, 2)), columns=["a", "b"])
    table.iloc[:3] = 0
    assert statistics.signed_rank(table, "a")["p"][0] == pytest.approx(
        stats.wilcoxon(table.a, table.b).pvalue
    )


def test_the_competitions_scores_match_a_count():
    index = pd.MultiIndex.from_tuples([("f", 10), ("f", 100)], names=["problem", "dim"])
    score = rankings.cec2017_score(pd.DataFrame({"a": [10, 1], "b": [0, 7]}, index))["score"]
    np.testing.assert_allclose(score, [100, 50 * 1.4 / 2.8 + 50 * 0.6 / 0.9])
    rng = np.random.default_rng(0)
    runs = pd.DataFrame(
        itertools.product("cab", "fg", [10], range(7)),
        columns=["algorithm", "problem", "dim", "run"],
    )
    runs = runs.assign(error=rng.integers(0, 3, 42), nfev=rng.integers(1, 5, 42))
    wins = dict.fromkeys("cab", 0)
    for one, other in itertools.permutations(runs.itertuples(), 2):
        if one.problem == other.problem and one.algorithm != other.algorithm:
            a, b = ((each.error, each.nfev * (each.error == 0)) for each in (one, other))
            wins[one.algorithm] += (a < b) + (a == b) / 2
    assert rankings.u_score(runs).set_index("algorithm")["score"].to_dict() == wins
