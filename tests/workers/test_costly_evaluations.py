"""No costly evaluation is lost: to an exception, a time limit or a kill."""

import signal
import time

import jax
import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import jaxgde
from helpers import BOX, finish, python
from jaxgde import DE, HostObjective, Status, Study
from jaxgde.study.running.store import StudyWarning


class Logged:
    """A bowl that raises at one call. Its limit is set when it runs, and so is no setting."""

    def __init__(self, fails_at=-1, error=KeyboardInterrupt):
        self.values, self.plan = [], [fails_at, error]

    def __call__(self, x):
        if len(self.values) == self.plan[0]:
            self.plan[0] = -1
            raise self.plan[1]
        self.values.append(np.sum((x - 1) ** 2))
        return self.values[-1]


@pytest.mark.parametrize(
    ("algorithm", "runs", "call", "error"),
    [
        ("de", None, 95, KeyboardInterrupt),
        ("de", None, 650, ZeroDivisionError),
        ("lshade", 3, 200, ValueError),
        ("lshade", 3, 70, ValueError),
        (DE(pop_size=10, updating="immediate"), 3, 41, KeyboardInterrupt),
    ],
)
def test_an_exception_holds_all_that_was_evaluated_and_a_checkpoint_repeats_nothing(
    algorithm, runs, call, error, tmp_path
):
    def run(fn, **more):
        return jaxgde.minimize(HostObjective(fn), BOX, algorithm, runs=runs, max_evals=900, **more)

    broken, whole = Logged(call, error), Logged()
    with pytest.raises(error) as caught:
        run(broken, checkpoint=tmp_path / "c.npz")
    so_far = caught.value.result
    assert np.sum(so_far.nfev) == call and np.min(so_far.fun) == min(broken.values)
    assert np.all(so_far.status == Status.INTERRUPTED)
    assert so_far.best().fun == np.sum((so_far.best().x - 1) ** 2)
    resumed = run(broken, checkpoint=tmp_path / "c.npz")
    jax.tree.map(np.testing.assert_array_equal, resumed, run(whole))
    assert broken.values == whole.values


def test_an_exception_in_the_polish_keeps_its_gains_and_its_evaluations(tmp_path):
    def run(fn):
        options = {"generations": 0, "polish": True, "checkpoint": tmp_path / "c.npz"}
        return jaxgde.minimize(HostObjective(fn), BOX, "de", **options)

    with pytest.raises(KeyboardInterrupt) as caught:
        run(fn := Logged(109))
    assert caught.value.result.fun == min(fn.values) < min(fn.values[:100])
    assert caught.value.result.nfev == 109 and run(fn).nfev == len(fn.values)


def test_an_exceptions_own_result_is_left_alone():
    error = RuntimeError()
    error.result = "mine"
    with pytest.raises(RuntimeError):
        jaxgde.minimize(HostObjective(Logged(3, error)), BOX, "de")
    assert error.result == "mine"


def test_a_study_keeps_the_evaluations_of_an_unfinished_generation(tmp_path):
    fn = Logged(150, ValueError)
    study = Study(["de"], [jaxgde.Problem("bowl", HostObjective(fn), BOX)], 1, generations=2)
    with pytest.warns(StudyWarning, match="ValueError"):
        study.run(tmp_path)
    assert study.run(tmp_path).frame["fun"].item() == min(fn.values) and len(fn.values) == 300


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "host"),
    [
        ({}, {}),
        ({"runs": 3, "polish": True}, {}),
        ({"constraints": HostObjective(lambda x: time.sleep(0.05) or x[0])}, {}),
        ({}, {"workers": 2}),
    ],
)
def test_no_call_starts_after_the_time_limit(options, host, tmp_path):
    log = tmp_path / "starts"

    def slow(x):
        with log.open("a") as file:
            print(time.time(), np.sum(x**2), file=file)
        time.sleep(0.1)
        return np.sum(x**2)

    result = jaxgde.minimize(HostObjective(slow, **host), BOX, max_seconds=1, **options)
    starts, values = np.loadtxt(log, ndmin=2).T
    assert np.ptp(starts) < 1.05 and np.sum(result.nfev) == len(starts)
    assert np.all(result.status == Status.TIME) and np.ptp(result.nfev) <= 2
    assert result.best().fun in values


