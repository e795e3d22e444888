import numpy as np
import pytest
from scipy.optimize import Bounds

import jaxgde
from helpers import BOX, bowl
from jaxgde.core.space import make_space


@pytest.mark.parametrize("pair", [(None, 1), (0, np.nan), (-np.inf, 1), (2, 1), (-1e308, 1e308)])
def test_bad_bounds_name_the_coordinate_before_compiling(pair, compilations):
    with pytest.raises(ValueError, match=r"coordinate 1 \(x\[1\]\)"):
        jaxgde.minimize(bowl, [(0, 1), pair])
    assert not compilations


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (0, 1)}, "pair per variable"),
        ({"bounds": None}, "pair per variable"),
        ({"bounds": jaxgde.Box({"a": [0, 3]}, {"a": [1, 1]})}, r"x\['a'\]\[1\]"),
        ({"bounds": jaxgde.Box([0.2], [0.8], True)}, "no integer"),
        ({"x0": [0, 0, 7]}, "7.0 at coordinate 2"),
        ({"x0": [0, np.nan, 0]}, "coordinate 1"),
        ({"x0": [0, 0]}, "shape"),
        ({"runs": 0}, "runs=0"),
        ({"generations": 1.5}, "generations=1.5"),
        ({"max_evals": 50}, "at least 100"),
        ({"seed": -1}, "seed=-1"),
        ({"tol": -1}, "tol=-1"),
        ({"dtype": "float16"}, "float32"),
        ({"algorithm": "GDE "}, "Did you mean 'gde'"),
        ({"init": "sobel"}, "Did you mean 'sobol'"),
        ({"algorithm": jaxgde.DE(pop_size=10**9)}, "GiB"),
        ({"algorithm": jaxgde.CRS(pop_size=4)}, "at least 5"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jaxgde.minimize(bowl, **{"bounds": BOX} | options)


def test_every_form_of_bounds_gives_the_same_space():
    for bounds in (np.array(BOX), Bounds([-5] * 3, 5), jaxgde.Box(-5, [5, 5, 5])):
        space = make_space(bounds, np.dtype(float))
        assert space.lower.tolist() == [-5] * 3 and space.upper.tolist() == [5] * 3


def test_float32_bounds_are_rounded_inwards():
    space = make_space([(-0.1, 0.1)], np.dtype(np.float32))
    assert float(space.lower[0]) >= -0.1 and float(space.upper[0]) <= 0.1


@pytest.mark.parametrize("init", ["sobol", "lhs"])
def test_stratified_starts_fill_every_stratum_and_differ_by_seed(init):
    algorithm = jaxgde.DE(pop_size=16)
    first, second = (
        np.asarray(algorithm.ask(algorithm.init(k, [(0, 16)] * 13, init=init))) for k in (0, 1)
    )
    assert (np.sort(first.astype(int), axis=0) == np.arange(16)[:, None]).all()
    assert (first.astype(int) != second.astype(int)).any()
