import errno
import json
import os
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxgde
from helpers import BOX, FIXTURES, bowl, pdflatex
from jaxgde import Problem, Study
from jaxgde.algorithms.fade import CONTROLLERS
from jaxgde.study import Results, StudyWarning, plots


def study(algorithms=("gde", "de"), problems=("sphere",), runs=4, **options):
    return Study(list(algorithms), list(problems), runs, **{"generations": 30, "dims": 3} | options)


def blocks(paths):
    """The runs of each block among these files, which are named after them."""
    names = [path.stem.split("-") for path in paths if path.match("cells/*/*.npz")]
    return [range(int(first), int(end)) for first, end in names]


def test_a_cell_is_minimize_and_its_summary_is_right():
    results = study(generations=60).run()
    direct = jaxgde.minimize(jaxgde.problems.get("sphere", 3), runs=4, generations=60)
    np.testing.assert_allclose(
        results.arrays("gde", "sphere")["history"], direct.history, rtol=1e-9
    )
    for precision in (1e-2, 3e-3):
        row = results.summary(precision).iloc[0]
        assert row["success"] == 1 and row["ert"] == np.mean(
            100 * (1 + (direct.history <= precision).argmax(axis=1))
        )
    assert row["std"] == pytest.approx(direct.fun.std(ddof=1), rel=1e-9, abs=0)


def test_only_what_is_new_is_computed(tmp_path, written):
    study().run(tmp_path / "a")
    written.clear()
    study().run(tmp_path / "a")
    assert not blocks(written)
    larger = study(problems=["sphere", "f9"], runs=6)
    larger.run(tmp_path / "a")
    assert blocks(written) == [range(4, 6)] * 2 + [range(6)] * 2
    larger.run(tmp_path / "b")
    assert (tmp_path / "a/results.csv").read_text() == (tmp_path / "b/results.csv").read_text()
    with pytest.warns(StudyWarning, match="leaves out .* gde on rastrigin .* from number 2 on"):
        assert len(study(runs=2).run(tmp_path / "a").frame) == 4
    assert larger.run(tmp_path / "a").computed == 0


def test_a_changed_setting_never_mixes_with_old_results(tmp_path, written):
    study(["gde"]).run(tmp_path)
    with pytest.warns(StudyWarning, match="generations was 30 and is now 31"):
        assert (study(["gde"], generations=31).run(tmp_path).frame["nfev"] == 3200).all()
    written.clear()
    with pytest.warns(StudyWarning, match="generations"):
        study(["gde"]).run(tmp_path)
    assert not blocks(written)


def test_a_function_from_a_file_is_computed_again_when_edited(tmp_path):
    plan = tmp_path / "plan.toml"
    plan.write_text(
        'runs = 2\ngenerations = 5\nalgorithms = ["de"]\n[[problems]]\n'
        'function = "model.py:loss"\nbounds = [0, 1]\ndim = 2\nhost = true\n'
    )
    (tmp_path / "model.py").write_text("LEVEL = 1\ndef loss(x):\n    return LEVEL\n")
    assert Study.from_toml(plan).run(tmp_path).frame["fun"].tolist() == [1, 1]
    (tmp_path / "model.py").write_text("LEVEL = 2\ndef loss(x):\n    return LEVEL\n")
    with pytest.warns(StudyWarning, match="objective was changed"):
        assert Study.from_toml(plan).run(tmp_path).frame["fun"].tolist() == [2, 2]


def test_a_sweep_compiles_once(compilations, on_cpu):
    study(["de"]).run()
    compilations.clear()
    results = study([{"name": "de", "F": [0.4, 0.9], "CR": [0.1, 1]}]).run()
    assert (
        not compilations
        and results.algorithms[1] == "de(F=0.4, CR=1)"
        and results.table().nunique(axis=1).item() == 4
    )


def test_damage_and_a_full_disk_lose_no_finished_cell(tmp_path, monkeypatch, written):
    whole = study().run(tmp_path).frame
    block = next(tmp_path.glob("cells/*/*.npz"))
    block.write_bytes(block.read_bytes()[:-50])
    with pytest.raises(ValueError, match="Run the study again"):
        Results.load(tmp_path)
    (tmp_path / "manifest.json").write_text("{")
    written.clear()
    with pytest.warns(StudyWarning, match="damaged"):
        pd.testing.assert_frame_equal(study().run(tmp_path).frame, whole)
    assert len(blocks(written)) == 1

    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with (
        monkeypatch.context() as patch,
        pytest.raises(OSError, match=r"No space.*Nothing already saved is lost"),
    ):
        patch.setattr(os, "fsync", full)
        study(runs=5).run(tmp_path)
    pd.testing.assert_frame_equal(Results.load(tmp_path).frame, whole)


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        ('algorithms = ["gde"]\nproblems = ["f1"]\ngeneratons = 5', "Did you mean 'generations'"),
        (
            'algorithms = [{name = "gde", popsize = 5}]\nproblems = ["f1"]',
            "Did you mean 'pop_size'",
        ),
        ('algorithms = ["gde", "gde"]\nproblems = ["f1"]', "appears 2 times"),
        ('algorithms = ["gde"]\nproblems = ["f1", {name = "f2", dimm = 3}]', "Did you mean 'dim'"),
        (
            'algorithms = ["gde"]\nproblems = [{function = "no.py:f", bounds = [[0, 1]]}]',
            "file that exists",
        ),
        ('algorithms = ["gde"]', "has no problems"),
        ("algorithms = [", "not valid TOML"),
    ],
)
def test_a_plan_is_checked_whole(tmp_path, plan, message):
    (tmp_path / "plan.toml").write_text(plan, encoding="utf-8-sig")
    with pytest.raises(ValueError, match=message):
        Study.from_toml(tmp_path / "plan.toml")


