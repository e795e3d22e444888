import json
import shutil

import jax.numpy as jnp
import numpy as np
import pytest

import jaxgde
from helpers import BOX, FIXTURES, bench, bowl, cli
from jaxgde.runtime import accelerator_path
from jaxgde.study import StudyWarning
from jaxgde.study.tuning.contests import Track
from jaxgde.study.tuning.racing import Racing, Schedule
from jaxgde.study.tuning.settings import Settings

RANGES = {"F": (0.1, 2), "CR": (0, 1)}
SMALL = {"generations": 20, "total_runs": 240, "runs": 6}
DE = jaxgde.DE(pop_size=10, F=1.9)
PLAN = """algorithm = { name = "de", pop_size = 10, F = 1.9 }
settings = { F = [0.1, 2], crossover = { choice = ["bin", "exp"] } }
problems = ["sphere"]
dims = 3
generations = 20
total_runs = 60
runs = 6
"""


def problem(centre=1.0):
    return jaxgde.Problem("bowl", bowl, BOX, 0, args=(centre,))


@pytest.mark.parametrize("seed", range(5))
def test_racing_finds_the_known_best_of_a_noisy_surface_within_its_budget(seed):
    rng, asked = np.random.default_rng(seed), []

    def contest(number, field, runs):
        asked.append((number, len(field) * len(runs), runs))
        distances = np.array([np.hypot(each["F"] - 1.2, each["CR"] - 0.3) for each in field])
        return distances[:, None] + 0.1 * rng.normal(size=(len(field), len(runs)))

    schedule = Schedule.of(2000, 2, 3)
    winner, *rest = Racing(Settings(DE, RANGES), schedule, 3, seed, lambda _: "").run(contest)
    assert np.hypot(winner.setting["F"] - 1.2, winner.setting["CR"] - 0.3) < 0.1
    problems, costs, numbers = zip(*asked, strict=True)
    assert set(problems) == {0, 1, 2} and max(costs) <= schedule.width
    assert 1900 < sum(costs) == winner.runs + sum(each.runs for each in rest) <= 2000
    assert min(each.runs for each in rest) == 4 < winner.runs / 5
    used = [number for each in numbers for number in each]
    assert len(set(used)) == len(used) and min(used) >= 10**7


