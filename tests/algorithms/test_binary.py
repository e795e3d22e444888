"""Many variables with two values."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import jaxgde
from helpers import bench
from jaxgde import Choice, Integer, Real, minimize

VALUES, WEIGHTS, ROOM = bench("selection").knapsack(2)
ITEMS = Integer(np.zeros(300), 1)


def packed(x):
    return x @ WEIGHTS - ROOM


def kind(algorithm, bounds, **options):
    return type(algorithm.init(0, bounds, max_evals=5000, **options).algorithm).__name__


@pytest.mark.parametrize(("algorithm", "share"), [("auto", 0.95), ("nsga2", 0.9)])
def test_the_front_of_a_knapsack(algorithm, share):
    """No packing beats the best of fractions of items, so their front has at least the exact volume."""
    import moocore

    def fractions(mix):
        order = np.argsort(-(mix @ VALUES) / WEIGHTS)
        taken = np.clip((ROOM - np.cumsum(WEIGHTS[order])) / WEIGHTS[order] + 1, 0, 1)
        return VALUES[:, order] @ taken

    corners = np.array([fractions(np.array([a, 1 - a])) for a in np.linspace(0, 1, 500)])
    most = abs(np.trapezoid(corners[:, 1], corners[:, 0])) + corners[0].prod()
    options = {"objectives": 2, "constraints": packed, "max_evals": 40_000, "runs": 4}
    fronts = minimize(lambda x: -(VALUES @ x), ITEMS, algorithm, **options).fun
    assert np.mean([moocore.hypervolume(each, ref=[0, 0]) for each in fronts]) > share * most


@pytest.mark.as_user
def test_a_knapsack_with_one_value():
    limits = {"constraints": LinearConstraint(WEIGHTS, 0, ROOM), "bounds": Bounds(0, 1)}
    exact = -milp(-VALUES[0], integrality=np.ones(300), **limits).fun
    options = {"constraints": packed, "maximize": True, "max_evals": 40_000, "runs": 4}
    result = minimize(lambda x: VALUES[0] @ x, ITEMS, "auto", **options)
    assert result.success.all() and 0.97 * exact < result.fun.mean() <= exact


def test_choices_of_two_options_count_and_other_variables_are_searched_too():
    space = {f"use{k:02}": Choice([False, True]) for k in range(24)} | {"level": Real(-5, 5)}

    def wrong(p):
        return sum(p[f"use{k:02}"] != (k % 5 == 0) for k in range(24)) + (p["level"] - 1) ** 2

    assert np.median(minimize(wrong, space, "auto", max_evals=1500, runs=8).fun) < 0.2


def test_the_operators_are_chosen_from_the_space():
    few, mixed = (
        Integer(np.zeros(15), 1),
        {"on": Integer(np.zeros(16), 1), "x": Real(np.zeros(5), 1)},
    )
    assert kind(jaxgde.NSGA2(), Integer(np.zeros(16), 1), objectives=2) == "BinaryNSGA2"
    for algorithm, bounds in [({}, few), ({}, mixed), ({"mutation_eta": 5}, ITEMS)]:
        assert kind(jaxgde.NSGA2(**algorithm), bounds, objectives=2) == "NSGA2"
