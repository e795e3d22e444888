"""`curve_fit` against SciPy's, certified values and simulations."""

import json
import signal
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxgde
from helpers import ROOT, bench, finish, python
from jaxgde import Each, Real, Status, curve_fit
from jaxgde.runtime import accelerator_path

T = np.linspace(0, 5, 24)
TRUE, BOUNDS = np.array([2.0, 0.9, 0.5]), ([0, 0, -2], [10, 8, 2])
NAMED = {"size": (0, 10), "rate": (0, 8), "level": (-2, 2)}
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}


def decay(t, size, rate, level):
    return size * jnp.exp(-rate * t) + level


def plain(t, size, rate, level):
    return size * np.exp(-rate * t) + level


def noisy(shape=(), sigma=0.05, seed=0):
    return plain(T, *TRUE) + sigma * np.random.default_rng(seed).normal(size=(*shape, len(T)))


def agree(fit, expected, rtol=1e-4):
    for found, wanted in zip(fit, expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol)


@pytest.mark.broad
@pytest.mark.as_user
@pytest.mark.parametrize("absolute", [False, True])
def test_it_takes_scipys_call_and_gives_its_covariance(absolute):
    y, sigma = noisy(), np.linspace(0.03, 0.1, len(T))
    correlated = 0.01 * 0.5 ** np.abs(np.subtract.outer(*[np.arange(len(T))] * 2))
    for given in (None, sigma, 0.3, correlated):
        call = list(T), y, [1, 1, 0], given, absolute
        agree(fit := curve_fit(decay, *call, maxfev=900), optimize.curve_fit(plain, *call, **TIGHT))
    assert fit[0].dtype == np.float64 and fit.success and fit.confirmed and fit.dof == 21
    np.testing.assert_array_equal(fit.stderr, np.sqrt(np.diag(fit[1])))
    popt, _, info, _, code = curve_fit(decay, T, y, full_output=True)
    np.testing.assert_allclose(info["fvec"], plain(T, *popt) - y, atol=1e-12)
    assert code == 1


@pytest.mark.parametrize(
    "loss",
    ["huber", *(pytest.param(k, marks=pytest.mark.slow) for k in ("soft_l1", "cauchy", "arctan"))],
)
def test_robust_losses_are_scipys(loss):
    y, options = (
        noisy() + 2 * (np.arange(len(T)) % 9 == 4),
        {"loss": loss, "f_scale": 0.1, "bounds": BOUNDS},
    )
    agree(
        curve_fit(decay, T, y, **options), optimize.curve_fit(plain, T, y, TRUE, **options, **TIGHT)
    )


@pytest.mark.parametrize("kind", ["estimated", "absolute", "poisson"])
def test_intervals_cover_as_often_as_they_say(kind):
    generator, sigma = np.random.default_rng(1), np.linspace(0.02, 0.08, len(T))
    if kind == "poisson":
        true = TRUE * [50, 1, 10]
        y = generator.poisson(plain(T, *true), (4000, len(T)))
        fit = curve_fit(decay, T, y, bounds=(0, [500, 8, 50]), loss="poisson")
        likeliest = optimize.minimize(
            lambda p: -stats.poisson.logpmf(y[0], plain(T, *p)).sum(),
            true,
            method="Powell",
            tol=1e-12,
        )
        np.testing.assert_allclose(fit.popt[0], likeliest.x, 1e-4)
    else:
        true, y = TRUE, noisy((4000,), sigma, 1)
        fit = curve_fit(decay, T, y, None, sigma, kind == "absolute", bounds=BOUNDS)
    reach = (stats.t(21) if kind == "estimated" else stats.norm).ppf(0.975)
    covered = np.mean(np.abs(fit.popt - true) <= reach * fit.stderr, axis=0)
    assert np.all((covered > 0.93) & (covered < 0.97)), covered
    assert fit.reduced_chi_square.mean() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("accelerator", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_it_finds_the_best_of_many_minima(accelerator):
    fits = bench("fits")
    true, curves = fits.FAMILIES["two tones"].drawn(30 if accelerator else 100, 2)
    with accelerator_path(accelerator):
        fit = fits.ours("two tones", curves)
    assert fits.share(fit.chi_square, fits.scipy_fits("two tones", curves, true)) >= 0.96
    assert fit.starts.max() > 2 * fit.starts.min()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["MGH10", "BoxBOD", "Eckerle4", "Nelson", "Thurber"])
