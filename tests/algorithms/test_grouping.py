"""Finding the groups of variables that interact, and searching one group at a time."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components
from scipy.stats import ortho_group

import contract
from jaxgde import Auto, DifferentialGrouping, Phase, Portfolio, minimize
from jaxgde.runtime import accelerator_path, objective_apart

DIM = 9
BOUNDS = [(-5, 5)] * DIM


def probed(function, size=None):
    """Return the groups as sets of variables, and the evaluations that they took."""
    grouping = DifferentialGrouping(pop_size=size)
    state = grouping.init(0, BOUNDS, max_evals=1000)
    while state.step == 0 or not grouping.converged(state):
        state = grouping.tell(state, function(np.asarray(grouping.ask(state))))
    return as_sets(np.asarray(grouping.groups(state))), int(state.nfev)


def as_sets(labels):
    assert set(labels) == set(range(labels.max() + 1))
    return {frozenset(np.flatnonzero(labels == each).tolist()) for each in set(labels)}


@pytest.mark.parametrize("size", [4, 9, 100])
def test_the_groups_are_the_connected_parts_of_the_graph_of_products(size):
    rng = np.random.default_rng(size)
    for _ in range(12):
        weights = np.triu(rng.normal(size=(DIM, DIM)) * (rng.random((DIM, DIM)) < 0.15), 1)
        expected = as_sets(connected_components(weights, directed=False)[1])
        alone = sorted(min(each) for each in expected if len(each) == 1)
        expected = {each for each in expected if len(each) > 1}
        expected |= {frozenset(alone[k : k + 4]) for k in range(0, len(alone), 4)}
        found, count = probed(lambda x, w=weights: (x @ w * x + np.exp(x)).sum(axis=1), size)
        assert found == expected and count < 45 + 2 * size


def test_a_function_whose_variables_all_interact_takes_three_generations():
    assert probed(lambda x: x.sum(axis=1) ** 2) == ({frozenset(range(DIM))}, 3 * DIM)


@pytest.mark.parametrize("failure", [np.nan, np.inf])
def test_failed_probes_separate_nothing(failure):
    calls = iter(range(100))

    def failing_after_the_first_population(x):
        return np.where((next(calls) > 0) & (np.arange(len(x)) == 0), failure, x.sum(axis=1))

    assert probed(failing_after_the_first_population)[0] == {frozenset(range(DIM))}


def turns_of(function, algorithm, last=()):
    """Return each turn's phase, its evaluations, and the variables in which its points differ."""
    phases = [Phase(DifferentialGrouping()), Phase(algorithm, size=10, start="group", share=0.45)]
    portfolio, turns = Portfolio([*phases, *last]), []
    state = portfolio.init(0, BOUNDS, max_evals=1000)
    while state.nfev < 600:
        if state.age == 0:
            turns.append((int(state.algorithm.paths(state)["phase"]), np.asarray(state.best_x), []))
        turns[-1][2].append(points := np.asarray(portfolio.ask(state)))
        state = portfolio.tell(state, function(points))
    return [
        (phase, len(np.vstack(own)), np.flatnonzero((np.vstack(own) != best).any(axis=0)).tolist())
        for phase, best, own in turns
    ]


def two_groups(x):
    return x[..., ::3].sum(axis=-1) ** 2 + (x[..., 1::3] + x[..., 2::3] - 1).sum(axis=-1) ** 2


@pytest.mark.parametrize("algorithm", ["de", "ma-es"])
def test_each_group_gets_a_turn_and_its_part_of_the_share(algorithm):
    _, first, second, whole = turns_of(two_groups, algorithm, [Phase("de", size=10)])
    assert (first[::2], second[::2]) == ((1, [0, 3, 6]), (1, [1, 2, 4, 5, 7, 8]))
    assert 150 <= first[1] <= 160 and 300 <= second[1] <= 310
    assert whole[::2] == (2, list(range(DIM)))


def test_with_one_group_the_phase_is_skipped_unless_it_is_the_last():
    def phases(*last):
        return [turn[::2] for turn in turns_of(lambda x: x.sum(axis=1) ** 2, "de", last)[1:]]

    assert phases(Phase("de", size=10)) == [(2, list(range(DIM)))]
    assert phases() == [(1, list(range(DIM)))] * 2


def test_groups_must_be_found_before_they_are_searched():
    with pytest.raises(ValueError, match=r"Put Phase\(jaxgde.DifferentialGrouping\(\)\) before"):
        Portfolio([Phase("de", start="group"), Phase(DifferentialGrouping())])


def test_auto_probes_only_where_it_may_pay():
    def probes(bounds=BOUNDS, max_evals=50_000, auto=None, **options):
        chosen = (
            (auto or Auto(model=False)).init(0, bounds, max_evals=max_evals, **options).algorithm
        )
        return "probe" in [phase.name for phase in chosen.phases]

    assert probes()
    assert not probes(BOUNDS[:4]) and not probes(max_evals=5000)
    assert not probes(auto=Auto(final_share=0)) and not probes(None, x0=np.ones(DIM))


def apart(size):
    phases = [Phase(DifferentialGrouping()), Phase("lshade", start="group", share=0.5)]
    return Portfolio([*phases, Phase("lshade")], pop_size=size)


@pytest.mark.slow
def test_a_portfolio_with_groups_passes_the_contract():
    contract.check_in_the_loop(apart(contract.LARGE.size), contract.LARGE)


@pytest.mark.slow
def test_the_accelerators_stepper_and_a_checkpoint_make_the_same_runs(tmp_path):
    def run(**options):
        return minimize(two_groups, BOUNDS, apart(12), max_evals=900, runs=3, **options)

    expected, path = run(), tmp_path / "run.npz"
    assert set(expected.paths["phase"].ravel().tolist()) == {0, 1, 2}
    run(checkpoint=path, callback=lambda result: result.nit[0] == 12)
    with objective_apart(True), accelerator_path(True):
        other = run()
    for found in (run(checkpoint=path), other):
        np.testing.assert_allclose(found.history, expected.history, rtol=1e-6, atol=1e-12)
        np.testing.assert_array_equal(found.paths["phase"], expected.paths["phase"])


@pytest.mark.slow
def test_auto_solves_a_sum_of_rugged_parts_that_it_cannot_solve_whole():
    turn = jnp.asarray(np.kron(ortho_group.rvs(3, random_state=0), np.eye(8)))

    def rugged(x, coupling):
        z = turn @ (x - 1)
        return jnp.sum(z * z + 20 * jnp.sin(jnp.pi * z) ** 2) + coupling * jnp.sum(z) ** 2

    options = {"max_evals": 150_000, "runs": 8}
    parts, whole = (
        minimize(rugged, [(-5, 5)] * 24, "auto", args=(c,), **options) for c in (0, 1e-6)
    )
    assert parts.fun.mean() < 0.5 * whole.fun.mean()
    names = np.array([phase.name for phase in Auto().phases_for(24, 150_000)])
    assert "apart" in names[parts.paths["phase"].astype(int)]
    assert "apart" not in names[whole.paths["phase"].astype(int)]
