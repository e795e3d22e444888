"""`remember=True`: no point is evaluated twice, and all are kept."""

import itertools
import pickle
import signal
import time

import jax
import numpy as np
import pandas as pd
import pytest

import jaxgde
from helpers import BOX, finish, python
from jaxgde import GDE, Choice, HostObjective, Integer, Status, minimize

SPACE = {"n": Integer(1, 6), "size": Integer(1, 12, log=True), "kind": Choice(["a", None, abs])}
SMALL = GDE(pop_size=12)


def cost(p):
    return (p["n"] - 4) ** 2 + abs(p["size"] - 7) + (p["kind"] is not None)


def logged(fun=cost, **options):
    calls = []
    return HostObjective(lambda p: (calls.append(p), fun(p))[1], remember=True, **options), calls


def rows(points):
    return [(p["n"], p["size"], p["kind"]) for p in points]


@pytest.mark.parametrize("algorithm", ["auto", SMALL])
def test_a_small_space_is_used_up_with_one_call_for_each_point(algorithm):
    host, calls = logged()
    result = minimize(host, SPACE, algorithm, max_evals=500)
    every = set(itertools.product(range(1, 7), range(1, 13), ["a", None, abs]))
    assert len(calls) == result.nfev == 216 and set(rows(calls)) == every
    assert (result.status, result.success, result.fun) == (Status.EXHAUSTED, True, 0)
    table = result.evaluated
    assert rows(table.to_dict("records")) == rows(calls)
    assert table["fun"].tolist() == list(map(cost, calls))


@pytest.mark.broad
def test_the_budget_counts_real_calls_and_a_later_search_goes_on(tmp_path):
    host, calls = logged()
    first = minimize(host, SPACE, SMALL, max_evals=100)
    assert 88 < first.nfev == len(calls) <= 100 and first.history[-1] == first.fun
    first.save(tmp_path / "first.npz")
    for back in (
        jaxgde.load(tmp_path / "first.npz", like=SPACE),
        pickle.loads(pickle.dumps(first)),
    ):
        pd.testing.assert_frame_equal(back.evaluated, first.evaluated)
    later = minimize(host, SPACE, SMALL, max_evals=500, known=first.evaluated)
    assert len(calls) == len(set(rows(calls))) == 216 == first.nfev + later.nfev
    assert rows(later.evaluated.to_dict("records")) == rows(calls)
    last = minimize(host, SPACE, SMALL, max_evals=500, known=later.evaluated)
    assert (len(calls), last.nfev, last.status) == (216, 0, Status.EXHAUSTED)


def test_runs_share_their_calls_and_do_not_affect_each_other():
    (host, calls), options = logged(), {"max_evals": 100}
    several, one = (minimize(host, SPACE, SMALL, runs=k, **options) for k in (3, None))
    shared = calls[: -int(one.nfev)]
    assert len(shared) == len(set(rows(shared))) == len(several.evaluated) < several.nfev.sum()
    np.testing.assert_array_equal(several.history[0], one.history)
    assert len(several.best().evaluated) == len(several[1].evaluated) == len(shared)


def test_failures_and_constraints_are_kept_too():
    def fragile(p):
        return cost(p) / (p["n"] != 2)

    (host, calls), seen = logged(fragile, on_error="worst"), []
    limits = HostObjective(lambda p: (seen.append(p), [5 - p["n"], -1])[1]), lambda p: p["size"] - 6
    result = minimize(host, SPACE, SMALL, max_evals=500, constraints=limits)
    table = result.evaluated
    assert len(calls) == len(seen) == 216 and result.failures == table["fun"].isna().sum() == 36
    assert (table["constraint1[0]"] == 5 - table["n"]).all() and result.fun == 2
    assert (table["constraint2"] == table["size"] - 6).all()
    options = {"max_evals": 500, "constraints": limits, "known": table.dropna(subset="fun")}
    assert minimize(host, SPACE, SMALL, **options).fun == 2 and len(seen) == 216 + 36


