"""What each page's examples must give. A check gets the variables as they stand after each block."""

from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

import jaxgde


def readme(page, fitted):
    assert fitted.fit.success.all() and abs(np.median(fitted.fit.params["width"]) - 0.03) < 1e-3
    x = page.result.x
    assert x.shape == (50, 10) and np.median(page.result.fun) < 25  # random points give about 70
    assert_allclose(page.result.fun, np.sum(x**2 - 10 * np.cos(2 * np.pi * x) + 10, 1), atol=1e-4)


def first_search(first, _, compared, can, saved):
    medians = {name: np.median(each.fun) for name, each in compared.results.items()}
    assert medians["gde"] < min(medians["de"], medians["adam"]) and first.result.fun.min() < 0.01
    radius = (500 / np.pi) ** (1 / 3)
    assert_allclose(can.cans.x["radius"], radius, rtol=0.01)
    assert_allclose(can.cans.x["height"], 2 * radius, rtol=0.02)
    assert (jaxgde.load("cans.npz").fun == saved.cans.fun).all()


def optimising(first, long, variables, noise, gradients, many, traced, implicit, asked):
    assert_allclose(many.result.best().x, many.centres, atol=0.01)
    assert_allclose(first.result.x, np.ones((8, 3)), atol=1e-3)
    assert (long.result.nit, long.longer.nit) == (200, 400) and long.other.fun <= long.result.fun
    assert (variables.result.x["count"], variables.result.x["size"]) == (9, 0.5)
    assert_allclose(variables.result.x["rate"], 1e-6, rtol=1e-2)
    assert np.sum(noise.result.x**2, axis=1).max() < 0.5
    assert_allclose(gradients.result.x, np.ones((4, 3)), atol=1e-3)
    centres = np.arange(12.0).reshape(4, 3) / 4
    assert_allclose(traced.fit(centres), centres, atol=0.02)
    assert asked.state.best_fitness < 1e-3


def host(first, again):
    assert first.result.fun == first.simulator(first.result.x) < 0.45 < first.earlier["fun"].min()
    assert again.later.fun <= first.result.fun and again.later.nfev == 200


def starting(curve, half, network, box):
    assert_allclose(
        [curve.result.x[k] for k in ("size", "rate", "level")], [100, 0.5, 20], rtol=0.02
    )
    assert half.limited.on_bound == {"size": False, "rate": False, "level": True}
    assert network.trained.fun < 0.15 and box.biases.layout.dim == 65


def comparing(first, _, both):
    medians = first.results.frame.groupby("algorithm")[["fun", "metric"]].median()
    assert medians["fun"].idxmin() == medians["metric"].idxmax() == "lbfgs"
    assert both.rules.nfev[0, -1] == both.network.nfev[0] == 6000


def fronts(first, own):
    assert (first.result.hypervolume([3, 3]) > 7.4).all() and own.own.hypervolume([3, 3]) > 7


def beam(found, _, choice):
    table = found.result.merged().to_frame()
    # The ends of the published front.
    assert (
        table["cost"].min() < 2.7
        and table["deflection"].min() < 4.5e-4
        and Path("beam.png").exists()
    )
    assert choice.chosen["deflection"] < 0.001 and found.limits(choice.knee.x).max() <= 1e-6
    assert 3 < choice.knee.fun[0] < 15


def fuzzy_front(page):
    counts, errors = page.front.fun.T
    assert counts[0] == 1 and len(counts) >= 3 and (np.diff(errors) < 0).all()
    misses = (
        page.terms[:300] @ np.linalg.lstsq(page.terms[:300], page.mpg[:300])[0] - page.mpg[:300]
    )
    assert_allclose(errors[0], np.sqrt(np.mean(misses**2)), rtol=1e-3)


def architecture(page, adapting):
    noisy = jaxgde.Traits(space=adapting.Patient().init(0, [(0, 1)] * 5).space, noisy=True)
    assert adapting.Patient().for_problem(noisy).pop_size == 20
    assert page.result.fun < 1e-3 and np.ptp(page.result.paths["F"]) > 0.1


def modern_de(built, varied, quick):
    assert np.median(built.result.fun) < 0.1 and np.median(varied.varied.fun) < 1.5
    again = jaxgde.minimize(built.problem, algorithm=quick.Quick(), runs=20, max_evals=20_000)
    assert_allclose(again.history[:, :5], built.result.history[:, :5], rtol=1e-3)


def benchmarking(page, scored):
    sphere = jaxgde.problems.get("sphere", 3)
    assert jaxgde.minimize(sphere, algorithm=page.Dithered(), generations=100).fun < 1e-6
    assert scored.results.cec2026_score()["score"].sum() == 2 * 2 * 5 * 5


def fuzzy(fitted, explained, loaded, lacking):
    assert fitted.model.score(fitted.x, fitted.y) > 0.8 and Path("effects.png").exists()
    predicted = loaded.model.predict(fitted.x[:3])
    assert_allclose(predicted, fitted.model.predict(fitted.x[:3]))
    assert ((loaded.lower < predicted) & (predicted < loaded.upper)).all()
    assert_allclose(lacking.model.predict(lacking.unweighed), predicted, atol=3)


def migrating(page):
    assert_allclose(page.result.x, 1, atol=1e-3)


def ode(page):
    assert page.result.best().fun < 1e-3
    for name, rate in page.truth.items():
        assert_allclose(page.result.best().x[name], rate, rtol=0.02)


def policy(page):
    assert page.result.best().fun > 280
    keys = page.jax.random.split(page.jax.random.key(1), 20)
    assert page.jax.vmap(lambda key: page.steps_upright(page.policy, key))(keys).mean() > 250


def studies(page, grid):
    assert len(page.results.frame) == 100 and len(grid.figure.axes) == 2
    assert page.results.ranking()["algorithm"].iloc[-1] == "de(F=0.9, CR=0.9)"


def curves(one, named, many, loaded):
    assert_allclose(one.popt, [2, 1.5, 7], rtol=0.15)
    assert_allclose(many.fits.params["frequency"], many.frequencies, atol=0.1)


def results(first, picked, grouped, compared, diversity, loaded):
    assert_allclose(np.sort(grouped.optima.x[:, 0]), [-1, 1], atol=1e-3)
    assert_allclose(loaded.again.x["rate"], 1e-3, rtol=0.05)
    assert compared.greedy.paths["diversity"][:, -1].max() < 0.01


def tune(first, plotted, own):
    assert first.tuned.comparison.ranking()["algorithm"][0] == "tuned"
    assert own.descent.comparison.ranking()["algorithm"][0] == "tuned"


def tables(page):
    later = page.data.load("star")["brightness"][200:240].to_numpy()
    ours, naive = page.done.frame["forecast"].to_numpy(), page.brightness.iloc[-1]
    assert np.abs(ours - later).mean() < np.abs(naive - later).mean()


def scikit_learn(page):
    assert page.result.fun > 0.95
    assert_allclose([page.accuracy(page.result.x)[0], page.result.aux.mean()], page.result.fun)
