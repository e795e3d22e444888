import itertools
import signal
import threading
import time

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgde
from device import after_each_call, is_used_up
from helpers import BOX, bowl
from jaxgde import HostObjective, Status


def by_numpy(x):
    return np.sum((x - 1) ** 2, axis=-1)


def test_the_time_limit_gives_every_run_its_share():
    # Where other processes share a GPU, the first step alone may take a third of a second.
    result = jaxgde.minimize(bowl, BOX, "de", runs=3, generations=10**9, max_seconds=2)
    assert (result.status == Status.TIME).all() and result.success.all()
    assert result.nit.min() > result.nit.max() / 10
    with pytest.raises(TypeError, match="max_seconds"):
        jaxgde.solve(bowl, BOX, max_seconds=1)


@pytest.mark.parametrize(("runs", "starting"), [(None, 0), (3, 0), (3, 0.3)])
def test_ctrl_c_keeps_the_result_so_far(runs, starting, request, monkeypatch):
    if starting:  # with the programs compiled, it is pressed while a thread is still being started
        jaxgde.minimize(bowl, BOX, "de", runs=runs, generations=10**7, max_seconds=0.1)
        start = threading.Thread.start
        monkeypatch.setattr(threading.Thread, "start", lambda t: (start(t), time.sleep(starting)))
    # A shell starts background jobs with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    steps = itertools.count(1)

    def pressed_within(program, inputs, outputs):
        # A program that has just used up the runs that it was given: the worst moment.
        if any(map(is_used_up, inputs)) and next(steps) == 4:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            time.sleep(0.05)

    with after_each_call(pressed_within), pytest.raises(KeyboardInterrupt) as caught:
        jaxgde.minimize(bowl, BOX, "de", runs=runs, generations=10**7)
    best = caught.value.result.best()
    assert best.status == Status.INTERRUPTED and best.fun == pytest.approx(by_numpy(best.x))


def test_ctrl_c_in_host_code_keeps_the_result_so_far():
    seen = []

    def impatient(rows):
        if len(seen) == 5:
            raise KeyboardInterrupt
        seen.append(by_numpy(rows))
        return seen[-1]

    with pytest.raises(KeyboardInterrupt) as caught:
        jaxgde.minimize(HostObjective(impatient, vectorized=True), BOX, "de")
    assert caught.value.result.fun == np.min(seen)


def test_a_finished_checkpoint_takes_a_larger_budget(tmp_path):
    def run(name, generations, **options):
        return jaxgde.minimize(bowl, BOX, name, runs=2, generations=generations, **options)

    run("de", 20, checkpoint=tmp_path / "de.npz")
    longer, whole = run("de", 700, checkpoint=tmp_path / "de.npz"), run("de", 700)
    np.testing.assert_array_equal(longer.history, whole.history)
    with pytest.raises(ValueError, match="can only grow"):
        run("de", 30, checkpoint=tmp_path / "de.npz")
    run("gde", 20, checkpoint=tmp_path / "gde.npz")
    run("lshade", 20, checkpoint=tmp_path / "lshade.npz")
    with pytest.raises(ValueError, match="follows a schedule"):
        run("lshade", 40, checkpoint=tmp_path / "lshade.npz")


def test_a_larger_budget_for_auto_is_refused_in_a_few_lines(tmp_path):
    options = {"algorithm": "auto", "checkpoint": tmp_path / "auto.npz"}
    jaxgde.minimize(bowl, BOX, max_evals=300, **options)
    with pytest.raises(ValueError, match="Auto follows a schedule") as caught:
        jaxgde.minimize(bowl, BOX, max_evals=6000, **options)
    assert len(str(caught.value)) < 600


def test_the_population_is_sorted():
    options = {"runs": 2, "generations": 1, "maximize": True, "constraints": lambda x: x[0] + 4}
    result = jaxgde.minimize(bowl, BOX, "de", **options)
    expected = np.where(result.population[..., 0] <= -4, by_numpy(result.population), -np.inf)
    np.testing.assert_allclose(result.population_fun, -np.sort(-expected))
    np.testing.assert_array_equal(result.population[:, 0], result.x)


@pytest.mark.slow
def test_the_populations_of_many_runs_keep_their_best_members_in_256_mib():
    many, one = (
        jaxgde.minimize(bowl, [(-5, 5)] * 255, jaxgde.DE(pop_size=520), runs=runs, generations=0)
        for runs in (256, 1)
    )
    assert many.population.nbytes + many.population_fun.nbytes == 2**28
    assert one.population.shape == (1, 520, 255)
    np.testing.assert_array_equal(many.population[0], one.population[0, :512])


@pytest.mark.parametrize("call", [jaxgde.minimize, jaxgde.solve])
def test_aux_belongs_to_the_result(call):
    def both(x):
        return bowl(x), {"residuals": x - 1, "worst": jnp.argmax(abs(x - 1))}

    result = call(both, BOX, "de", runs=2, generations=5, has_aux=True)
    np.testing.assert_allclose(result.aux["residuals"], result.x - 1)
    with pytest.raises(ValueError, match="has_aux=True"):
        call(both, BOX)
    with pytest.raises(TypeError, match="Return a pair"):
        call(bowl, BOX, has_aux=True)


def test_host_aux_may_be_any_object_and_is_counted():
    calls = []

    def both(x):
        calls.append(x)
        return by_numpy(x), f"at {x[0]}"

    result = jaxgde.minimize(HostObjective(both), BOX, "de", max_evals=300, has_aux=True)
    assert result.aux == f"at {result.x[0]}" and result.nfev == len(calls) <= 300
