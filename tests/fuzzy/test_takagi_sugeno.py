import itertools

import jax
import numpy as np
import pytest

from jaxgde import algorithms, data
from jaxgde.fuzzy import TakagiSugeno, TSRegressor
from jaxgde.fuzzy.models.sets import SHAPES, membership
from jaxgde.fuzzy.training import partition
from jaxgde.fuzzy.training.simplify import redundancy, similarity, simplified
from jaxgde.fuzzy.training.ts_training import Builder

GENERATOR = np.random.default_rng(0)
X = GENERATOR.uniform(size=(200, 2))
# The errors are made orthogonal to the second input, which a finite sample is only by luck.
IDLE = X[:, 1:] * np.c_[np.ones(200), X[:, 0], X[:, 0] > 0.5]
ERRORS = 0.02 * GENERATOR.normal(size=200)
Y = abs(X[:, 0] - 0.5) + ERRORS - IDLE @ np.linalg.lstsq(IDLE, ERRORS)[0]


def model_of(sets, set_inputs, premises):
    weights = np.arange(3.0 * len(premises)).reshape(-1, 3)
    return TakagiSugeno(
        sets=np.array(sets, float), set_inputs=set_inputs, premises=premises, weights=weights
    )


def test_the_output_is_the_weighted_mean_of_the_rules():
    sets = [[-1, 0, 1], [0, 1, 2], [-1, 0.5, 1.5]]
    model = model_of(sets, (0, 0, 1), ((0, 2), (1,)))
    a, b, c = (
        np.interp(X[:, j], points, [0, 1, 0]) for j, points in zip((0, 0, 1), sets, strict=True)
    )
    local = np.c_[np.ones(200), X] @ model.weights.T
    np.testing.assert_allclose(model(X), (a * c * local[:, 0] + b * local[:, 1]) / (a * c + b))
    assert np.isfinite(jax.grad(model)(np.array([1e6, -1e6]))).all()
    corners = np.array([[0.1, 0.3, 0.6, 0.7]])
    np.testing.assert_allclose(
        membership("trapezoidal", corners, X[:, 0])[0],
        np.interp(X[:, 0], corners[0], [0, 1, 1, 0]),
        atol=2e-6,
    )


def test_similarity_and_simplification():
    left, right = np.asarray(
        membership("triangular", np.array([[0, 1, 2.0], [1, 2, 3.0]]), np.linspace(0, 3, 3001))
    )
    assert similarity(left, right) == pytest.approx(1 / 7, abs=1e-3) and similarity(left, left) == 1
    sets = [[-0.5, 0, 0.6], [-0.5, 0.05, 0.6], [0.4, 1, 1.5], [-9, 0.5, 9], [-9, 0.4, 9]]
    model = model_of(sets, (0, 0, 0, 1, 1), ((0, 3), (1, 4), (2, 3)))
    assert redundancy(model) == pytest.approx((0.92 / 2 + 0.99) / 2, abs=0.02)
    simple = simplified(model)
    assert simple.set_inputs == (0, 0) and simple.premises == ((0,), (1,))
    np.testing.assert_allclose(simple.sets[0], [-0.5, 0.025, 0.6])
    np.testing.assert_allclose(simple.weights, [model.weights[:2].mean(axis=0), model.weights[2]])


@pytest.mark.parametrize("shape", SHAPES)
def test_every_chromosome_in_the_box_decodes_to_a_valid_partition(shape):
    builder = Builder(X, Y, 0, shape, "gde", 0, None, 0.3, 0.2, 0.5, 0.5)
    model = builder.fitted(builder.clustered(5), np.ones(2, bool))
    lower, upper = partition.search_box(model, 0.3, 0.2)
    vectors = lower + (upper - lower) * GENERATOR.beta(0.3, 0.3, (2000, len(lower)))
    decoded = jax.jit(jax.vmap(lambda vector: partition.from_vector(model, vector)))(vectors)
    sets = np.asarray(decoded.sets)
    assert (abs(sets - model.sets) <= 0.3 + 0.0051).all()
    assert (
        abs(decoded.weights - model.weights) <= 0.2 * np.ptp(model.weights, axis=0) + 1e-12
    ).all()
    if shape == "gaussian":
        assert (sets[..., 1] > 0).all()
        return
    assert (np.diff(sets) >= 0).all()
    for own in map(model.sets_of, range(2)):
        assert (sets[:, own[0], 0] < 0).all() and (sets[:, own[-1], -1] > 1).all()
        assert all(
            (sets[:, right, 0] < sets[:, left, -1]).all() for left, right in itertools.pairwise(own)
        )


@pytest.mark.slow
def test_a_noise_input_is_dropped():
    model = TSRegressor().fit(X, Y)
    assert "x1" not in model.describe() and model.score(X, Y) > 0.95
    np.testing.assert_array_equal(model.predict(X * [1, 50]), model.predict(X))


@pytest.mark.slow
def test_simplification_on_autompg6():
    cars = data.load("autompg6").to_numpy()
    train, test = cars[:314], cars[314:]
    full, simple = (TSRegressor(simplify=on).fit(train[:, :5], train[:, 5]) for on in (False, True))
    errors = [
        np.sqrt(np.mean((each.predict(test[:, :5]) - test[:, 5]) ** 2)) for each in (full, simple)
    ]
    assert simple.model_.n_sets <= 2 / 3 * full.model_.n_sets and errors[1] <= 1.1 * errors[0]


@pytest.mark.slow
# One of each kind of step: all members, one trial, and a shrinking population.
@pytest.mark.parametrize(
    "method", ["ga", "competing-crs", algorithms.JSO(pop_size=30)], ids=["ga", "crs", "jso"]
)
def test_other_algorithms_train_it(method):
    before, after = (
        TSRegressor(2, method, simplify=False, generations=count).fit(X, Y).score(X, Y)
        for count in (0, 60)
    )
    assert after > before
