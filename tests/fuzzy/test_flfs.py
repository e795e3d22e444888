import jax
import numpy as np
import optax
import pytest
from scipy import optimize, stats

import jaxgde
from jaxgde.fuzzy import FLFS, SymbioticGDE, agglomerative, train
from jaxgde.fuzzy.models.flfs import CONSEQUENTS, expand
from jaxgde.fuzzy.training.ridge import Evidence
from jaxgde.fuzzy.training.vector import SquaredError, first_population

GENERATOR = np.random.default_rng(0)
X = GENERATOR.uniform(size=(300, 2))
Y = np.stack([np.sin(4 * X[:, 0]) * X[:, 1], X[:, 0] - X[:, 1] ** 2], axis=1)


def plain_output(model, x):
    strengths = np.exp(-((x - model.centres) ** 2) / model.widths**2).prod(axis=1)
    basis = np.r_[1, x, np.sin(np.pi * x), np.cos(np.pi * x)][: model.weights.shape[1]]
    return (
        sum(s * basis @ w for s, w in zip(strengths, model.weights, strict=True)) / strengths.sum()
    )


@pytest.mark.parametrize(
    ("consequent", "rules"), [*((each, 3) for each in CONSEQUENTS), ("trigonometric", 12)]
)
def test_forward_pass_and_population_loss_match_equations_17_to_23(consequent, rules):
    loss = SquaredError.of(X, Y, rules, consequent)
    vectors = first_population(X, loss, 4, GENERATOR)
    models = [FLFS.from_vector(vector, rules, 2, consequent, (2,)) for vector in vectors]
    outputs = np.array([[plain_output(model, x) for x in X] for model in models])
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *models)
    np.testing.assert_allclose(jax.jit(jax.vmap(lambda model: model(X)))(stacked), outputs)
    np.testing.assert_allclose(
        jax.jit(SquaredError.population)(loss, vectors), ((outputs - Y) ** 2).mean(axis=(1, 2))
    )


def test_gradients_match_finite_differences():
    loss = SquaredError.of(X, Y, 2, "trigonometric")
    vector = first_population(X, loss, 1, GENERATOR)[0]
    for function, point in [
        (lambda v: loss(v), vector),
        (lambda v: FLFS.from_vector(v, 2, 2, "trigonometric", (2,))(X[0]).sum(), vector),
    ]:
        both = jax.jit(jax.value_and_grad(function))
        differences = optimize.approx_fprime(point, lambda v, both=both: both(v)[0], 1e-7)
        np.testing.assert_allclose(both(point)[1], differences, atol=1e-4)


@pytest.mark.parametrize("shared", [0.3, -11])
def test_the_gradient_of_the_evidence_matches_finite_differences(shared):
    generator = np.random.default_rng(1)
    evidence = Evidence(X, expand("trigonometric", X), Y, generator.uniform(0, 2, len(X)), 3)
    point = np.r_[generator.uniform(-0.5, 0.5, 13), shared]
    steps = [[evidence.solve(point + h * e).score for h in (1e-4, -1e-4)] for e in np.eye(14)]
    differences = np.subtract(*np.transpose(steps)) / 2e-4
    np.testing.assert_allclose(
        evidence.solve(point, gradient=True).gradient, differences, atol=1e-5
    )


def test_the_ridge_solution_is_that_of_a_gaussian_process():
    x, y, centres = X[:40], Y[:40, :1], np.array([[0.2, 0.3], [0.8, 0.6]])
    vector = np.r_[centres.ravel(), [0.0] * 4, np.log([0.1, 2.0])]
    basis = expand("trigonometric", x)
    evidence = Evidence(x, basis, y, np.ones(40), 2)
    score, table = evidence.solve(vector).score, evidence.table(vector, (1, 1))
    model = FLFS.from_vector(np.ravel(table), 2, 2, "trigonometric", (1,))
    shares = np.asarray(model.strengths(x))
    kernel = (
        basis / np.r_[[1e-4] * 3, [2.0] * 4] @ basis.T
        + (shares @ shares.T) * (basis @ basis.T) / 0.1
    )
    solved = np.linalg.solve(kernel + np.eye(40), y)
    np.testing.assert_allclose(model(x), kernel @ solved, atol=1e-7)
    cost = np.linalg.slogdet(kernel + np.eye(40))[1] + np.sum(((centres - 0.5) / 0.3) ** 2)
    assert score == pytest.approx(np.log(np.sum(y * solved) / 40) + cost / 40)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_far_query_with_100_inputs_is_finite(dtype):
    centres = GENERATOR.uniform(size=(3, 100))
    model = FLFS(centres=centres, widths=centres * 0 + 0.05, weights=np.ones((3, 301)))
    value, gradient = jax.jit(jax.value_and_grad(lambda m, x: m(x)))(
        model, np.full(100, 1e6, dtype)
    )
    assert np.isfinite(value) and all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))


def test_the_sweep_finds_three_blobs():
    means = np.array([[0.1, 0.1], [0.1, 0.9], [0.9, 0.5]])
    sweep = agglomerative(np.repeat(means, 100, axis=0) + 0.08 * GENERATOR.normal(size=(300, 2)))
    assert sweep.counts[0] > 3 == stats.mode(sweep.counts).mode and sweep.counts[-1] == 1
    assert (
        len(sweep.centres) == 3
        and np.abs(sweep.centres[:, None] - means).sum(axis=2).min(axis=0).max() < 0.1
    )


METHODS = [
    "hybrid",
    "symbiotic-gde",
    SymbioticGDE(reading="all-rules"),
    SymbioticGDE(reading="own-system"),
    jaxgde.JDE(),
    "adam",
    "lbfgs",
    optax.adamw(0.01),
]


def test_an_optimisers_own_line_search_stays_within_the_budget():
    search = optax.chain(optax.sgd(100.0), optax.scale_by_zoom_linesearch(15))
    for budget in (30, 33, 36):
        assert 1 < train(X, Y[:, 0], 2, search, max_evals=budget).nfev.max() <= budget


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS, ids=lambda method: str(method)[:14])
def test_every_method_learns_and_reports_its_curve(method):
    done = train(X, Y[:, 0], 2, method, runs=2, max_evals=20_000 if method != "hybrid" else 400)
    assert (
        done.history[:, -1].max() < 0.4 * Y[:, 0].std()
        and (done.history[:, -1] < done.history[:, 0]).all()
    )
    assert (
        (np.diff(done.nfev) >= 0).all()
        and (np.diff(done.seconds) >= 0).all()
        and done.nfev.max() <= 20_000
    )
    assert done.history[0, -1] != done.history[1, -1]
    assert np.sqrt(np.mean((done.model(1)(X) - Y[:, 0]) ** 2)) == pytest.approx(done.history[1, -1])
