import itertools

import numpy as np
import pytest
from scipy import optimize, stats

import jaxgde
from helpers import random, state_with
from jaxgde import minimize, problems

SPHERE, RASTRIGIN = problems.get("dejong-sphere", 10), problems.get("rastrigin", 10)


def test_de_is_indistinguishable_from_scipys():
    settings = {
        "strategy": "rand1bin",
        "mutation": 0.5,
        "recombination": 0.9,
        "popsize": 4,
        "maxiter": 60,
    }
    settings |= {
        "tol": 0,
        "init": "random",
        "polish": False,
        "updating": "deferred",
        "vectorized": True,
    }
    theirs = [
        optimize.differential_evolution(
            lambda x: (x**2).sum(axis=0), [(-5.12, 5.12)] * 10, rng=k, **settings
        ).fun
        for k in range(100)
    ]
    ours, other = (
        minimize(SPHERE, algorithm=jaxgde.DE(pop_size=40, F=F), runs=100, generations=60).fun
        for F in (0.5, 0.55)
    )
    assert stats.mannwhitneyu(ours, theirs).pvalue > 1e-4
    assert stats.mannwhitneyu(other, theirs).pvalue < 1e-4  # the test can tell a small change


@pytest.mark.slow
def test_gde_is_the_same_under_both_random_sources():
    runs = [
        minimize(
            RASTRIGIN, algorithm=jaxgde.GDE(pop_size=60, random=source), runs=100, generations=60
        ).fun
        for source in ("hash", "jax")
    ]
    assert stats.mannwhitneyu(*runs).pvalue > 1e-4 and not np.array_equal(*runs)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["gde", "jde", "jade", "shade", "lshade", "sade"])
def test_crossover_rate_falls_on_a_separable_function(name):
    result = minimize(
        RASTRIGIN, algorithm=jaxgde.algorithms.get(name, pop_size=40), runs=8, max_evals=20_000
    )
    path = np.median(result.paths["CR"], axis=0)
    assert path.min() < 0.7 * path[0] and np.median(result.fun) < 1


def path(name, key, problem=SPHERE, **options):
    algorithm = jaxgde.algorithms.get(name, pop_size=30, **options)
    result = minimize(problem, algorithm=algorithm, max_evals=6000)
    return result.paths[key] if key else result


@pytest.mark.parametrize(("name", "published"), [("jde", 1.4e-15), ("sade", 7.4e-11)])
def test_settings_that_tie_are_kept_so_a_largest_coordinate_falls(name, published):
    problem = jaxgde.problems.get("schwefel-2.21", 30)
    algorithm = jaxgde.algorithms.get(name, pop_size=100)
    result = minimize(problem, algorithm=algorithm, runs=3, generations=5000)
    assert np.median(result.fun) < 10 * published


def test_the_one_fifth_rule_moves_the_group_size_both_ways():
    assert path("dynamic-gde", "group_size").max() > 0.6
    assert path("dynamic-gde", "group_size", RASTRIGIN).min() < 0.4
    assert np.ptp(path("dynamic-gde", "group_size", beta=1)) == 0


def test_fade_adapts_what_it_is_told_to():
    both, only_f = path("fade", None), path("fade", None, adapt="F")
    assert (
        both.paths["F"][-1] < 0.7 and both.paths["CR"][-1] < 0.7 and np.ptp(only_f.paths["CR"]) == 0
    )
    assert both.fun < only_f.fun


@pytest.mark.slow
def test_schedules_and_success_rates_move_their_parameters():
    np.testing.assert_allclose(path("mode", "F"), np.arange(1, 201) / 200)
    assert np.ptp(path("lsrtde", "F", RASTRIGIN)) > 0.1
    assert np.ptp(path("jso", "F")) > 0.05
    assert np.ptp(path("degl", "global weight")) > 0.1
    assert np.ptp(path("competing-crs", "DE")) > 0.1
    assert np.ptp(path("sade", "rand/1 share")) > 0.02


def test_opposition_finds_a_central_optimum_sooner():
    jumping, plain = (
        minimize(SPHERE, algorithm=jaxgde.ODE(pop_size=40, jump_rate=rate), runs=8, max_evals=8000)
        for rate in (0.3, 0.0)
    )
    assert np.median(jumping.fun) < 0.1 * np.median(plain.fun)


def test_a_shrinking_population_really_shrinks_and_its_stages_change_nothing():
    sizes = []

    def counted(points):
        sizes.append(len(points))
        return (points**2).sum(axis=1)

    settings = {
        "bounds": [(-5.12, 5.12)] * 10,
        "algorithm": jaxgde.LSHADE(pop_size=60),
        "max_evals": 1500,
    }
    result = minimize(jaxgde.HostObjective(counted, vectorized=True), **settings)
    assert sum(sizes) == result.nfev <= 1500 and sizes[0] == 60 and sizes[-1] == 4
    np.testing.assert_allclose(sizes[1:], 60 - 56 * np.cumsum(sizes)[:-1] / 1500, atol=3)
    staged = minimize(SPHERE.fun, **settings)
    assert staged.nfev == result.nfev and staged.paths["size"][18] < 1 / 3
    # Host code steps on a CPU, and a GPU rounds F and CR, which are float32, in its own way.
    np.testing.assert_allclose(staged.history[:20], result.history[:20], rtol=1e-5)


