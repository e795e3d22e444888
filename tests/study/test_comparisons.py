import dataclasses
import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxgde
from helpers import BOX, FIXTURES, bench, bowl
from jaxgde import Problem, Study, fuzzy
from jaxgde.study import Results, StudyWarning, plots, statistics
from jaxgde.study.running.regression import Regression

DE = jaxgde.DE(pop_size=8)
X = np.linspace(0, 1, 24)[:, None]


@pytest.fixture(scope="module")
def network():
    return bench("verdicts").network()


@pytest.fixture(scope="module")
def descents(network, tmp_path_factory):
    return Study(["adam", "lbfgs"], [network], 8, max_evals=900).run(tmp_path_factory.mktemp("net"))


def test_copies_of_one_run_decide_nothing(network):
    same = dataclasses.replace(network, x0=network.x0(jax.random.key(1)))
    with pytest.warns(
        StudyWarning, match="adam and lbfgs on network are copies.*function of a key"
    ):
        results = Study(["adam", "lbfgs"], [same], 8, max_evals=900).run()
    assert results.compare()["p"].tolist() == results.rank_sum()["p"].tolist() == [1]
    assert "cannot be told apart" in results.verdict() and "copies" in results.verdict()
    assert len(results.frame) == 16


def test_the_metric_decides_by_a_paired_test_and_the_answer_says_so(descents, network):
    runs = descents.frame.pivot(index="run", columns="algorithm", values="metric")
    own = jaxgde.minimize(network, algorithm="lbfgs", runs=8, max_evals=900)
    np.testing.assert_allclose(runs["lbfgs"], jax.vmap(network.metric)(own.x), rtol=1e-6)
    firsts = [descents.curves(name, "network").errors[:, 0] for name in ("adam", "lbfgs")]
    assert (firsts[0] == firsts[1]).all() and len(set(firsts[0])) == 8
    test = descents.compare().iloc[0]
    assert (test["test"], test["a12"]) == ("paired", np.mean(runs["adam"] < runs["lbfgs"]))
    assert test["p"] == pytest.approx(stats.wilcoxon(runs["adam"], runs["lbfgs"]).pvalue)
    wilson = stats.binomtest(round(8 * test["a12"]), 8).proportion_ci(method="wilson")
    assert (test["a12_low"], test["a12_high"]) == pytest.approx(tuple(wilson))
    assert "(test_error), and lower is better. adam ranks first" in descents.verdict()
    assert "minimised. lbfgs ranks first" in descents.by("objective").verdict()
    assert plots.convergence(descents, against="seconds").axes[0].get_ylabel() == r"test_error"


def test_a_plan_names_its_starts_and_metric_and_notices_a_change(tmp_path):
    source = "import jax\ndef f(x): return (x**2).sum()\ndef start(k): return jax.random.normal(k, (2,))\n"
    (tmp_path / "plan.toml").write_text(
        'runs = 2\ngenerations = 3\nalgorithms = ["adam"]\n'
        'problems = [{function = "m.py:f", x0 = "m.py:start", metric = "m.py:held"}]'
    )

    def run(metric):
        (tmp_path / "m.py").write_text(f"{source}def held(x): return {metric}")
        return Study.from_toml(tmp_path / "plan.toml").run(tmp_path / "out")

    assert run("x[0]").computed == 2 and run("x[0]").computed == 0
    with pytest.warns(StudyWarning, match="metric was changed"):
        results = run("x[1]")
    assert results.frame["metric"].tolist() == results.arrays("adam", "f")["x"][:, 1].tolist()


def test_another_studys_metric_is_a_rival_and_its_loss_is_not(descents, network, tmp_path):
    table = descents.frame.drop(columns="error")
    table.to_csv(tmp_path / "all.csv", index=False)
    table.drop(columns="metric").to_csv(tmp_path / "loss.csv", index=False)
    again = Study([{"results": "all.csv"}], [network], folder=tmp_path).run()
    np.testing.assert_allclose(again.table(), descents.table())
    with pytest.raises(ValueError, match="Name that column metric"):
        Study([{"results": "loss.csv"}], [network], folder=tmp_path)


