"""Files that hold several problems or fits, as the commit that introduced them wrote them."""

import runpy
from pathlib import Path

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgde
from helpers import FIXTURES


@pytest.mark.broad
def test_results_of_format_2_and_a_checkpoint_of_fits_open(tmp_path):
    folder, names = (
        FIXTURES / "results-v2",
        runpy.run_path(str(Path(__file__).with_name("write_v2.py"))),
    )
    problems = jaxgde.load(folder / "problems.npz")
    assert problems.axes == ("problem",)
    assert_allclose(problems.x[:, 0], names["RATES"], atol=0.01)
    fit = jaxgde.load(folder / "fit.npz", like=names["decay"])
    assert_allclose(fit.params["rate"], names["RATES"], atol=1e-3)
    assert_allclose(fit.predict(), fit.ydata, atol=1e-3)
    (tmp_path / "checkpoint.npz").write_bytes((folder / "checkpoint.npz").read_bytes())
    assert_array_equal(names["fitted"](checkpoint=tmp_path).covariance, fit.covariance)
