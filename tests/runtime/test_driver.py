import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgde
from device import after_each_call, batch_sizes, is_used_up, kill_after_saving, stored
from helpers import BOX, bowl
from jaxgde import Problem, Study, minimize
from jaxgde.runtime import accelerator_path, devices

DE = jaxgde.DE(pop_size=12)


def calling_back(see):
    """The bowl as a JAX function that tells `see` how many points the device gives it at once."""

    def by_numpy(points):
        see(points.size // 3)
        return np.sum((np.asarray(points) - 1) ** 2, axis=-1)

    return lambda x: jax.pure_callback(by_numpy, x[0], x, vmap_method="expand_dims")


def test_a_grid_is_one_batch_with_the_results_of_its_cells_alone(tmp_path):
    values, problem = np.linspace(0.3, 0.9, 20).round(3).tolist(), Problem("bowl", bowl, BOX, 0.0)
    with accelerator_path(True):
        grid = {"name": "de", "pop_size": 12, "F": values}
        together, batches = batch_sizes(Study([grid], [problem], 50, generations=40), tmp_path)
    assert batches == [1000]
    alone = Study([grid], [problem], 50, generations=40).run()
    for label in alone.algorithms:
        ours, theirs = (each.arrays(label, "bowl") for each in (together, alone))
        np.testing.assert_allclose(ours["history"], theirs["history"], rtol=1e-6, atol=1e-12)
        np.testing.assert_array_equal(ours["hits"], theirs["hits"])
    assert together.table().nunique(axis=1).item() == 20


def test_instances_share_a_batch_and_other_dimensions_do_not(tmp_path):
    problems = [{"name": "sphere", "dim": 3, "shift": [1, 2, 3]}, {"name": "ackley", "dim": 4}]
    with accelerator_path(True):
        results, batches = batch_sizes(Study([DE], problems, 4, generations=150), tmp_path)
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
def test_the_compilers_analysis_sizes_the_batch(tmp_path):
    def hungry(x):
        return jnp.sort(jnp.sin(x[0] * jnp.arange(4000.0)))[7] + bowl(x)

    with accelerator_path(True):
        study = Study([DE], [Problem("p", hungry, BOX)], 16, generations=2, memory_gib=0.002)
        results, batches = batch_sizes(study, tmp_path)
    # The estimate from the population alone would have allowed all sixteen.
    assert len(results.frame) == 16 and max(batches) * 12 * 4000 * 8 < 0.002 * 2**30


def test_the_budget_comes_from_the_device():
    stats = {"bytes_limit": 80 * 2**30, "bytes_in_use": 30 * 2**30}
    device = types.SimpleNamespace(platform="gpu", memory_stats=lambda: stats)
    assert 25 * 2**30 < devices.memory_of(device) < 50 * 2**30


@pytest.mark.slow
@pytest.mark.parametrize("watched", [False, True])
def test_a_batch_is_halved_when_memory_runs_out(watched):
    sizes, room = [], 3

    def limited(points):
        sizes.append(points // DE.pop_size)
        if sizes[-1] > room and len(sizes) > 20:
            raise MemoryError("RESOURCE_EXHAUSTED: Out of memory")

    fun, options = calling_back(limited), {"runs": 5, "generations": 40}
    expected = minimize(bowl, BOX, DE, **options)
    options |= {"callback": lambda result: None, "callback_every": 32} if watched else {}
    with accelerator_path(True):
        np.testing.assert_allclose(minimize(fun, BOX, DE, **options).history, expected.history)
        assert [size for size, _ in itertools.groupby(sizes)] == [5, 3]
        room = 0
        with pytest.raises(MemoryError, match="smaller pop_size"):
            minimize(fun, BOX, DE, **options)


@pytest.mark.broad
@pytest.mark.parametrize("accelerator", [False, True])
def test_a_killed_batch_goes_on_from_its_last_save(tmp_path, accelerator):
    points = []
    problem = Problem("bowl", calling_back(lambda count: points.append(count)), BOX, 0.0)
    study = Study([{"name": "de", "pop_size": 12, "F": [0.5, 0.8]}], [problem], 3, generations=400)
    with accelerator_path(accelerator):
        whole = study.run(tmp_path / "whole")
        in_all = sum(points)
        steps = kill_after_saving(study, tmp_path / "killed")
        points.clear()
        resumed = study.run(tmp_path / "killed")
    assert 0 < steps.max() < 400 and sum(points) <= in_all - 12 * steps.sum()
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
        found = [types.SimpleNamespace(platform=platform)]
        monkeypatch.setattr(jax, "local_devices", lambda found=found, **_: found)
        assert Study.from_toml(tmp_path / "plan.toml").dtype == dtype
        assert [devices.training_dtype(each) for each in defaults] == [dtype] * 2
    with devices.in_float64():
        assert jax.default_device.value == "cpu"


@pytest.mark.slow
@pytest.mark.parametrize("entry", [{"name": "lshade"}, {"name": "auto", "model": False}])
def test_a_long_search_gets_more_stages_and_the_same_runs(entry, tmp_path):
    def first_block(runs):
        folder, loops = tmp_path / str(runs), set()

        def see(program, inputs, outputs):
            if any(folder.glob("cells/*/*.npz")):
                raise KeyboardInterrupt
            if any(map(is_used_up, inputs)):
                loops.add(program)

        study = Study([entry | {"pop_size": 64}], [Problem("p", bowl, BOX)], runs, max_evals=2000)
        with after_each_call(see), pytest.raises(KeyboardInterrupt):
            study.run(folder)
        (block,) = folder.glob("cells/*/*.npz")
        return len(loops), stored(block, "history")

    (few, short), (many, long) = first_block(100), first_block(500_000)
    # Another program may round differently, which sends the odd run down another path.
    assert few < many and np.isclose(long, short, 1e-3, 1e-9).all(axis=1).mean() > 0.8