def test_a_gradient_counts_the_same_for_a_fuzzy_model_as_for_a_network(network):
    curve = Regression("curve", X, X[:, 0] ** 2, (np.arange(0, 24, 3),), rules=2)
    results = Study(
        [{"name": "adam", "learning_rate": [0.01, 0.1]}], [curve, network], 2, generations=100
    ).run()
    assert results.frame["nfev"].tolist() == [303] * 8
    assert (
        results.frame["metric"].notna().all() and "counts as 3 evaluations" in results._repr_html_()
    )
    training = fuzzy.train(X, X[:, 0] ** 2, 2, "adam", runs=2, generations=100, metric=lambda m: 7)
    assert training.nfev[0, -1] == 101 and training.metric.tolist() == [7, 7]
    assert repr(training).startswith("Training(2 runs, median rmse=") and len(repr(training)) < 100
    other = jaxgde.minimize(network, algorithm="adam", generations=100)
    both = jaxgde.plot({"rules": training, "network": other})
    assert [line.get_xdata()[-1] for panel in both.axes for line in panel.lines] == [303] * 4
    (line,) = training.plot("fun", against="seconds").axes[0].lines
    assert line.get_xdata()[-1] == np.median(training.seconds[:, -1])


@pytest.mark.parametrize("method", ["lbfgs", "hybrid"])
def test_a_budget_holds_at_any_cost_of_a_gradient(method):
    used = [
        fuzzy.train(X, np.sin(9 * X[:, 0]), 2, method, max_evals=90, gradient_cost=cost).nfev[0]
        for cost in (1, 3)
    ]
    # The hybrid's validation comes before its first population of 16, and outside the budget.
    searched = [each[-1] - (each[0] - 16) * (method == "hybrid") for each in used]
    assert 45 < min(searched) <= max(searched) <= 90


@pytest.mark.parametrize(
    "table",
    [
        "problem,mean,std\nF9,2.2928e+02,0",
        "Function,Rival\nF9,2.29E+02±0.00E+00",
        "F,Function,Best,Worst,Median,Mean,Std\n9,Composition 1 (N=5),229.28,229.28,229.28,229.28,0.00",
        "problem,error\n" + "9,229.284\n" * 30,
    ],
)
def test_a_printed_figure_stands_for_its_rounding(tmp_path, table):
    (tmp_path / "rival.csv").write_text(table)
    for ours, outcome in ((229.284383, "tie"), (228.4, "win")):
        rows = [f"9,{ours + 1e-13 * run!r}" for run in range(30)]
        (tmp_path / "ours.csv").write_text("\n".join(["problem,error", *rows]))
        entries = [{"results": "ours.csv"}, {"results": "rival.csv", "runs": 30}]
        results = Study(entries, "cec2022-f9", dims=10, folder=tmp_path).run()
        assert results.compare()["outcome"].tolist() == [outcome]
        assert ("share first place" in results.verdict()) == (outcome == "tie")


@pytest.mark.parametrize("unit", [1, 1000, 1e-7])
def test_equal_differences_tie_in_any_unit(unit):
    ours = np.array([0.15, 0.25, 1.35, 2.45, 0.55, 7.65, 0.75, 3.85])
    table = pd.DataFrame({"a": ours, "b": (ours + np.r_[[0.05] * 7, -0.05]).round(2)}) * unit
    test = statistics.signed_rank(table, "a").iloc[0]
    assert test["p"] == pytest.approx(stats.binomtest(7, 8).pvalue) and test["won"] == 7 / 8
    near = pd.DataFrame({"a": unit * ours, "b": np.nextafter(unit * ours, np.inf)})
    assert statistics.signed_rank(near, "a")["p"][0] == statistics.friedman(near).pvalue == 1