@pytest.mark.parametrize("accelerator", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_track_ranks_as_single_searches_do_and_compiles_once(accelerator, compilations):
    study = jaxgde.Study([DE], [problem()], 1, generations=20)
    contender, task = study._cells[0]

    def job_for(algorithm):
        return study._job(type(contender)("", algorithm, {}), task)

    field = [{"F": F, "CR": 0.9} for F in (0.5, 0.7, 1.0, 1.5, 2.0)]
    with accelerator_path(accelerator):
        track = Track(job_for, Settings(DE, RANGES), Schedule(240, 3, 20), None)
        ranks = track.ranks(field, range(4))
        compilations.clear()
        track.ranks([{"F": 0.3, "CR": 0.1}, {"F": 0.3, "CR": 0.2}], range(50, 60))
        track.ranks([{"F": k / 19, "CR": k / 20} for k in range(19)], range(7, 8))
        assert compilations == []
    alone = [
        jaxgde.minimize(problem(), algorithm=DE.replace(**each), runs=4, generations=20).fun
        for each in field
    ]
    assert (ranks == 1 + np.argsort(np.argsort(alone, axis=0), axis=0)).all()


def test_tuning_beats_bad_defaults_resumes_and_sees_new_data(tmp_path, written, compilations):
    options = {"held_out": [problem(-2.0)], "out": tmp_path, **SMALL}
    whole = jaxgde.tune(DE, RANGES, [problem()], **options)
    assert whole.algorithm.F == whole.settings["F"] == whole.frame["F"][0] < 1.3
    assert "On the held-out problems:\ntuned ranks first" in repr(whole)
    assert len(whole.plot().axes) == 2 and "tuned ranks first" in whole._repr_html_()
    race = tmp_path / "race.json"  # is written after every step that is computed
    stored = json.loads(race.read_text())
    race.write_text(json.dumps(stored | {"steps": stored["steps"][:-7]}))
    written.clear()
    resumed = jaxgde.tune(DE, RANGES, [problem()], **options)
    assert resumed.frame.equals(whole.frame)
    assert written.count(race) == 7 and not resumed.held_out.computed
    compilations.clear()
    with pytest.warns(StudyWarning) as notes:
        jaxgde.tune(DE, RANGES, [problem(3.0)], **options)
    assert "starts again" in str(notes[0].message)
    assert written.count(race) > 25 and compilations == []
    assert len(list(tmp_path.glob("race-*.json"))) == 1


@pytest.mark.slow
def test_the_command_goes_on_from_a_stored_tuning_of_format_1(tmp_path, written):
    (tmp_path / "plan.toml").write_text(PLAN)
    shutil.copytree(FIXTURES / "tuning-v1", tmp_path / "out")
    output = cli("tune", tmp_path / "plan.toml", "--out", tmp_path / "out").stdout
    assert "tuned ranks first" in output and (tmp_path / "out" / "races.png").exists()
    assert written and "race.json" not in [path.name for path in written]  # no step was computed
    (tmp_path / "plan.toml").write_text(PLAN.replace("total_runs", "total_run"))
    assert "Did you mean 'total_runs'" in cli("tune", tmp_path / "plan.toml", code=1).output


def test_each_setting_counts_once_and_one_that_cannot_run_is_named():
    def refusal(setting):
        return "F is too large for CR." * (setting == {"F": 0.9, "CR": 0.1})

    ranges = {"F": jaxgde.Choice([0.5, 0.9]), "CR": jaxgde.Choice([0.1, 0.9])}
    racing = Racing(Settings(DE, ranges), Schedule.of(400, 2, 1), 1, 0, refusal)
    tried = racing.run(lambda _, field, runs: np.outer([s["F"] + s["CR"] for s in field], runs))
    assert [each.runs > 0 for each in tried] == [True, True, True, False]
    sizes = {"pop_size": jaxgde.Choice([8, 200])}
    tuned = jaxgde.tune(DE, sizes, [problem()], max_evals=100, total_runs=80, runs=2)
    assert "The best of 2 settings" in repr(tuned) and tuned.frame["runs"].tolist() == [80, 0]
    assert "1 of those could not run: pop_size=200. max_evals=100 does not cover" in repr(tuned)


@pytest.mark.slow
def test_own_gradient_methods_host_code_inner_fields_and_fronts_can_be_tuned():
    small = {"total_runs": 60, "runs": 6}
    adam = bench("tuning").Adam(learning_rate=1e-5)
    ranges = {"learning_rate": jaxgde.Real(1e-5, 1, log=True), "forget1": (0.05, 0.5)}
    assert (
        jaxgde.tune(adam, ranges, [problem()], max_evals=300, **small).algorithm.learning_rate
        > 1e-2
    )
    host = jaxgde.Problem("host", jaxgde.HostObjective(lambda x: np.sum(x**2)), BOX)
    wrapped = jaxgde.Restarts(algorithm=DE)
    found = jaxgde.tune(wrapped, {"algorithm.F": (0.4, 2)}, [host], generations=20, **small)
    assert found.algorithm.algorithm.F < 1.3
    goals = jaxgde.Problem("goals", lambda x: jnp.array([bowl(x), bowl(x, 0)]), BOX, objectives=2)
    front = jaxgde.GDE3(F=1.9, CR=0.9)
    assert jaxgde.tune(front, {"F": (0.2, 2)}, [goals], generations=10, **small).algorithm.F < 1.3


def test_a_size_takes_few_values_and_bad_input_is_named():
    settings = Settings(DE, {"pop_size": (10, 80)})
    assert {settings.at([u])["pop_size"] for u in np.linspace(0, 1, 99)} == set(range(10, 81, 10))
    for ranges, options, message in [
        ({"f": (0, 1)}, {}, "Did you mean 'F'"),
        ({"CR": (0, 2)}, {}, r"settings\['CR'\] reaches 2"),
        ({"F": [0.1, 0.5, 0.9]}, {}, "jaxgde.Choice"),
        ({}, {}, "give a range"),
        (RANGES, {"total_runs": 10}, "Use at least 40"),
        (RANGES, {"held_out": "sfere"}, "sfere"),
    ]:
        with pytest.raises(ValueError, match=message):
            jaxgde.tune(DE, ranges, [problem()], **options)