def test_nists_certified_values_are_reached_from_the_far_start_and_from_the_box(name):
    facts, fits = (
        json.loads((ROOT / "jaxgde/data/tables/nist/problems.json").read_text())[name],
        bench("fits"),
    )
    for given in ({"p0": facts["starts"][0]}, {"bounds": (facts["lower"], facts["upper"])}):
        assert fits.matches(fits.nist_fit(name, facts, **given), facts)


def test_a_narrow_dip_far_from_zero_needs_only_a_start():
    def dip(t, depth, centre, width):
        return 1 - depth * jnp.exp(-0.5 * ((t - centre) / width) ** 2)

    t = 2459000.5 + np.linspace(0, 0.4, 60)
    fit = curve_fit(dip, t, dip(t, 0.02, 2459000.68, 0.03), (0.01, 2459000.7, 0.05))
    np.testing.assert_allclose(fit.popt, [0.02, 2459000.68, 0.03], 0, 1e-7)


def test_a_bad_curve_gets_its_own_status_and_leaves_the_others_alone():
    y = noisy((6,))
    y[0, ::3] = np.nan
    clean = curve_fit(decay, T, y, bounds=BOUNDS)
    y[1], y[2], y[3, 2:], y[4, 5] = np.nan, 1.5, np.nan, np.inf
    fit = curve_fit(decay, T, y, bounds=BOUNDS)
    names = "CONVERGED TOO_FEW_POINTS CONSTANT_DATA TOO_FEW_POINTS BAD_DATA CONVERGED"
    assert [Status(each).name for each in fit.status] == names.split()
    assert np.isposinf(fit.stderr[1:5]).all() and np.isnan(fit.popt[[1, 3, 4]]).all()
    agree(fit[[0, 5]], clean[[0, 5]], 0)
    agree(fit[0], optimize.curve_fit(plain, T, y[0], TRUE, nan_policy="omit", **TIGHT))
    with pytest.raises(ValueError, match="fewer points"):
        curve_fit(decay, T, y[3], bounds=BOUNDS)


def test_a_product_of_two_parameters_leaves_both_open_and_no_other():
    with pytest.warns(optimize.OptimizeWarning, match="do not determine"):
        fit = curve_fit(lambda t, a, b, rate, level: decay(t, a * b, rate, level), T, noisy())
    assert fit.status == Status.UNDETERMINED and fit.undetermined.tolist() == [1, 1, 0, 0]
    errors = np.sqrt(np.diag(optimize.curve_fit(plain, T, noisy(), TRUE)[1]) * 21 / 20)
    np.testing.assert_allclose(fit.stderr, [np.inf, np.inf, *errors[1:]], 1e-3)


def test_a_parameter_on_a_bound_is_flagged_and_has_no_error():
    bounds = [0, 0, 0.7], BOUNDS[1]
    fit = curve_fit(decay, T, noisy(), bounds=bounds)
    np.testing.assert_allclose(
        fit.popt, optimize.curve_fit(plain, T, noisy(), bounds=bounds, **TIGHT)[0], 1e-6
    )
    assert fit.on_bound.tolist() == np.isnan(fit.stderr).tolist() == [False, False, True]
    assert "(on a bound)" in repr(fit) and fit.to_frame()["on_bound"][0] == "level"