@pytest.mark.as_user
def test_runs_that_end_in_one_minimum_tie_and_are_no_copies():
    def rough(x):
        """Rounding makes some of its values lower than its minimum, and evolution finds those."""
        return jnp.sum(x**2 - 2 * x + 77.7)

    results = Study(
        [DE.replace(F=0.7, pop_size=30), "lbfgs"], [Problem("p", rough, BOX)], 20, max_evals=12_000
    ).run()
    assert results.compare()["p"].tolist() == [1] and "copies" not in results.verdict()


def test_intervals_hold_the_true_effect_and_tests_raise_few_false_alarms():
    rng, count = np.random.default_rng(0), 300
    errors = rng.normal(size=(count, 2, 10)) + np.array([0, 1])[None, :, None]
    index = pd.MultiIndex.from_product(
        [range(count), ["a", "b"], range(10)], names=["problem", "algorithm", "run"]
    )
    runs = pd.DataFrame({"error": errors.ravel(), "dim": 1}, index).reset_index()

    def summaries(runs):
        cells = runs.groupby(["problem", "dim", "algorithm"])["error"]
        return cells.agg(mean="mean", std="std", runs="size").reset_index()

    true = stats.norm.cdf(0.5**0.5)
    for tests in (statistics.rank_sum(runs, "a"), statistics.welch(summaries(runs), "a")):
        assert np.mean((tests["a12_low"] < true) & (true < tests["a12_high"])) > 0.92
    # Ten runs often miss an outcome that one run in seven has.
    rare = pd.DataFrame(
        (problem, 1, name, float(rng.random() < 0.15))
        for problem in range(count)
        for name in "a" * 10 + "b" * 51
    ).set_axis(["problem", "dim", "algorithm", "error"], axis=1)
    assert np.mean(statistics.welch(summaries(rare), "a")["p"] < 0.05) < 0.08


def test_all_pairs_and_problems_share_the_verdicts_level(tmp_path):
    """Five runs that all win have p = 0.008, which among 15 pairs of algorithms is no surprise."""

    def verdict(names):
        rows = [
            f"{name},sphere,{1.234 + 10 * k + run}"
            for k, name in enumerate(names)
            for run in range(5)
        ]
        (tmp_path / "runs.csv").write_text("\n".join(["algorithm,problem,error", *rows]))
        return Study([{"results": "runs.csv"}], "sphere", dims=2, folder=tmp_path).run().verdict()

    assert "significantly better" in verdict("ab") and "100% of the pairs" in verdict("ab")
    assert "significantly better" not in verdict("abcdef")


@pytest.mark.parametrize("shared", [True, False])
def test_problems_that_share_their_luck_count_as_one(tmp_path, shared):
    rng, names = np.random.default_rng(0), [f"p{k}" for k in range(12)]
    errors = np.broadcast_to(rng.normal(size=(1 if shared else 12, 2, 30)), (12, 2, 30))
    rows = [f"{names[p]},{'ab'[a]},{errors[p, a, run]}" for p, a, run in np.ndindex(errors.shape)]
    (tmp_path / "runs.csv").write_text("\n".join(["problem,algorithm,error", *rows]))
    problems = [Problem(name, bowl, BOX) for name in names]
    results = Study([{"results": "runs.csv"}], problems, folder=tmp_path).run()
    test = results.friedman()
    assert test.design_effect == pytest.approx(12 if shared else 1, abs=0.5)
    assert min(test.pvalue, results.signed_rank()["p"][0]) > 0.2 or not shared
    assert (statistics.friedman(results.table()).pvalue < 0.001) == shared


def test_a_study_of_9567f6f_gets_todays_verdict(tmp_path):
    folder = shutil.copytree(FIXTURES / "comparison-9567f6f", tmp_path / "study")
    assert "metric" not in json.loads((folder / "manifest.json").read_text())["cells"][0]
    results = Results.load(folder)
    with pytest.warns(StudyWarning, match="on valley are copies"):
        tests = results.compare("adam").set_index(["problem", "algorithm"])
    assert (
        tests.loc["valley", "p"].tolist() == [1, 1]
        and tests.at[("curve", "lbfgs"), "test"] == "paired"
    )
    assert results.metrics == {("curve", 1): "held-out rmse"}
    assert "counts as 1 evaluation for adam and lbfgs, and 3" in results._repr_html_()


