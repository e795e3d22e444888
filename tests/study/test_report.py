import os
import shutil

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.text import Text
from scipy import stats

import jaxgde
from helpers import BOX, cli
from jaxgde.study import plots

LONG = "JADE with an archive & a rather long <label> that goes on"
# Lists every element whose text is clipped, or whose number is broken over two lines.
CUT_OFF = """() => [...document.querySelectorAll("h1, h2, p, a, td, th, img")].filter(e => {
    const range = document.createRange(), own = e.getBoundingClientRect();
    range.selectNodeContents(e);
    const text = range.getBoundingClientRect(), scrolls = e.closest(".table");
    const broken = e.tagName == "TD" && /^[-\\d]/.test(e.innerText) && text.height > 25;
    return broken || text.right > own.right + 1 || (!scrolls && own.right > innerWidth);
}).map(e => e.outerHTML.slice(0, 80))"""
FIRST_COLUMNS = """() => [...document.querySelectorAll(".table")].map(box => {
    box.scrollLeft = box.scrollWidth;
    const own = box.querySelector("td").getBoundingClientRect(), all = box.getBoundingClientRect();
    return Math.abs(own.left - all.left) < 1 && (!box.scrollLeft || own.width < all.width * 0.7);
})"""


@pytest.fixture(scope="module")
def twenty(tmp_path_factory):
    folder = tmp_path_factory.mktemp("twenty")
    (folder / "paper.csv").write_text(
        "problem,mean,std\nsphere,1e-30,1e-31\nrastrigin,1e-9,1e-10\n"
    )
    grid = {"name": "de", "F": [0.3, 0.5, 0.9, 1.9], "CR": [0.1, 0.5, 0.9, 1.0]}
    rival = {"results": "paper.csv", "runs": 25, "label": "Paper"}
    algorithms = [grid, "gde", {"name": "jade", "label": LONG}, "jde", rival]
    options = {"runs": 6, "dims": 3, "generations": 50, "folder": folder}
    return jaxgde.Study(algorithms, ["sphere", "rastrigin"], **options).run(folder / "out")


def rivals_only(tmp_path, errors):
    """A study of other programs' runs, given by problem and name."""
    rows = [f"{a},{p},{e!r}" for (p, a), runs in errors.items() for e in map(float, runs)]
    (tmp_path / "runs.csv").write_text("\n".join(["algorithm,problem,error", *rows]))
    problems = list(dict.fromkeys(p for p, _ in errors))
    entry = {"results": "runs.csv", "includes_optimum": False}
    return jaxgde.Study([entry], problems, dims=3, folder=tmp_path).run(tmp_path / "out")


def test_the_ranking_is_sorted_and_has_the_rival_and_the_best_setting(twenty):
    ranking, means = twenty.ranking().set_index("algorithm"), twenty.table()
    expected = stats.rankdata(means, axis=1).mean(axis=0)
    assert ranking["mean rank"].to_dict() == dict(zip(means, expected, strict=True))
    assert ranking["mean rank"].is_monotonic_increasing and ranking.index[0] == "Paper"
    best = means.iloc[:, :16].rank(axis=1).mean().idxmin()
    assert twenty.verdict().startswith("Paper ranks first")
    assert f"The best setting of de is {best[3:-1]}" in twenty.verdict()
    cells = plots.grid(twenty).axes[0].images[0].get_array()
    assert cells[3, 0] == twenty.grids()["de"].loc["de(F=1.9, CR=0.1)", "mean rank"]
    assert "&lt;label&gt;" in twenty._repr_html_() and "<label>" not in twenty._repr_html_()


def test_parameters_get_an_axis_each_and_are_compared(twenty):
    figure = plots.paths(twenty, problems=[("sphere", 3)])
    drawn = {panel.get_ylabel(): len(panel.lines) for panel in figure.axes}
    assert drawn == {"CR": 3, "CR_superior": 1, "F": 3, "F_superior": 1}


