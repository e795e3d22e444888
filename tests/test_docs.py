import inspect
import os
import pkgutil
import re
import subprocess
import sys
import tomllib

import pytest

import contract
import doc_examples
import jaxgde
import run_examples
from helpers import ROOT, cli, pdflatex
from jaxgde.cli import main
from jaxgde.study.tuning.tune import arguments_of

PAGES = run_examples.pages()
HOW_TO = ROOT / "docs" / "how-to" / "benchmarking.md"
# Between them these pages use every part of the library, and no package beside its dependencies.
BROAD = {
    "start/first-search.md",
    "faq.md",
    "how-to/optimising.md",
    "how-to/host.md",
    "how-to/migrating.md",
    "how-to/fronts.md",
    "how-to/studies.md",
    "how-to/fuzzy.md",
    "how-to/tables.md",
    "reference/algorithms/auto.md",
}


def blocks(page, language):
    fence = rf"^```{language}\b[^\n]*\n(.*?)^```"
    return re.findall(fence, page.read_text(), re.MULTILINE | re.DOTALL)


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def check_of(page):
    """The function in `doc_examples` that has the page's name, if there is one."""
    if page.parent.name == "algorithms":
        return None
    return getattr(doc_examples, page.stem.lower().replace("-", "_"), None)


def each_page():
    with_examples = {name_of(page): page for page in PAGES if run_examples.has_examples(page)}
    assert with_examples.keys() >= BROAD
    return [
        pytest.param(page, id=name, marks=[pytest.mark.broad] * (name in BROAD))
        for name, page in with_examples.items()
    ]