def test_a_front_and_a_vectorised_function_remember_too():
    batches = []

    def both(x):
        batches.append(x)
        return np.stack([x.sum(axis=1), ((x - 2) ** 2).sum(axis=1)], axis=1)

    host, box = HostObjective(both, True, remember=True), jaxgde.Box(0, np.full(3, 3), True)
    result = minimize(host, box, objectives=["sum", "gap"], max_evals=300)
    assert result.status == Status.EXHAUSTED and len(np.vstack(batches)) == 64
    assert list(result.pick().evaluated) == ["x[0]", "x[1]", "x[2]", "sum", "gap"]


class Fragile:
    """It raises at one call. That limit is set as it runs, and so is no setting."""

    def __init__(self, fails_at=-1):
        self.calls, self.plan = [], [fails_at]

    def __call__(self, p):
        if len(self.calls) == self.plan[0]:
            self.plan[0] = -1
            raise KeyboardInterrupt
        self.calls.append(p)
        return cost(p)


@pytest.mark.parametrize("call", [5, 40, 150])
def test_after_an_exception_it_resumes_to_the_same_result(call, tmp_path):
    def search(fun, **options):
        return minimize(HostObjective(fun, remember=True), SPACE, SMALL, max_evals=190, **options)

    broken, whole = Fragile(call), Fragile()
    with pytest.raises(KeyboardInterrupt) as caught:
        search(broken, checkpoint=tmp_path)
    assert caught.value.result.nfev == len(caught.value.result.evaluated) == call
    resumed, unbroken = search(broken, checkpoint=tmp_path), search(whole)
    jax.tree.map(np.testing.assert_array_equal, resumed, unbroken)
    pd.testing.assert_frame_equal(resumed.evaluated, unbroken.evaluated)
    assert broken.calls == whole.calls


KILLED = """
import os, sys, time
import numpy as np
import jaxgde

def simulator(p):
    time.sleep(0.01)
    with open(os.environ["LOG"], "a") as file:
        print(p["n"], p["m"], p["kind"], sep=",", file=file)
    return (p["n"] - 4) ** 2 + abs(p["m"] - 7) + np.sin(p["n"] * p["m"]) + len(p["kind"])

if __name__ == "__main__":
    whole = jaxgde.Integer(0, 9)
    space = {"n": whole, "m": whole, "kind": jaxgde.Choice(["a", "bb"])}
    host = jaxgde.HostObjective(simulator, workers=int(sys.argv[2]), remember=True)
    known = [{"n": 1, "m": 1, "kind": "a", "fun": 16.84}]
    result = jaxgde.minimize(host, space, "auto", known=known, max_evals=150, checkpoint=sys.argv[1])
    print(result.x, result.nfev, result.history.tolist(), sorted(result.evaluated.values.tolist()))
"""


@pytest.mark.slow
def test_a_killed_search_resumes_to_the_same_result_with_any_workers(tmp_path):
    (script := tmp_path / "run.py").write_text(KILLED)
    (log := tmp_path / "log").touch()
    unbroken = finish(python(script, tmp_path / "whole.npz", 2, LOG=str(tmp_path / "other")))
    for workers, calls in [(2, 50), (1, 100)]:
        process = python(script, tmp_path / "broken.npz", workers, LOG=str(log))
        while len(log.read_text().split()) < calls and process.poll() is None:
            time.sleep(0.005)
        process.kill()
        finish(process, -signal.SIGKILL)
    resumed = finish(python(script, tmp_path / "broken.npz", 1, LOG=str(log)))
    assert resumed.splitlines()[-1] == unbroken.splitlines()[-1]
    assert len(set(log.read_text().split())) == 150


def test_it_is_refused_where_it_cannot_hold():
    host = HostObjective(lambda x, key: x[0], remember=True)
    with pytest.raises(ValueError, match="remember=True cannot go with noise"):
        minimize(host, BOX, noisy=True)
    with pytest.raises(ValueError, match=r"remember=True needs\. Use jaxgde\.minimize"):
        jaxgde.solve(HostObjective(sum, remember=True), BOX)
    with pytest.raises(AttributeError, match="remember=True"):
        _ = minimize(HostObjective(sum), BOX, SMALL, generations=0).evaluated