def test_the_verdict_says_what_is_significant_and_the_digits_show_it(tmp_path):
    noise = np.arange(12) * np.pi / 3 * 1e-8
    errors = {"b": 229.2843 + 1e-6 + noise, "a": 229.2843 + noise, "c": 229.2843 + 1e-9 + noise}
    results = rivals_only(tmp_path, {("sphere", name): runs for name, runs in errors.items()})
    assert results.verdict() == (
        "a ranks first. Tested at 5%, it is significantly better than b; it cannot be told apart "
        "from c. Against c it wins 54% of the pairs of runs (95% interval 32% to 74%, p = 0.75)."
    )
    page = results.report().read_text()
    assert page.index("a ranks first") < page.index("<table>") and "229.284301" in page
    cells = (tmp_path / "out/tables/errors-d-3.csv").read_text().splitlines()[1].split(",")
    assert cells[1].startswith("2.29284301e+02") and cells[2].startswith("2.29284300e+02")


def test_many_problems_separate_ranks_and_losses_are_named(tmp_path):
    names = ["sphere", "rastrigin", "ackley", "griewank", "rosenbrock", "step", "schwefel-2.22"]
    runs, errors = np.linspace(1, 1.1, 8), {}
    for problem in names:
        errors |= {(problem, "a"): runs, (problem, "c"): 9 * runs}
        errors[problem, "b"] = runs * (0.5 if problem == "step" else 2)
    results = rivals_only(tmp_path, errors)
    assert results.ranking()["behind"].tolist() == [False, False, True]
    assert "significantly ahead of c" in results.verdict()
    assert "not always ahead of b (loses on 1, wins on 6)" in results.verdict()


def test_the_terminal_leads_with_the_ranking_and_shows_errors(tmp_path):
    (tmp_path / "f.py").write_text("def lifted(x):\n    return 300 + (x**2).sum()\n")
    (tmp_path / "plan.toml").write_text(
        'runs = 6\ngenerations = 50\nalgorithms = [{name = "de", F = [1.9, 0.5]}]\nproblems = '
        '[{function = "f.py:lifted", bounds = [-5, 5], dim = 3, optimum = 300}]\n'
    )
    output = cli("study", tmp_path / "plan.toml", "--out", tmp_path / "out").stdout
    assert output.startswith("de(F=0.5) ranks first") and "300" not in output.split()
    results = jaxgde.study.Results.load(tmp_path / "out")
    assert plots.grid(results).axes[0].lines[0].get_ydata().tolist() == [1, 2]


def test_a_failed_algorithm_is_named(tmp_path):
    problem = jaxgde.Problem("nowhere", lambda x: jnp.nan * x.sum(), BOX)
    results = jaxgde.Study(["de", "gde"], [problem], runs=2, generations=2).run()
    assert (
        "share first place" in results.verdict() and "finite value: de, gde." in results.verdict()
    )


@pytest.mark.slow
def test_a_browser_shows_the_report_of_twenty_algorithms_whole(twenty):
    browser = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    path = twenty.report()
    assert len(twenty.algorithms) == 20 and "No curve is known for Paper." in path.read_text()
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=browser).new_page(offline=True)
        for width in (1366, 800):
            page.set_viewport_size({"width": width, "height": 768})
            page.goto(path.as_uri())
            page.evaluate("document.querySelectorAll('details').forEach(e => e.open = true)")
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.evaluate(CUT_OFF) == [] and all(page.evaluate(FIRST_COLUMNS))
        assert page.locator(".verdict").bounding_box()["y"] < 200
        page.add_style_tag(content="td { max-width: 2rem; overflow: hidden }")
        assert page.evaluate(CUT_OFF)  # the check can fail
    test = twenty.friedman()
    for figure in (plots.boxes(twenty), plots.ecdf(twenty), plots.critical_difference(test)):
        FigureCanvasAgg(figure).draw()
        labels = [
            each
            for each in figure.findobj(Text)
            if "=" in each.get_text() or LONG in each.get_text()
        ]
        corners = np.concatenate([each.get_window_extent().get_points() for each in labels])
        assert len(labels) > 16 and (corners >= 0).all() and (corners <= figure.bbox.size).all()