@pytest.mark.slow
@pytest.mark.as_user(only=True)  # as the outputs were stored
@pytest.mark.parametrize("page", each_page())
def test_the_examples_give_what_the_page_says(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = run_examples.run(page)
    for example in examples:
        assert example.is_current, (
            f"The block at line {example.line} printed\n{example.printed}\nand the page shows\n"
            f"{example.shown}\nRun `make examples PAGES={page.relative_to(ROOT)}`."
        )
    for name in run_examples.pictures(page):
        assert (tmp_path / name).exists() and (run_examples.PICTURES / name).exists()
    if check := check_of(page):
        check(*(example.variables for example in examples))


@pytest.mark.parametrize(
    ("code", "shown", "note", "current"),
    [
        ("print('best', 104.9, -3e-5)", "best  100. 2e-4", "", True),
        ("print('best', 105.1)", "best 100", "", False),
        ("print('best', 0.002)", "best 0", "", False),
        ("print('x=-1')", "x=1", "", False),
        ("print(1, 2)", "2 1", "", False),
        ("print(1, 1)", "1", "", False),
        ("print(float('nan'))", "0", "", False),
        ("print('float64')", "float32", "", False),
        ("print('best', 1)", "worst 1", "", False),
        ("print('de beats gde')", "gde beats de", "", False),
        ("print('best', 0.4)", "best 0", " (±0.5)", True),
        ("print('best', 0.6)", "best 0", " (±0.5)", False),
        ("print('best', 1)", "worst 20", " (varies)", True),
        ("x = 1", "1", " (varies)", False),
        ("print(1)", None, "", False),
        ("x = 1", "1", "", False),
        ("x = 1", None, "", True),
    ],
)
def test_a_stale_output_is_noticed_and_rewritten(code, shown, note, current, tmp_path):
    page = tmp_path / "page.md"
    output = f'\n```text title="Output{note}"\n{shown}\n```\n' if shown else ""
    page.write_text(f"Before.\n\n```python\n{code}\n```\n{output}\nAfter.\n")
    assert run_examples.run(page)[0].is_current == current
    run_examples.update(page)
    (example,) = run_examples.run(page)
    assert example.shown.strip() == example.printed
    assert not example.printed or f'"Output{note}"' in page.read_text()
    assert page.read_text().endswith("```\n\nAfter.\n")


def test_the_new_variant_is_short_and_passes_the_contract():
    source, names = (
        blocks(ROOT / "docs" / "explanation" / "architecture.md", "python")[0],
        {"__name__": __name__},
    )
    exec(source, names)
    assert len(source.splitlines()) < 40
    contract.check_in_the_loop(names["Annealed"](pop_size=contract.SMALL.size))
    contract.check_for_accelerators(names["Annealed"](pop_size=contract.SMALL.size))


def test_the_plans_are_valid(tmp_path):
    (tmp_path / "model.py").write_text("def loss(x):\n    return x.sum()\n")
    jaxgde.data.load("autompg6").to_csv(tmp_path / "cars.csv", index=False)
    plans = [text for page in PAGES if page != HOW_TO for text in blocks(page, "toml")]
    for text in [*plans, *(path.read_text() for path in (ROOT / "examples").glob("*.toml"))]:
        (tmp_path / "plan.toml").write_text(text)
        given = tomllib.loads(text)
        if "settings" in given:  # a plan for tuning
            assert arguments_of(tmp_path / "plan.toml")["total_runs"] == given["total_runs"]
            jaxgde.Study([given["algorithm"]], given["problems"], dims=given.get("dims"))
        else:
            assert jaxgde.Study.from_toml(tmp_path / "plan.toml").runs == given["runs"]


@pytest.mark.slow
def test_the_benchmark_goes_from_an_empty_folder_to_a_pdf(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(blocks(HOW_TO, "python")[0])
    plan = blocks(HOW_TO, "toml")[0].replace("# ", "")
    plan = plan.replace(
        'suite = "cec2022", dim = 10', 'name = "cec2022-f1" }, { name = "cec2022-f2"'
    )
    (tmp_path / "plan.toml").write_text("runs = 6\nmax_evals = 2000\n" + plan)
    (tmp_path / "rival.csv").write_text("problem,error\n" + "F1,0\nF2,1e9\n" * 6)
    cli(*blocks(HOW_TO, "sh")[0].splitlines()[0].split()[1:])
    first, second, totals = (tmp_path / "paper/tables/errors-d-10.csv").read_text().splitlines()[1:]
    assert first.endswith("0.00e+00\u00b10.00e+00 +") and second.endswith("\u2212")
    assert totals.endswith("1 / 0 / 1")
    assert (
        "Dithered(pop_size=100, random=hash, F=0.3" in (tmp_path / "paper/report.html").read_text()
    )
    assert (
        len((tmp_path / "paper/competition/cec2022/jade_2_10.txt").read_text().splitlines()) == 17
    )
    source = (tmp_path / "paper/report.tex").read_text()
    for layout in ("[onecolumn]", "[twocolumn]"):
        (tmp_path / "paper/report.tex").write_text(
            source.replace("{article}", layout + "{article}")
        )
        log = pdflatex(tmp_path / "paper/report.tex")
        assert b"Overfull" not in log and b"too large" not in log


def test_the_only_example_that_is_not_run_needs_a_cluster():
    for page in PAGES:
        rest = run_examples.EXAMPLE.sub("", page.read_text())
        for code in re.findall(r"^[ >]*``` *py.*?```", rest, re.MULTILINE | re.DOTALL):
            assert "SLURMCluster" in code, page


def test_the_overview_names_every_algorithm():
    named = set(re.findall(r"`(.+?)`", (ROOT / "docs/reference/algorithms.md").read_text()))
    names = jaxgde.algorithms.names() + jaxgde.algorithms.names(objectives=2)
    assert {name.split("/")[0] for name in names} <= named


def public_objects(module):
    """Yield each public name with its object, and so on within the public modules."""
    for name in module.__all__:
        found = getattr(module, name)
        if inspect.ismodule(found):
            yield from public_objects(found)
        else:
            yield f"{module.__name__}.{name}", found


@pytest.mark.slow
def test_the_built_manual_has_every_public_name_and_command(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    subprocess.run(command, cwd=ROOT, check=True)
    reference = "".join(page.read_text() for page in (tmp_path / "reference").rglob("*.html"))
    entries = re.findall(r'<h\d id="(jaxgde(?:\.\w+)+)"', reference)
    documented = {id(resolved(entry)) for entry in entries}
    assert [name for name, found in public_objects(jaxgde) if id(found) not in documented] == []
    for name in main.commands:
        assert f'id="jaxgde-{name}"' in reference
    for page in tmp_path.rglob("*.html"):
        assert not re.search(r'<(script|link|img)\b[^>]*="(https?:)?//', page.read_text()), page
    for notebook in (ROOT / "notebooks").glob("*.ipynb"):
        assert "<img" in (tmp_path / "notebooks" / f"{notebook.stem}.html").read_text()


def resolved(entry):
    """The object that an entry of the manual names. A dataclass's field may have none."""
    try:
        return pkgutil.resolve_name(entry)
    except AttributeError:
        return None


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem
)
def test_the_notebooks_run_at_a_reduced_size(path, tmp_path):
    import nbclient
    import nbformat

    notebook = nbformat.read(path, 4)
    assert any(
        "image/png" in output.get("data", {})
        for cell in notebook.cells
        for output in cell.get("outputs", [])
    )
    # Sockets in the file system keep the kernel off the network.
    client = nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}})
    client.km = client.create_kernel_manager()
    client.km.transport, client.km.ip = "ipc", str(tmp_path / "k")
    client.execute(env=os.environ | {"JAXGDE_QUICK": "1"})
