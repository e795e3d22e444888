"""Checkpoints and a study that commit 9567f6f wrote, of named variables, models and host code."""

import json
import shutil

import binary_9567f6f as binary
import network_9567f6f as network
import numpy as np
import pytest
import stored_9567f6f as program

from helpers import FIXTURES
from jaxgde import HostObjective, Study, minimize
from jaxgde.study import Results
from jaxgde.study.running.store import StudyWarning

pytestmark = pytest.mark.portable


@pytest.mark.parametrize("name", program.problems())
def test_checkpoints_of_9567f6f_resume_as_that_release_went_on(name, tmp_path):
    copy, seen = shutil.copy(program.FOLDER / f"{name}.npz", tmp_path), []
    resumed = program.search(name, checkpoint=copy, callback=lambda r: seen.append(r.nit))
    ends = json.loads((program.FOLDER / "ends.json").read_text())
    assert seen[0] == 5
    np.testing.assert_allclose(resumed.population_fun, ends[name], rtol=1e-4)


def test_a_study_of_9567f6f_resumes_without_computing(tmp_path):
    folder = shutil.copytree(program.FOLDER / "study", tmp_path / "study")
    stored = Results.load(folder).frame
    for _ in range(2):
        results = program.study().run(folder)
        assert results.computed == 0 and results.frame.equals(stored)


def test_resumed_work_knows_its_variables_names_from_then_on(tmp_path):
    host, renamed = HostObjective(program.named_on_host), dict(program.NAMED)
    renamed["size"] = renamed.pop("rate")
    copy = shutil.copy(program.FOLDER / "named-host.npz", tmp_path)
    program.search("named-host", checkpoint=copy)
    with pytest.raises(ValueError, match="structure of the variables was changed"):
        minimize(host, renamed, program.DE, generations=8, dtype="float64", checkpoint=copy)


def test_a_cell_of_the_first_release_is_found_though_no_manifest_lists_it(tmp_path):
    folder = shutil.copytree(FIXTURES / "study-v1", tmp_path / "study")
    stored = Results.load(folder)
    (folder / "manifest.json").unlink()
    runs = len(stored.frame)
    results = Study(["gde"], ["sphere"], runs, dims=3, generations=5, dtype="float64").run(folder)
    assert results.computed == 0 and results.frame.equals(stored.frame)


@pytest.mark.parametrize("name", binary.SEARCHES)
def test_checkpoints_of_binary_searches_go_on(name, tmp_path):
    copy, seen = shutil.copy(binary.FOLDER / f"{name}.npz", tmp_path), []
    resumed = binary.search(name, checkpoint=copy, callback=seen.append)
    assert seen[0].nfev > 200 and 360 < resumed.nfev <= 400
    np.testing.assert_array_equal(binary.search(name, checkpoint=copy).fun, resumed.fun)


def test_a_checkpoint_of_a_network_goes_on(tmp_path):
    copy, seen = shutil.copy(network.FILE, tmp_path), []
    resumed = network.search(checkpoint=copy, callback=seen.append)
    assert 500 < seen[0].nfev < 600 and 2950 < resumed.nfev <= 3000
    assert resumed.fun < seen[0].fun / 2 and resumed.fun == pytest.approx(network.loss(resumed.x))
    assert network.search(checkpoint=copy).fun == resumed.fun


def test_a_study_does_not_mix_runs_with_and_without_binary_operators(tmp_path):
    folder = shutil.copytree(binary.FOLDER / "study", tmp_path / "study")
    assert len(Results.load(folder).frame) == 2
    with pytest.warns(StudyWarning):
        assert binary.study().run(folder).computed == 2