def test_names_log_scales_fixed_values_and_inputs_of_each_data_set():
    generator = np.random.default_rng(0)
    times, levels = generator.uniform(0, 5, (2, 3, 24)), generator.normal(size=(2, 3))
    y = plain(times, 2, 0.9, levels[..., None]) + 0.05 * generator.normal(size=times.shape)
    times[0, 0, 20:] = np.nan
    lows, sigma = np.array([[0, 0, 0], [0, 11, 0]]), generator.uniform(1, 2, (2, 3))
    bounds = {"rate": Real(1e-4, 1e3, log=True), "level": Each(levels), "size": (Each(lows), 10)}
    fit = curve_fit(decay, Each(times), y, sigma=Each(sigma), absolute_sigma=True, bounds=bounds)
    assert fit.status[1, 1] == Status.BAD_BOUNDS and fit.success.sum() == 5
    assert list(fit.params) == ["size", "rate", "level"] and fit.stderr["level"][0, 0] == 0
    for at in [(0, 0), (1, 2)]:
        call = times[at], y[at], TRUE[:2], np.full(24, sigma[at]), True
        popt, pcov = optimize.curve_fit(
            lambda t, a, b, at=at: plain(t, a, b, levels[at]), *call, nan_policy="omit", **TIGHT
        )
        agree((fit[at].popt[:2], fit[at].covariance[:2, :2]), (popt, pcov))
        np.testing.assert_allclose(fit.predict()[at], plain(times[at], *popt, levels[at]), 1e-6)


def test_a_model_may_be_an_image_of_a_table_and_is_read_afresh(compilations):
    rows, columns = np.indices((6, 7), float)
    known = np.array(1.0)

    def plane(x, a, b):
        return (a * x["row"] + b * x["column"] + known).reshape(6, 7)

    table = pd.DataFrame({"row": rows.ravel(), "column": columns.ravel()})
    images = np.stack([2 * rows + 1, rows - columns + 1]).astype(np.int16)
    np.testing.assert_allclose(curve_fit(plane, table, images).popt, [[2, 0], [1, -1]], atol=1e-9)
    known += 5
    compilations.clear()
    np.testing.assert_allclose(
        curve_fit(plane, table, images + 5).popt, [[2, 0], [1, -1]], atol=1e-9
    )
    assert not compilations


def test_a_model_may_branch_on_its_inputs_under_jaxs_strict_modes():
    def late(t, size, rate):
        return size * jnp.exp(-rate * (t[t > 1] - np.min(t)))

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        fit = curve_fit(late, T, plain(T, 2, 0.9, 0)[T > 1], loss="soft_l1")
    np.testing.assert_allclose(fit.popt, [2, 0.9])


def test_frames_plots_and_files(tmp_path):
    y = noisy((2, 3))
    y[1, 0] = np.nan
    fit = curve_fit(decay, T, y, sigma=np.full(y.shape, 0.05), bounds=NAMED)
    frame = fit.to_frame()
    assert frame.loc[(1, 2), "rate_stderr"] == fit.stderr["rate"][1, 2]
    assert frame["status"].tolist().count("too_few_points") == 1 and "5 CONVERGED" in repr(fit)
    drawn = fit.plot("rate").axes[0].images[0].get_array()
    np.testing.assert_array_equal(drawn.filled(np.nan), fit.params["rate"])
    assert len(fit[0].plot().axes) == 3 and all(
        each.plot()._repr_png_() for each in (fit, fit[1], fit[1, 0])
    )
    fit.save(tmp_path / "fit.npz")
    with pytest.raises(ValueError, match="like=model"):
        jaxgde.load(tmp_path / "fit.npz")[0, 0].plot()
    again = jaxgde.load(tmp_path / "fit.npz", like=decay)
    pd.testing.assert_frame_equal(again.to_frame(), frame)
    top, bottom = again[0, 1].plot().axes
    x, curve = next(each for each in top.lines if each.get_label() == "fit").get_data()
    np.testing.assert_allclose(curve, plain(x, *fit.popt[0, 1]))
    np.testing.assert_allclose(bottom.lines[0].get_ydata(), y[0, 1] - fit.predict()[0, 1])
    # At t = 0 the curve is size + level.
    reach = stats.t.ppf(0.975, 21) * np.sqrt(fit.covariance[0, 1][::2, ::2].sum())
    corners = top.collections[-1].get_paths()[0].vertices
    assert np.ptp(corners[corners[:, 0] == 0, 1]) == pytest.approx(2 * reach)


KILLED = """
import sys, jax.numpy as jnp, numpy as np, jaxgde
t, y = np.load(sys.argv[1] + "/t.npy"), np.load(sys.argv[1] + "/y.npy")
def decay(t, size, rate, level):
    return size * jnp.exp(-rate * t) + level
jaxgde.curve_fit(decay, t, y, bounds=([0, 0, -2], [10, 8, 2]), checkpoint=sys.argv[1] + "/fit.npz")
"""