KILLED = """
import os, sys, time
import numpy as np
import jaxgde

def costly(x):
    time.sleep(0.12)
    with open(os.environ["LOG"], "a") as file:
        print(x.tobytes().hex(), file=file)
    return np.sum(np.abs(x - 1))

host = jaxgde.HostObjective(costly, workers=int(sys.argv[2]))
options = {"runs": 2, "generations": 3, "checkpoint": sys.argv[1]}
result = jaxgde.minimize(host, [(-5, 5)] * 3, jaxgde.DE(pop_size=10), **options)
print(result.population.tobytes().hex(), result.nfev)
"""


@pytest.mark.slow
def test_a_search_that_is_killed_ten_times_ends_as_the_unbroken_one(tmp_path):
    (script := tmp_path / "run.py").write_text(KILLED)
    (log := tmp_path / "log").touch()
    rng = np.random.default_rng(0)

    def lines():
        return log.read_text().split()

    for turn, calls in enumerate(np.sort(rng.choice(range(1, 65), 10, replace=False))):
        process = python(script, tmp_path / "broken.npz", 1 + (turn % 3 == 1), LOG=str(log))
        least = max(calls, len(lines()) + 1)
        while len(lines()) < least and process.poll() is None:
            time.sleep(0.005)
        time.sleep(rng.uniform(0, 0.12))
        process.kill()
        finish(process, -signal.SIGKILL)  # which also waits for its workers to end
    resumed = finish(python(script, tmp_path / "broken.npz", 2, LOG=str(log)))
    unbroken = finish(python(script, tmp_path / "whole.npz", 2, LOG=str(tmp_path / "other")))
    repeated = len(lines()) - 80
    print(f"{repeated} evaluations were repeated")
    assert resumed.splitlines()[-1] == unbroken.splitlines()[-1] and 0 <= repeated <= 7 + 2 * 3


def g13_equalities(x):
    a, b, c, d, e = x.T
    return np.stack([np.sum(x**2, axis=1) - 10, b * c - 5 * d * e, a**3 + b**3 + 1], axis=1)


HOST_PROBLEMS = {
    "g03": (lambda x: -(10**5) * x.prod(axis=1), lambda x: np.sum(x**2, axis=1) - 1),
    "g13": (lambda x: np.exp(x.prod(axis=1)), g13_equalities),
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "algorithm"), [("g03", "gde"), ("g13", "auto")])
def test_host_equalities_are_met(name, algorithm):
    problem, (fun, equal) = jaxgde.problems.get(name), HOST_PROBLEMS[name]
    result = jaxgde.minimize(
        HostObjective(fun, vectorized=True),
        problem.bounds,
        algorithm,
        constraints=NonlinearConstraint(HostObjective(equal, vectorized=True), 0, 0),
        runs=5,
        max_evals=200_000,
        target=problem.optimum + 1e-4 * abs(problem.optimum),
    )
    assert result.success.sum() >= 3 and np.abs(equal(result.x)).max() <= 1e-4
    np.testing.assert_allclose(fun(result.x), result.fun)


@pytest.mark.slow
@pytest.mark.parametrize("call", [jaxgde.minimize, jaxgde.solve])
def test_a_host_equality_with_an_integer_stays_in_the_box(call):
    def circle(x):
        assert np.abs(x).max() <= 2 and x[2] % 1 == 0
        return x[0] ** 2 + x[1] ** 2

    box = jaxgde.Box(np.full(3, -2), np.full(3, 2), np.array([False, False, True]))
    limit = NonlinearConstraint(HostObjective(circle), 1, 1)
    result = call(HostObjective(np.sum), box, "lsrtde", constraints=limit, max_evals=4000)
    assert result.fun == pytest.approx(-2 - 2**0.5, abs=1e-3)
