import numpy as np
import pytest

from helpers import bench
from jaxgde import Study, minimize, problems

DIMS = {"cec2017": [10, 30, 50, 100], "cec2022": [10, 20], "bbob": [2, 5, 10, 40]}


@pytest.mark.slow
@pytest.mark.parametrize("suite", DIMS)
def test_every_function_agrees_with_its_reference_in_one_of_its_dimensions(suite):
    difference, dims = bench("references").difference, DIMS[suite]
    for k, name in enumerate(problems.names(suite)):
        options = {"instance": 1 + 3 * k} if suite == "bbob" else {}
        assert difference(problems.get(name, dims[k % len(dims)], **options)) < 1e-8, name


@pytest.mark.parametrize(("name", "dim"), [("bbob-f7", 3), ("bbob-f13", 100)])
def test_where_ioh_departs_from_the_definition(name, dim):
    assert bench("references").difference(problems.get(name, dim, instance=2)) < 1e-11


@pytest.mark.parametrize("name", ["cec2017-f9", "cec2022-f10", "bbob-f9", "bbob-f20"])
def test_the_optimum_is_where_it_is_said_to_be(name):
    problem = problems.get(name)
    assert problem(problem.x_opt) == pytest.approx(problem.optimum, abs=1e-9)


@pytest.mark.as_user
def test_bbob_instances_share_a_program_and_reach_the_last_target(compilations):
    for instance in (1, 2):
        compilations.clear()
        problem = problems.get("bbob-f2", 3, instance=instance)
        assert minimize(problem, generations=300).fun - problem.optimum < 1e-8
    assert not compilations


def test_a_suite_brings_its_protocol():
    assert Study(["de"], "cec2017").runs == 51 and Study(["de"], "cec2022", dims=20).runs == 30
    assert problems.get("cec2017-f5", 30).benchmark.marks[:5] == (3000, 6000, 9000, 15000, 30000)
    marks = problems.get("cec2022-f1", 10).benchmark.marks
    assert (len(marks), marks[0], marks[1], marks[5], marks[-1]) == (16, 200, 316, 2000, 200_000)
    results = Study(["jade"], ["cec2022-f1"], runs=2).run()
    assert results.frame["error"].tolist() == [0, 0] and results.frame["nfev"].max() < 100_000
    assert results.manifest["cells"][0]["settings"]["max_evals"] == 200_000
    # A search that is cut off at a recording point ends with the value recorded there.
    cut = minimize(problems.get("cec2022-f1"), algorithm="jade", runs=2, max_evals=marks[6])
    np.testing.assert_allclose(results.arrays("jade", "cec2022-f1")["recorded"][:, 6], cut.fun)
    with pytest.raises(ValueError, match=r"only for dim in \[10, 20\]"):
        problems.get("cec2022-f1", 30)