def test_restarts_escape_local_minima_run_by_run():
    greedy, problem = (
        jaxgde.DE(pop_size=8, mutation="best/1"),
        problems.get("rastrigin", 2, shift=1),
    )
    plain, restarted = (
        minimize(problem, algorithm=each, runs=16, max_evals=30_000)
        for each in (greedy, jaxgde.Restarts(greedy))
    )
    assert (plain.fun > 0.5).sum() > 4 and (restarted.fun < 1e-6).all()
    assert len(set(restarted.paths["restarts"][:, -1])) > 1


def test_the_eigenbasis_helps_on_a_rotated_valley():
    turn = stats.ortho_group.rvs(6, random_state=0)

    def valley(x):
        return (10 ** np.linspace(0, 6, 6) * (turn @ x) ** 2).sum()

    plain, turned = (
        np.median(
            minimize(
                valley,
                [(-5, 5)] * 6,
                jaxgde.SHADE(pop_size=30, eigenbasis=on),
                runs=6,
                generations=120,
            ).fun
        )
        for on in (False, True)
    )
    assert turned < 0.1 * plain


@pytest.mark.slow
def test_auto_needs_its_grouped_search_and_its_wide_restarts():
    def rastrigin(x, turn):
        return RASTRIGIN.fun(turn @ (x - 1))

    def solved(turn, **options):
        result = minimize(
            rastrigin, [(-5, 5)] * 10, jaxgde.Auto(**options), args=(turn,), **settings
        )
        return (result.fun < 1e-8).sum()

    settings = {"runs": 12, "max_evals": 100_000, "target": 1e-8}
    aligned, turned = np.eye(10), stats.ortho_group.rvs(10, random_state=0)
    # Of 24 runs, these four solved 24, 0, 20 and 0.
    narrow = {"wide_share": 0.0, "final_share": 0.0}
    assert solved(aligned, **narrow, local_share=0.0) >= 9
    assert solved(aligned, **narrow, local_share=0.0, share=0.01) <= 4
    assert solved(turned) >= 5 and solved(turned, **narrow) <= 3


@pytest.mark.slow
def test_on_a_short_budget_auto_hurries():
    phases = jaxgde.Auto(model=False).phases_for(10, 800)
    calmed = [phases[0].replace(algorithm=jaxgde.MAES()), *phases[1:]]
    hurried, calm = (
        minimize(SPHERE, algorithm=each, runs=40, max_evals=800).fun
        for each in (jaxgde.Auto(model=False), jaxgde.Portfolio(calmed))
    )
    assert stats.mannwhitneyu(hurried, calm, alternative="less").pvalue < 1e-4


def test_mode_turns_from_a_random_difference_to_the_best_member():
    points = np.random.default_rng(0).uniform(-1, 1, (4, 3))
    state = state_with(points, algorithm=jaxgde.MODE(pop_size=4))
    state = state.replace(epoch=np.array([-1.0, 3.0]) + state.spent)  # a quarter of the way
    trial = np.asarray(jaxgde.MODE(CR=1.0).propose(state, random())[0][0])
    best = points[(points**2).sum(axis=1).argmin()]
    blends = [
        a + 0.75 * (b - c) + 0.25 * (best - a) for a, b, c in itertools.permutations(points[1:])
    ]
    assert np.abs(blends - trial).max(axis=1).min() < 1e-12


def test_autos_worse_group_mutates_other_members():
    algorithm = jaxgde.Auto().phases_for(3, 10**5)[1].algorithm.replace(pop_size=20)
    state = algorithm.init(0, [(-5, 5)] * 3)
    unscaled = algorithm.vary(state, random(), np.zeros(20), np.ones(20))[0]
    moved = np.asarray(unscaled != state.population).any(axis=1)
    assert not moved[:10].any() and moved[10:].sum() >= 8
    assert np.isin(unscaled, state.population).all()


def test_crs_stopping_rules():
    problem = problems.get("nist-misra1a")
    total = float(len(problem.args[1]) * np.var(problem.args[1]))
    spread, adaptive = (
        minimize(
            problem,
            algorithm=jaxgde.CompetingCRS(stop=rule, total_ss=total),
            runs=4,
            max_evals=80_000,
        )
        for rule in ("spread", "adaptive")
    )
    assert (adaptive.status == jaxgde.Status.CONVERGED).all() and (
        adaptive.nfev > spread.nfev
    ).all()
    np.testing.assert_allclose(adaptive.fun, problem.optimum, rtol=1e-5)
