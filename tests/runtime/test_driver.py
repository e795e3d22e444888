import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgde
from helpers import BOX, bowl
from jaxgde import Problem, Study, minimize
from jaxgde.runtime import accelerator_path, costs, devices
from jaxgde.runtime.steppers.stepper import Stepper
from jaxgde.study.running import jobs
from jaxgde.study.running.store import Store

DE = jaxgde.DE(pop_size=12)


@pytest.fixture
def batches(monkeypatch):
    """The number of lanes of every batch that is begun."""
    seen, begin = [], Stepper.begin
    monkeypatch.setattr(Stepper, "begin", lambda s, *a: seen.append(s.lanes) or begin(s, *a))
    return seen


def test_a_grid_is_one_batch_with_the_results_of_its_cells_alone(batches):
    values, problem = np.linspace(0.3, 0.9, 20).round(3).tolist(), Problem("bowl", bowl, BOX, 0.0)
    with accelerator_path(True):
        grid = {"name": "de", "pop_size": 12, "F": values}
        together = Study([grid], [problem], 50, generations=40).run()
    assert batches == [1000]
    alone = Study([grid], [problem], 50, generations=40).run()
    for label in alone.algorithms:
        ours, theirs = (each.arrays(label, "bowl") for each in (together, alone))
        np.testing.assert_allclose(ours["history"], theirs["history"], rtol=1e-6, atol=1e-12)
        np.testing.assert_array_equal(ours["hits"], theirs["hits"])
    assert together.table().nunique(axis=1).item() == 20


