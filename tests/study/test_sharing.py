"""A study compiles each algorithm once and each problem once."""

import concurrent.futures
import functools
import json
import math
import re

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgde
from device import after_each_call, batch_sizes, kill_after_saving
from helpers import BOX, bowl
from jaxgde import Problem, Study
from jaxgde.runtime import accelerator_path, objective_apart
from jaxgde.study import StudyWarning

ALGORITHMS = [jaxgde.DE(pop_size=12), jaxgde.LSHADE(pop_size=12)]
FUNCTIONS = {
    "bowl": bowl,
    "cone": lambda x: jnp.sum(jnp.abs(x)),
    "peak": lambda x: jnp.max(x**2),
    "wave": lambda x: jnp.sum(x**2 + 1 - jnp.cos(x)),
}
PROBLEMS = [Problem(name, fun, BOX, 0.0) for name, fun in FUNCTIONS.items()]
both_paths = pytest.mark.parametrize("accelerator", [False, True], ids=["cpu", "accelerator"])


def study(problems=PROBLEMS, algorithms=ALGORITHMS, **options):
    return Study(algorithms, problems, 4, **{"generations": 40} | options)


def assert_same_runs(ours, theirs, problems):
    for algorithm in theirs.algorithms:
        for problem in problems:
            a, b = (each.arrays(algorithm, problem) for each in (ours, theirs))
            np.testing.assert_allclose(a["history"], b["history"], rtol=1e-6, atol=1e-12)
            np.testing.assert_array_equal(a["hits"], b["hits"])
            np.testing.assert_array_equal(a["nfev"], b["nfev"])


@functools.cache
def takes_a_cosine(program):
    """Return of how many points it does. Of all the programs here, only those of the wave take any."""
    found = re.search(r"\[([\d,]+)\]\S* cosine\(", program.as_text())
    return math.prod(map(int, found[1].split(","))) // len(BOX) if found else 0


@both_paths
def test_programs_are_shared_and_change_no_result(accelerator, compilations, tmp_path):
    others = [*PROBLEMS[:3], Problem("spike", lambda x: jnp.sqrt(jnp.abs(x)).max(), BOX, 0.0)]
    with accelerator_path(accelerator):
        _, batches = batch_sizes(study(), tmp_path)
        assert not accelerator or batches == [16, 16]
        study(others, ALGORITHMS[:1]).run()
        compilations.clear()
        study(others, ALGORITHMS[1:]).run()  # this algorithm has not met the spike
        assert not compilations
        alone = study(others[3:]).run()
        assert len(compilations) >= 2  # alone, a problem is compiled into each algorithm's loop
        assert_same_runs(study(others).run(), alone, ["spike"])


@pytest.mark.parametrize(("generations", "apart"), [(40, True), (100_000, False)])
def test_only_a_long_search_on_a_cpu_keeps_its_objective_in_the_loop(generations, apart, on_cpu):
    def programs():
        called = set()
        with after_each_call(lambda program, *_: called.add(program)):
            study(algorithms=ALGORITHMS[:1], generations=generations, tol=1e-3).run()
        return called

    with objective_apart(apart):
        expected = programs()
    assert expected and programs() <= expected


@pytest.mark.slow
@both_paths
def test_a_problem_that_raises_fails_only_its_own_cells(accelerator):
    def failing(program, *_):
        if takes_a_cosine(program):
            raise RuntimeError("the device gave up")

    with (
        accelerator_path(accelerator),
        after_each_call(failing),
        pytest.warns(StudyWarning, match="wave failed"),
    ):
        frame = study(algorithms=ALGORITHMS[:1]).run().frame
    assert ((frame["status"] == "failed") == (frame["problem"] == "wave")).all()


def waves():
    """Four problems, of which only the last cannot come within 5 of its stated optimum."""

    def wave(x, centre):
        return FUNCTIONS["wave"](x - centre)

    return [Problem(f"p{k}", wave, BOX, -9.0 * (k == 3), args=(k / 2,)) for k in range(4)]


def traffic(plan):
    """Run a study as an accelerator would. Return it, its calls, and the waves' rows in each."""
    calls, rows = [], []

    def count(program, inputs, outputs):
        calls.append(program)
        if takes_a_cosine(program) >= 256:  # no check takes so many
            rows.append(takes_a_cosine(program))

    with accelerator_path(True), objective_apart(True), after_each_call(count):
        return plan.run(), len(calls), rows