@pytest.mark.slow
def test_training_methods_compete_on_a_table(tmp_path):
    x = np.linspace(0, 1, 60)
    pd.DataFrame({"x": x, "y": x**2}).to_csv(tmp_path / "t.csv", index=False)
    problem = {"data": "t.csv", "target": "y", "rules": 2, "folds": 2}
    results = Study(
        [{"name": "adam", "learning_rate": [0.05, 1e-6]}],
        [problem],
        3,
        generations=500,
        folder=tmp_path,
    ).run()
    assert (
        results.table().iloc[0, 0] < 0.02 < results.table().iloc[0, 1] and len(results.frame) == 6
    )


def test_a_report_with_a_failing_cell_and_hostile_names(tmp_path):
    def broken(x):
        raise RuntimeError("<script>")

    names = ["<b>a_b & c</b> $x^", "=1+1"]
    problems = [
        Problem(names[0], bowl, BOX, 0.0),
        Problem(names[1], bowl, BOX),
        Problem("bad", broken, BOX),
    ]
    with pytest.warns(StudyWarning, match="RuntimeError"):
        results = study(["gde", {"name": "de", "label": "_[de]"}], problems).run(tmp_path)
    stored = pd.read_csv(tmp_path / "results.csv")
    assert stored["problem"].unique().tolist() == [names[0], "'=1+1", "bad"]
    assert stored["status"].value_counts().to_dict() == {"generations": 16, "failed": 8}
    page = Results.load(tmp_path).report().read_text()
    assert (
        "&lt;b&gt;a_b &amp; c" in page
        and "<script>" not in page
        and "<b>a_b" not in page
        and "http" not in page.split("base64")[0]
    )
    assert len(list(tmp_path.glob("figures/*.pdf"))) == page.count("<img") == 9
    assert r"\textless{}b\textgreater{}a\_b \& c" in (tmp_path / "tables/summary.tex").read_text()
    assert "\n=" not in (tmp_path / "tables/summary.csv").read_text()
    with zipfile.ZipFile(tmp_path / "iohanalyzer.zip") as archive:
        index = json.loads(archive.read("1-gde/IOHprofiler_f2_1-1.json"))["scenarios"][0]
        assert (
            archive.read("1-gde/" + index["path"]).count(b"evaluations raw_y")
            == len(index["runs"])
            == 4
        )
    assert index["runs"][0]["best"]["y"] == results.arrays("gde", "=1+1")["fun"][0]
    inputs = "".join(rf"\input{{tables/{path.name}}}" for path in tmp_path.glob("tables/*.tex"))
    start = r"\documentclass{article}\usepackage{booktabs,longtable}\begin{document}"
    (tmp_path / "paper.tex").write_text(start + inputs + r"\end{document}")
    pdflatex(tmp_path / "paper.tex")


def test_the_control_surface_spans_the_controllers_outputs():
    surface = plots.control_surfaces().axes[0].collections[0]
    corners = [float(CONTROLLERS["F"](*np.float64([v, v]))) for v in (0, 1)]
    assert np.allclose([surface.zmin, surface.zmax], corners, atol=0.05)


@pytest.mark.broad
def test_a_version_1_study_opens_and_resumes(tmp_path, written):
    folder = shutil.copytree(FIXTURES / "study-v1", tmp_path / "old")
    stored = pd.read_csv(folder / "results.csv", converters={"fun": float})
    assert Results.load(folder).frame["fun"].tolist() == stored["fun"].tolist()
    longer = study(["gde"], runs=3, generations=5).run(folder)
    assert (
        blocks(written) == [range(2, 3)]
        and longer.frame["fun"][:2].tolist() == stored["fun"].tolist()
    )


def test_adding_runs_to_those_of_an_older_algorithm_warns(tmp_path):
    folder = shutil.copytree(FIXTURES / "study-v1", tmp_path / "old")
    manifest = json.loads((folder / "manifest.json").read_text())
    del manifest["cells"][0]["settings"]["algorithm"]["deviation"]
    (folder / "manifest.json").write_text(json.dumps(manifest))
    with pytest.warns(StudyWarning, match="before it had deviation"):
        assert len(study(["gde"], runs=3, generations=5).run(folder).frame) == 3