def test_a_stored_training_goes_on_at_todays_cost_of_a_gradient(tmp_path):
    curve = Regression("curve", X, X[:, 0] ** 2, (np.arange(0, 24, 3),), rules=2)
    shutil.copytree(FIXTURES / "training-9567f6f", tmp_path, dirs_exist_ok=True)
    assert Results.load(tmp_path).frame["nfev"].tolist() == [303]
    results = Study("adam", [curve], 2, generations=100, dtype="float64").run(tmp_path)
    assert results.computed == 1 and results.frame["nfev"].tolist() == [303, 303]


def test_memberships_match_their_legend_and_no_panel_is_empty():
    from jaxgde.fuzzy.models.system import Scaling
    from jaxgde.fuzzy.plots import memberships

    centres = np.array([[0.2, 0.5, 0.1, 0.5, 0.5], [0.8, 0.5, 0.9, 0.5, 0.5]])
    scaling = Scaling.fit(np.tile(X, 5), X[:, 0])
    model = fuzzy.FLFS(
        centres=centres, widths=np.ones((2, 5)), weights=np.ones((2, 16)), scaling=scaling
    )
    figure = memberships(model, list("abcde"))

    def styles(lines):
        return [(each.get_color(), each.get_linestyle(), each.get_marker()) for each in lines]

    assert [panel.get_title() for panel in figure.axes] == ["a", "c"]
    assert all(styles(p.lines) == styles(figure.legends[0].legend_handles) for p in figure.axes)


@pytest.mark.parametrize(
    ("algorithms", "problems", "floats"), [(6, 12, 1), (12, 2, 1), (12, 12, 2)]
)
def test_the_table_of_errors_holds_what_fits_the_page(tmp_path, algorithms, problems, floats):
    from jaxgde.study.report.comparison import comparisons

    rows = [f"a{a},{p + 1},{a + run / 7}" for a, p, run in np.ndindex(algorithms, problems, 3)]
    (tmp_path / "runs.csv").write_text("\n".join(["algorithm,problem,error", *rows]))
    suite = {"suite": "cec2022", "dim": 10, "functions": list(range(1, problems + 1))}
    results = Study([{"results": "runs.csv"}], [suite], folder=tmp_path).run()
    assert next(comparisons(results, "a0"))[1].as_latex().count(r"\begin{table*}") == floats


def test_infeasible_stretches_are_left_out():
    for sign, limit in ((1, 4.5), (-1, 4.5), (1, 6)):
        result = jaxgde.minimize(
            lambda x, sign=sign: sign * bowl(x),
            BOX,
            DE,
            constraints=lambda x, limit=limit: limit - x[:2],
            maximize=sign < 0,
            runs=5,
            generations=60,
        )
        panel = result.plot().axes[0]
        drawn = np.isfinite(panel.lines[0].get_ydata())
        assert "infeasible" in panel.get_title() and not drawn[0] and drawn.any() == (limit < 5)
        assert (sign * np.diff(panel.lines[0].get_ydata()[drawn]) <= 0).all()


@pytest.mark.parametrize("span", [1.3, 4, 11, 40, 99, 900, 1e7, 1e60])
def test_every_axis_has_readable_ticks(descents, network, span):
    result = jaxgde.minimize(network, algorithm="adam", generations=100)
    for least in (0.011, 2.1, 3.3e9):
        curve = result.replace(history=np.geomspace(least * span, least, 101))
        figures = curve.plot("fun"), plots.convergence(descents, against="seconds")
        for panel in (figure.axes[0] for figure in figures):
            for axis in (panel.xaxis, panel.yaxis):
                (low, high), ticks = axis.get_view_interval(), axis.get_majorticklocs()
                names = np.array(axis.get_major_formatter().format_ticks(ticks))
                shown = names[(low <= ticks) & (ticks <= high)]
                assert 3 <= len(set(shown) - {""}) == len(shown) <= 10
