import runpy
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxgde
from helpers import BOX, FIXTURES, bowl, finish, python

SCRIPT = Path(__file__).with_name("searches.py")
KINDS = runpy.run_path(str(SCRIPT))
LIKE = {"choices": KINDS["CHOICES"], "network": KINDS["network"]()}
VALUE = {
    "runs": lambda x: np.sum(x**2),
    "pytree": lambda x: KINDS["by_parts"](x)[0],
    "choices": KINDS["by_choices"],
    "network": KINDS["network_loss"],
    "front": lambda x: jax.vmap(KINDS["two_goals"])(x),
}


@pytest.fixture(scope="module")
def result():
    return KINDS["SEARCHES"]["runs"]()


def check_values(folder):
    for name, value in VALUE.items():
        loaded = jaxgde.load(folder / f"{name}.npz", LIKE.get(name))
        assert len(loaded) == 3 and isinstance(loaded, jaxgde.Front) == (name == "front")
        for run in loaded:
            assert_allclose(value(run.x), run.fun, rtol=1e-5)
        assert len(repr(loaded)) < 250 and len(loaded.to_frame()) >= 3 and loaded.plot().axes


def test_results_of_format_1_open():
    check_values(FIXTURES / "results-v1")


@pytest.mark.slow
def test_every_kind_loads_in_another_process(tmp_path):
    finish(python(SCRIPT, tmp_path))
    check_values(tmp_path)


@pytest.mark.parametrize("name", VALUE)
@pytest.mark.parametrize("runs", [slice(None), 1])
def test_saving_loses_nothing(name, runs, tmp_path):
    before = jaxgde.load(FIXTURES / "results-v1" / f"{name}.npz", LIKE.get(name))[runs]
    before.save(tmp_path / "new" / "r.npz")
    after = jaxgde.load(tmp_path / "new" / "r.npz", LIKE.get(name))
    assert jax.tree.structure(after) == jax.tree.structure(before)
    for a, b in zip(*map(jax.tree.leaves, (after, before)), strict=True):
        assert type(a) is type(b) and np.asarray(a).dtype == np.asarray(b).dtype
        assert_array_equal(a, b)


def test_classes_need_a_template_and_odd_arrays_do_not(result, tmp_path):
    path = FIXTURES / "results-v1" / "network.npz"
    with pytest.warns(UserWarning, match="MLP.*like="):
        assert jaxgde.load(path).x["layers"][0]["weight"].shape == (3, 8, 1)
    assert callable(jaxgde.load(path, jaxgde.Box.around(LIKE["network"], 1))[0].x)
    with pytest.raises(ValueError, match="like has a dict where the result has a MLP"):
        jaxgde.load(path, {"w": 1})
    aux = {1: jnp.full(3, 1.5, jnp.bfloat16), 2: jax.random.split(jax.random.key(4), 3)}
    result.replace(aux=aux).save(tmp_path / "r.npz")
    back = jaxgde.load(tmp_path / "r.npz").aux
    assert back[1].dtype == jnp.bfloat16 and (back[1] == 1.5).all() and (back[2] == aux[2]).all()


def test_other_files_are_refused(result, tmp_path):
    with pytest.raises(ValueError, match="not a jaxgde result"):
        jaxgde.load(FIXTURES / "checkpoint-v3.npz")
    result.save(path := tmp_path / "r.npz")
    with zipfile.ZipFile(path) as archive:
        assert all(b"'|O'" not in archive.read(name)[:128] for name in archive.namelist())
    path.write_bytes(path.read_bytes()[:-300])
    with pytest.raises(ValueError, match="damaged"):
        jaxgde.load(path)


def test_an_index_picks_runs(result):
    assert_array_equal(result[-1].x, result.x[2])
    assert_array_equal(result[1:].history, result.history[1:])
    assert len(result[result.fun > result.fun.min()]) == 2 and result[0]
    assert [each.fun for each in result] == list(result.fun)
    assert repr(result[:0]) == "Result(0 runs)"
    with pytest.raises(IndexError, match="there are 3 runs"):
        result[3]
    with pytest.raises(TypeError, match="one run"):
        result[0][0]
    with pytest.raises(TypeError, match=r"Write result\.x"):
        result["x"]


def test_results_of_jax_arrays_and_several_axes_show_too(result):
    stacked = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), result)
    assert "2 problems with 3 runs" in stacked._repr_html_() and len(stacked.to_frame()) == 6
    assert repr(stacked[1]) == repr(result) and stacked.plot().axes[0].lines


def test_tables_have_the_variables_names_and_text_stays_text():
    loaded = jaxgde.load(FIXTURES / "results-v1" / "choices.npz", LIKE["choices"])
    frame = loaded.to_frame()
    assert list(frame)[6:] == ["<kind>", "layers", "rate", "squash", "x.status"]
    assert list(frame["layers"]) == list(loaded.x["layers"])
    assert loaded[1].to_frame().iloc[0, 1:].equals(frame.iloc[1, 1:])
    assert "&lt;kind&gt;" in loaded._repr_html_() and "<kind>" not in loaded._repr_html_()


def test_a_plot_draws_the_median_and_the_quartiles(result):
    curves = np.arange(5.0)[:, None] - np.arange(5.0)[None] / 2
    five = result[[0] * 5].replace(history=curves)
    panel = five.plot().axes[0]
    assert_array_equal(panel.lines[0].get_xydata().T, [result.history_nfev[0], curves[2]])
    assert set(panel.collections[0].get_paths()[0].vertices[:, 1]) == {*curves[1], *curves[3]}
    own = Figure().add_subplot()
    jaxgde.plot({"_a $": five, "b": five[0]}, optimum=-5, ax=own)
    assert_array_equal(own.lines[1].get_ydata(), curves[0] + 5)
    assert len(own.get_legend().texts) == 2
    figure = result.plot("paths")
    assert len(figure.axes) == 5 and figure._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="Choose from: fun, CR"):
        result.plot("G")


@pytest.mark.parametrize("name", ["de", "lshade"])
def test_diversity_is_the_spread_of_the_members_and_changes_no_run(name, tmp_path):
    bounds = [*BOX[:2], (0, 100), (2, 2)]
    options = {"algorithm": jaxgde.algorithms.get(name, pop_size=20), "max_evals": 200}
    found = jaxgde.minimize(bowl, bounds, diversity=True, checkpoint=tmp_path / "c.npz", **options)
    members = np.unique(found.population, axis=0)[:, :3] / [10, 10, 100]
    assert_allclose(found.paths["diversity"][-1], np.sqrt(members.var(axis=0).mean()))
    assert_allclose(found.x, jaxgde.minimize(bowl, bounds, **options).x)
    with pytest.raises(ValueError, match="diversity was changed"):
        jaxgde.minimize(bowl, bounds, checkpoint=tmp_path / "c.npz", **options)