def test_a_generation_of_a_suite_is_two_calls_and_measures_about_the_live_rows():
    plan = functools.partial(Study, [jaxgde.LSHADE(pop_size=250)], runs=16, max_evals=15_000)
    results, calls, rows = traffic(plan(PROBLEMS))
    # A population that shrinks linearly from 250 to 4 makes 15,000 ln(250 / 4) / 246 generations.
    assert 2 * 250 < calls < 2.6 * 290 and set(rows) == {2048, 512}
    assert 0.4 < 16 * 15_000 / sum(rows) <= 1
    # The first generations have 4,000 rows, which take two calls.
    with accelerator_path(True):
        alone = plan(PROBLEMS[3:]).run()
    ours, theirs = (
        each.arrays(results.algorithms[0], "wave")["history"][:, :9] for each in (results, alone)
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-9)


@pytest.mark.slow
def test_runs_in_different_phases_step_together():
    phases = [jaxgde.Phase(name, size=8, patience=60, again=1) for name in ("ma-es", "de")]
    plan = Study([jaxgde.Portfolio(phases)], PROBLEMS, 8, max_evals=16_000, seed=1)
    results, _, rows = traffic(plan)
    paths = np.vstack([results.arrays("Portfolio", name)["path:phase"] for name in FUNCTIONS])
    assert np.mean(paths.min(axis=0) < paths.max(axis=0)) > 0.5
    # A run makes 2,000 generations. If the phases took turns, that would take half as many again.
    assert 2000 <= len(rows) < 2800


@pytest.mark.slow
def test_finished_problems_are_no_longer_measured_if_that_repays_compiling():
    plan = study(waves(), [jaxgde.DE(pop_size=64)], generations=10**9, target=5, tol=1e-12)
    rows = traffic(plan)[2]
    assert rows[:32] == [4 * 256] * 32 and set(rows[32:]) == {256}


@pytest.mark.slow
@pytest.mark.parametrize("apart", [True, False])
def test_finished_runs_leave_the_batch(apart, tmp_path):
    def run(generations):
        plan = study(waves(), [jaxgde.DE(pop_size=24)], generations=generations, target=5, tol=1e-9)
        return batch_sizes(plan, tmp_path / str(generations))

    # Only a large budget repays compiling for a narrower batch.
    with accelerator_path(True), objective_apart(apart):
        (wide, whole), (narrowed, parts) = run(3000), run(10**9)
    assert whole == [16] and parts[0] == 12
    np.testing.assert_array_equal(narrowed.frame["nfev"], wide.frame["nfev"])
    np.testing.assert_allclose(narrowed.frame["fun"], wide.frame["fun"], rtol=1e-6, atol=1e-12)


@pytest.mark.slow
@both_paths
def test_a_killed_suite_resumes(accelerator, tmp_path):
    with accelerator_path(accelerator):
        steps = kill_after_saving(study(generations=100), tmp_path, 4 if accelerator else 1)
        assert 0 < steps.max() < 100
        assert_same_runs(
            study(generations=100).run(tmp_path), study(generations=100).run(), FUNCTIONS
        )


def test_a_memory_limit_splits_the_suite(tmp_path):
    with accelerator_path(True):
        whole = study(algorithms=ALGORITHMS[:1]).run()
        split, batches = batch_sizes(study(algorithms=ALGORITHMS[:1], memory_gib=3e-4), tmp_path)
    assert_same_runs(split, whole, FUNCTIONS)
    assert max(batches) < 16


def test_a_worker_gets_blocks_that_share_its_programs(tmp_path, written):
    class Counting(concurrent.futures.ThreadPoolExecutor):
        tasks = 0

        def submit(self, *given, **options):
            self.tasks += 1
            return super().submit(*given, **options)

    problems = [
        Problem(f"{name}{k}", fun, BOX, 0.0) for k in range(4) for name, fun in FUNCTIONS.items()
    ]
    with Counting(1) as pool:
        found = study(problems).run(tmp_path, executor=pool)
    cells = json.loads((tmp_path / "manifest.json").read_text())["cells"]
    algorithm = {cell["id"]: cell["algorithm"] for cell in cells}
    blocks = [algorithm[path.parent.name] for path in written if path.parent.name in algorithm]
    # One more task asks the worker for its versions. A task's blocks are stored together.
    assert len(blocks) == 32 and pool.tasks == 1 + 8
    assert all(len(set(blocks[first : first + 4])) == 1 for first in range(0, 32, 4))
    assert_same_runs(found, study(problems).run(), ["cone0", "wave3"])
