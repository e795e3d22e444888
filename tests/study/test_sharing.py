"""A study compiles each algorithm once and each problem once."""

import collections
import concurrent.futures

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgde
from helpers import BOX, bowl
from jaxgde import Problem, Study
from jaxgde.runtime import accelerator_path, costs, objective_apart, programs
from jaxgde.runtime.steppers.stepper import Stepper
from jaxgde.runtime.steppers.tiles import TiledObjective
from jaxgde.study.running import executors, jobs
from jaxgde.study.running.store import Store, StudyWarning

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


@pytest.fixture
def widths(monkeypatch):
    """The number of lanes at every chunk's start."""
    seen, begin = [], Stepper.begin
    monkeypatch.setattr(Stepper, "begin", lambda s, *a: seen.append(s.lanes) or begin(s, *a))
    return seen


@both_paths
def test_programs_are_shared_and_change_no_result(accelerator, monkeypatch, widths):
    built, build = collections.Counter(), programs._build
    monkeypatch.setattr(programs, "_cache", type(programs._cache)())
    monkeypatch.setattr(
        programs, "_build", lambda f, *a: built.update([f.func.__name__.strip("_")]) or build(f, *a)
    )
    with accelerator_path(accelerator):
        together = study().run()
        assert (built["tell_and_ask"], built["in_tiles"], built["advance"]) == (2, 4, 0)
        assert not accelerator or widths == [16, 16]
        assert_same_runs(together, study(PROBLEMS[1:2]).run(), ["cone"])
        assert built["advance"] == 2  # alone, a problem stays in the loop


def test_a_long_search_on_a_cpu_keeps_its_objective_in_the_loop():
    for generations, apart in [(40, True), (100_000, False)]:
        plan = study(generations=generations)
        made = [plan._job(*cell) for cell in plan._cells]
        jobs.share_programs(made)
        assert {job.ready.objective.apart for job in made} == {apart}


@pytest.mark.slow
@both_paths
def test_a_problem_that_raises_fails_only_its_own_cells(accelerator, monkeypatch):
    call = TiledObjective.__call__

    def failing(tiled, *given):
        if "cos" in tiled._task.search.objective.function.survey.primitives:
            raise RuntimeError("the device gave up")
        return call(tiled, *given)

    monkeypatch.setattr(TiledObjective, "__call__", failing)
    with accelerator_path(accelerator), pytest.warns(StudyWarning, match="wave failed"):
        frame = study(algorithms=ALGORITHMS[:1]).run().frame
    assert ((frame["status"] == "failed") == (frame["problem"] == "wave")).all()


@pytest.mark.slow
@pytest.mark.parametrize("apart", [True, False])
def test_finished_runs_leave_the_batch(apart, monkeypatch):
    measured, steppers, call, make = [], [], TiledObjective.__call__, Stepper.__init__
    monkeypatch.setattr(
        TiledObjective, "__call__", lambda t, r, n: measured.append(n) or call(t, r, n)
    )
    monkeypatch.setattr(Stepper, "__init__", lambda s, *a: steppers.append(a[1]) or make(s, *a))
    # Only the last one cannot reach its target.
    problems = [Problem(f"p{k}", bowl, BOX, -1.0 * (k == 3), args=(k / 2,)) for k in range(4)]
    plan = study(problems, ALGORITHMS[:1], generations=3000, target=0.5)
    with accelerator_path(True), objective_apart(apart):
        wide = plan.run()
        assert sum(measured) < 1.1 * wide.frame["nfev"].sum() and steppers == [16]
        monkeypatch.setattr(costs, "repays_narrowing", lambda *_: True)
        monkeypatch.setattr("jaxgde.runtime.steppers.stepper.CHUNK_SECONDS", 1e-3)
        assert_same_runs(plan.run(), wide, ["p0", "p1", "p2", "p3"])
    assert steppers == [16, 16, 4]


@pytest.mark.slow
@both_paths
def test_a_killed_suite_resumes(accelerator, tmp_path, monkeypatch):
    save, saved = Store.save_unfinished, []

    def killed(store, cell, runs, arrays):
        save(store, cell, runs, arrays)
        saved.append(arrays[".state.step"][0])
        if len(saved) == 5:
            raise KeyboardInterrupt

    with accelerator_path(accelerator):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(jobs, "SAVE_SECONDS", 0.0)
            patch.setattr("jaxgde.runtime.steppers.pooled.CHUNK_SECONDS", 1e-3)
            patch.setattr(Store, "save_unfinished", killed)
            study(generations=100).run(tmp_path)
        assert saved[-1] < 100
        assert_same_runs(
            study(generations=100).run(tmp_path), study(generations=100).run(), FUNCTIONS
        )


def test_a_memory_limit_splits_the_suite(widths):
    with accelerator_path(True):
        whole = study(algorithms=ALGORITHMS[:1]).run()
        widths.clear()
        assert_same_runs(study(algorithms=ALGORITHMS[:1], memory_gib=3e-4).run(), whole, FUNCTIONS)
    assert max(widths) < 16


def test_a_worker_gets_blocks_that_share_its_programs(monkeypatch):
    tasks, compute = [], executors._compute

    def watched(jobs, wanted):
        tasks.append([jobs[cell] for cell, _ in wanted])
        return compute(jobs, wanted)

    monkeypatch.setattr(executors, "_compute", watched)
    monkeypatch.setattr(executors, "_LEAST_WORKERS", 1)
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        assert_same_runs(study().run(executor=pool), study().run(), FUNCTIONS)
    kinds = [[type(job.search.algorithm) for job in jobs] for jobs in tasks]
    assert kinds == [[jaxgde.DE] * 4, [jaxgde.LSHADE] * 4]