def test_instances_share_a_batch_and_other_functions_do_not(batches):
    problems = [{"name": "sphere", "dim": 3, "shift": [1, 2, 3]}, {"name": "ackley", "dim": 3}]
    with accelerator_path(True):
        results = Study([DE], problems, 4, generations=150).run()
    assert batches == [12, 4]
    for shift in (1, 2, 3):
        found = results.arrays(results.algorithms[0], f"sphere-shift{shift}")["x"]
        best = jaxgde.problems.get("sphere", 3, shift=shift).x_opt
        np.testing.assert_allclose(np.median(found, axis=0), best, atol=2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        (DE, {"target": 1e-3, "generations": 100, "constraints": lambda x: 0.5 - x[0]}),
        (DE, {"generations": 1100, "tol": 1e-7}),
        (jaxgde.Restarts(DE, patience=2), {"generations": 70}),
        (jaxgde.DE(pop_size=12, updating="immediate"), {"max_evals": 500}),
    ],
    ids=["target", "long history", "restarts", "one by one"],
)
def test_a_finished_run_keeps_its_state_through_a_scan(algorithm, options):
    plain = minimize(bowl, BOX, algorithm, runs=5, **options)
    with accelerator_path(True):
        counted = minimize(bowl, BOX, algorithm, runs=5, **options)
    for ours, theirs in zip(*map(jax.tree.leaves, (counted, plain)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-10)


@pytest.mark.slow
def test_the_compilers_analysis_sizes_the_batch(batches):
    def hungry(x):
        return jnp.sort(jnp.sin(x[0] * jnp.arange(4000.0)))[7] + bowl(x)

    with accelerator_path(True):
        results = Study(
            [DE], [Problem("p", hungry, BOX)], 16, generations=2, memory_gib=0.002
        ).run()
    # The estimate from the population alone would have allowed all sixteen.
    assert len(results.frame) == 16 and max(batches) * 12 * 4000 * 8 < 0.002 * 2**30


def test_the_budget_comes_from_the_device():
    stats = {"bytes_limit": 80 * 2**30, "bytes_in_use": 30 * 2**30}
    device = types.SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
    assert 25 * 2**30 < devices.memory_of(device) < 50 * 2**30


@pytest.mark.slow
@pytest.mark.parametrize("watched", [False, True])
def test_a_batch_is_halved_when_memory_runs_out(monkeypatch, batches, watched):
    advance, room = Stepper.advance, [3]

    def limited(self, batch, until):
        advance(self, batch, until)
        if self.lanes > room[0] and np.max(batch.progress.step) > 20:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")

    options = {"runs": 5, "generations": 40}
    expected = minimize(bowl, BOX, DE, **options)
    options |= {"callback": lambda result: None, "callback_every": 32} if watched else {}
    monkeypatch.setattr(Stepper, "advance", limited)
    batches.clear()
    with accelerator_path(True):
        np.testing.assert_allclose(minimize(bowl, BOX, DE, **options).history, expected.history)
        assert batches == [5, 3, 3]
        room[0] = 0
        with pytest.raises(MemoryError, match="smaller pop_size"):
            minimize(bowl, BOX, DE, **options)


@pytest.mark.parametrize("accelerator", [False, True])
def test_a_killed_batch_goes_on_from_its_last_save(tmp_path, monkeypatch, accelerator):
    def study():
        grid = {"name": "de", "pop_size": 12, "F": [0.5, 0.8]}
        return Study([grid], [Problem("bowl", bowl, BOX, 0.0)], 3, generations=400)

    save, advance, saved, firsts = Store.save_unfinished, Stepper.advance, [], []

    def killed(store, cell, runs, arrays):
        save(store, cell, runs, arrays)
        saved.append(arrays[".state.step"][0])
        if len(saved) == 2:
            raise KeyboardInterrupt

    def watched(self, batch, until):
        firsts.append(np.max(batch.progress.step))
        advance(self, batch, until)

    with accelerator_path(accelerator):
        whole = study().run(tmp_path / "whole")
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(jobs, "SAVE_SECONDS", 0.0)
            patch.setattr(Store, "save_unfinished", killed)
            study().run(tmp_path / "killed")
        monkeypatch.setattr(Stepper, "advance", watched)
        resumed = study().run(tmp_path / "killed")
    assert 0 < saved[-1] < 400 and saved[-1] in firsts[:2]
    assert resumed.frame.equals(whole.frame) and not list(tmp_path.glob("**/unfinished/*.npz"))


def test_workers_inherit_the_callers_settings():
    def look(item, device, cancelled):
        return jax.config.jax_default_matmul_precision, jax.config.jax_numpy_rank_promotion

    with jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("raise"):
        assert set(devices.spread(look, range(4), jax.local_devices() * 2)) == {
            ("highest", "raise")
        }


def test_on_a_tpu_nothing_defaults_to_float64(tmp_path, monkeypatch):
    (tmp_path / "plan.toml").write_text('algorithms = ["de"]\nproblems = ["f1"]')
    defaults = [jaxgde.fuzzy.FLFSRegressor().dtype, jaxgde.fuzzy.TSRegressor().dtype]
    for platform, dtype in [("gpu", np.float64), ("tpu", np.float32)]:
        monkeypatch.setattr(
            devices, "slots", lambda p=platform: [types.SimpleNamespace(platform=p)]
        )
        assert Study.from_toml(tmp_path / "plan.toml").dtype == dtype
        assert [devices.training_dtype(each) for each in defaults] == [dtype] * 2
    with devices.in_float64():
        assert jax.default_device.value == "cpu"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lshade", "auto"])
def test_a_long_search_gets_more_stages_and_the_same_runs(name, monkeypatch):
    counts, compile_stages = [], Stepper._compile
    monkeypatch.setattr(
        Stepper, "_compile", lambda s: counts.append(len(s.stages)) or compile_stages(s)
    )
    algorithm = jaxgde.algorithms.get(name, pop_size=64)
    short = minimize(bowl, BOX, algorithm, max_evals=2000)
    monkeypatch.setattr(costs, "least_saving", lambda search, runs: 0)
    long = minimize(bowl, BOX, algorithm, max_evals=2000)
    assert counts[0] < counts[1] and short.nfev == long.nfev
    np.testing.assert_allclose(long.history, short.history, rtol=1e-3, atol=1e-9)