@pytest.mark.slow
def test_a_killed_call_resumes_to_the_same_fits(tmp_path, on_cpu):
    y, path = noisy((80_000,)), tmp_path / "fit.npz"
    np.save(tmp_path / "t.npy", T)
    np.save(tmp_path / "y.npy", y)
    process = python("-c", KILLED, tmp_path, JAX_PLATFORMS="cpu")
    while not path.exists() and process.poll() is None:
        time.sleep(0.01)
    process.kill()
    finish(process, -signal.SIGKILL)
    with np.load(path) as stored:
        assert 0 < np.count_nonzero(stored["status"]) < len(y)
    agree(
        curve_fit(decay, T, y, bounds=BOUNDS, checkpoint=path),
        curve_fit(decay, T, y, bounds=BOUNDS),
        0,
    )
    y[-1, -1] += 1e-9
    with pytest.raises(ValueError, match="another fit: ydata changed"):
        curve_fit(decay, T, y, bounds=BOUNDS, checkpoint=path)


def test_an_interrupted_call_holds_the_fits_so_far(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("os.replace", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        curve_fit(decay, T, noisy((4000,)), None, np.ones(24), bounds=BOUNDS, checkpoint=tmp_path)
    fit = caught.value.result
    assert fit.success.any() and set(fit.status) <= {Status.CONVERGED, Status.INTERRUPTED}


@pytest.mark.slow
def test_a_model_with_a_loop_a_backward_rule_or_many_points_in_float32():
    @jax.custom_vjp
    def same(x):
        return x

    same.defvjp(lambda x: (x, None), lambda _, slope: (slope,))

    def stepped(t, size, rate):
        return jax.lax.scan(
            lambda y, dt: (y * jnp.exp(-same(rate) * dt),) * 2, size, jnp.diff(t, prepend=0)
        )[1]

    t = np.linspace(0, 5, 300)
    fit = curve_fit(stepped, t, plain(t, 2, 0.9, 0), bounds=(0, 5), dtype="float32")
    assert fit.popt.dtype == np.float32 and fit.success
    np.testing.assert_allclose(fit.popt, [2, 0.9], 1e-4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": plain}, "write jnp for np"),
        ({"f": lambda t, *p: p[0] * t}, "give p0"),
        ({"ydata": noisy((5,)).T}, r"returns shape \(24,\).*moveaxis"),
        ({"ydata": noisy() + 0j}, "real numbers"),
        ({"xdata": Each(np.ones((2, 24)))}, "axes of the data sets"),
        ({"xdata": np.arange(24).astype("M8[D]")}, "days since"),
        ({"p0": [1, 2]}, "size, rate, level"),
        ({"p0": [1, 9, 0], "bounds": BOUNDS}, "p0 is 9 for rate"),
        ({"bounds": [(0, 1)] * 3}, r"give \(low, high\)"),
        ({"bounds": (1, 0)}, "low <= high"),
        ({"bounds": {"rat": (0, 1)}}, "rate"),
        ({"bounds": {"rate": jaxgde.Integer(0, 3)}}, "no integers"),
        ({"bounds": {"size": 1, "rate": 1, "level": 1}}, "Leave one"),
        ({"sigma": np.ones(5)}, "sigma has shape"),
        ({"sigma": 0}, "positive"),
        ({"sigma": np.ones((24, 24))}, "positive definite"),
        ({"sigma": np.eye(24), "ydata": noisy((24,))}, r"Each\(sigma\)"),
        ({"sigma": 1, "loss": "poisson"}, "Leave out sigma"),
        ({"loss": "hubert"}, "huber"),
        ({"ydata": np.full(24, np.nan), "check_finite": True}, "24 values"),
        ({"max_starts": 10**12}, "max_starts"),
        ({"p0": np.ones(101), "f": lambda t, *p: t}, "number of parameters"),
        ({"maxiter": 3}, "maxiter"),
    ],
)
def test_bad_input_is_refused_with_a_remedy(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        curve_fit(**{"f": decay, "xdata": T, "ydata": noisy()} | changes)
