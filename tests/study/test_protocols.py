"""Rivals' tables as papers print them, and exports as the competitions define them."""

import json
import zipfile

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgde
from helpers import BOX, bowl
from jaxgde import DE, Problem, Study
from jaxgde.study.report import competition, iohprofiler
from jaxgde.study.running.store import StudyWarning


def read(folder, text, problems=("cec2022-f1", "cec2022-f4"), **entry):
    (folder / "r.csv").write_text(text, "utf-8")
    return Study([{"results": "r.csv", "runs": 30, **entry}], list(problems), folder=folder).run()


@pytest.mark.parametrize(
    "text",
    [
        "Function,A,B\nF1,1.5e-3±2e-4,7 ± 1\nF4,2.7±0.5,9±2\n",
        "No.,A,B\n1,1.50E-03 (2.00E-04),7.00E+00 (1.00E+00) +\n4,2.7(0.5)≈,9+/-2 \u2212\n+/=/-,,1/0/1\n",
        "Fun.;A;B\nf1;1,5\u00d710\u207b\u00b3±2e\u22124;7±1†\nf4;2,7±0,5;9±2\n",
        "F,Metric,A,B\nF1,Mean,0.0015,7\n,Std,0.0002,1\nF4,Mean,2.7,9\n,Std,0.5,2\n",
        "F,A mean,A std,B_Mean,B_SD\n1,0.0015,0.0002,7,1\n4,2.7,0.5,9,2\n",
        "Algorithm,No.,Mean,SD\nA,1,0.0015,0.0002\na,4,2.7,0.5\nB,1,7,1\nB,4,9,2\n",
        "Algorithm,F,Mean±Std\nA,1,0.0015±0.0002\n,4,2.7±0.5\nB,1,7±1\n,4,9±2\n",
    ],
)
def test_a_papers_table_is_read_as_printed(text, tmp_path):
    errors = read(tmp_path, text).errors()
    assert errors["algorithm"].tolist() == ["A", "B"] * 2
    np.testing.assert_allclose(
        errors[["mean", "std"]], [[0.0015, 2e-4], [7, 1], [2.7, 0.5], [9, 2]]
    )


def test_names_that_differ_in_case_stay_apart_if_both_are_whole(tmp_path):
    text = "F,jDE,JDE\n1,1±1,2±1\n4,3±1,4±1\n"
    assert read(tmp_path, text).algorithms == ["jDE", "JDE"]


def test_the_revised_numbering_of_cec_2017_is_recognised(tmp_path):
    def means(numbers, **entry):
        text = "F,mean,std\n" + "".join(f"{k},{k},1\n" for k in numbers)
        problems = ["cec2017-f1", "cec2017-f3", "cec2017-f9"]
        return read(tmp_path, text, problems, **entry).table()["r"].tolist()

    with pytest.warns(StudyWarning, match="read in the revised"):
        assert means(range(1, 30)) == [1, 2, 8]
    with pytest.warns(StudyWarning, match="read in the original"):
        assert means(range(1, 11)) == [1, 3, 9]
    assert means(range(1, 11), numbering="revised") == [1, 2, 8]
    assert means(range(1, 31)) == means([1, *range(3, 31)]) == [1, 3, 9]


def test_figures_that_cannot_be_errors_are_questioned(tmp_path):
    text = "F,mean,std\n1,300.0,0\n4,802.7,1\n"
    with pytest.warns(StudyWarning, match="look like values.*includes_optimum"):
        read(tmp_path, text)
    np.testing.assert_allclose(read(tmp_path, text, includes_optimum=True).table()["r"], [0, 2.7])
    assert read(tmp_path, text, includes_optimum=False).table()["r"].tolist() == [300, 802.7]
    with pytest.warns(StudyWarning, match="No error can be negative"):
        read(tmp_path, "F,fun\n1,0\n4,2.7\n")


def test_infeasible_points_hit_no_target_in_the_iohprofiler_export(tmp_path):
    def below(name, limit):
        return Problem(name, jnp.sum, BOX, 0, args=(), constraints=lambda x: limit - jnp.min(x))

    results = Study(
        [DE(pop_size=8)], [below("never", 6), below("late", 4)], 3, generations=99
    ).run()
    iohprofiler.export(results, tmp_path / "ioh.zip")
    with zipfile.ZipFile(tmp_path / "ioh.zip") as archive:
        files = {name: archive.read(name).decode() for name in archive.namelist()}

    def errors(name):
        (text,) = (text for path, text in files.items() if name in path and path.endswith(".dat"))
        return np.array([float(line.split()[1]) for line in text.splitlines() if line[0].isdigit()])

    (index,) = (json.loads(text) for path, text in files.items() if path.endswith("never.json"))
    assert len(index["scenarios"][0]["runs"]) == 3 and errors("never").min() > 100
    assert (
        results.arrays(results.algorithms[0], "late")["history"].min()
        < 11
        < 11.99
        < errors("late").min()
        < 13
    )


def test_feterm_is_the_budget_for_an_unsolved_run(tmp_path):
    problems = [{"suite": "cec2022", "functions": [1, 4]}]
    results = Study([DE(pop_size=30)], problems, 2, max_evals=1000).run()
    competition.export(results, tmp_path)
    assert results.problems == [("cec2022-f1", 10), ("cec2022-f4", 10)]
    assert set(results.frame["nfev"]) == {990}
    assert {np.loadtxt(path)[-1, 0] for path in tmp_path.glob("cec2022/*")} == {1000}


def test_the_u_score_counts_the_evaluations_to_the_target():
    # The quick one spends more evaluations in all.
    algorithms = [DE(pop_size=10), DE(pop_size=70)]
    results = Study(
        algorithms, [{"suite": "bbob", "functions": 1, "dim": 2}], 3, max_evals=6050
    ).run()
    assert (results.frame["error"] == 0).sum() >= 5 and results.frame[
        "nfev"
    ].is_monotonic_decreasing
    solved = results.frame.query("error == 0")["algorithm"].tolist().count(results.algorithms[0])
    assert results.u_score()["score"].tolist() == [3 * solved, 9 - 3 * solved]


def test_a_plan_takes_a_python_function_and_refuses_an_unknown_number():
    results = Study(
        ["de"], [{"function": bowl, "bounds": [-5, 5], "dim": 3}], 1, generations=3
    ).run()
    assert results.problems == [("bowl", 3)]
    assert results.frame["fun"].item() == jaxgde.minimize(bowl, BOX, "de", generations=3).fun
    with pytest.raises(ValueError, match="function of cec2017"):
        Study(["de"], [{"suite": "cec2017", "functions": [2]}])
