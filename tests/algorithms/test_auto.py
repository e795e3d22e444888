"""The lists that `auto` chooses, and what becomes of its settings."""

import re

import jax
import numpy as np
import pytest

import contract
import jaxgde
from helpers import BOX, ROOT, bowl
from jaxgde import Auto, minimize

BUDGETS = {"ample": (10, 100_000), "usual": (30, 300_000), "tight": (20, 50_000)}
BUDGETS |= {"small": (10, 5000)}


def by_name(auto, budget):
    return {phase.name: phase for phase in auto.phases_for(*BUDGETS[budget])}


@pytest.mark.parametrize("budget", BUDGETS)
def test_each_list_is_its_table_in_the_manual(budget):
    page = (ROOT / "docs" / "reference" / "algorithms" / "auto.md").read_text()
    section = re.search(rf"^### An? {budget} budget\n(.*?)^#", page, re.MULTILINE | re.DOTALL)[1]
    rows = re.findall(r"^\| (\d) \| ([\w ]+) \|.*\| ([\d.]+) \|$", section, re.MULTILINE)
    listed = enumerate(Auto().phases_for(*BUDGETS[budget]))
    assert rows == [(str(k), phase.name, f"{phase.again:.2g}") for k, phase in listed]


@pytest.mark.slow
def test_auto_is_the_portfolio_of_its_list():
    own = jaxgde.Portfolio(Auto().phases_for(3, 3100), pop_size=24)
    first, second = (minimize(bowl, BOX, each, max_evals=3100) for each in ("auto", own))
    np.testing.assert_allclose(first.history[:20], second.history[:20], rtol=1e-6)


@pytest.mark.parametrize("budget", ["ample", "usual", "tight"])
def test_settings_are_used_on_every_budget(budget):
    phases = by_name(Auto(p=0.05, archive=2.0, share=0.5, final_size=9, F=0.7), budget)
    phase = phases["plain" if budget == "tight" else "grouped"]
    own = phase.algorithm
    assert (own.p, own.archive, own.final_size, own.F, phase.share) == (0.05, 2.0, 9, 0.7, 0.5)

    final, sampling = jaxgde.LSRTDE(final_size=6), jaxgde.CMAES(sigma=0.01, mirrored=False)
    phases = by_name(Auto(final=final, final_share=0.3, wide_share=0.5, sampling=sampling), budget)
    assert (phases["main"].algorithm, phases["main"].share) == (final, 0.3)
    assert phases["first"].algorithm.sigma == 0.01 and not phases["wide"].algorithm.mirrored
    assert phases["wide"].again == phases["near"].again

    left = by_name(Auto(final_share=0, wide_share=0, local_share=0), budget)
    assert not {"main", "wide", "small", "mixed"} & left.keys()


@pytest.mark.parametrize("setting", [{"p": 0.05}, {"share": 0.5}, {"final": jaxgde.LSRTDE()}])
@pytest.mark.parametrize(
    "problem",
    [
        {"fun": lambda x, key: x[0], "bounds": BOX, "noisy": True},
        {"fun": lambda x: x[:2], "bounds": BOX, "objectives": 2},
        {"fun": lambda x: x.sum(), "x0": np.ones((20, 20))},
    ],
)
def test_where_there_is_no_list_they_are_refused(problem, setting):
    with pytest.raises(ValueError, match=f"(?s){next(iter(setting))}=.* would not be used"):
        minimize(algorithm=Auto(**setting), **problem)


def test_a_list_of_the_users_is_refused():
    with pytest.raises(ValueError, match=r"Give yours to jaxgde\.Portfolio"):
        minimize(bowl, BOX, Auto([jaxgde.Phase("gde")]))


@pytest.mark.parametrize("noisy", [False, True])
def test_it_decomposes_no_matrix(noisy):
    def search(algorithm):
        options = {"max_evals": 20_000, "noisy": noisy}
        return jaxgde.solve(lambda x, *key: bowl(x), BOX, algorithm, **options).x

    def primitives(algorithm):
        jaxpr = jax.make_jaxpr(lambda: search(algorithm))().jaxpr
        return {each.primitive.name for each in contract.equations(jaxpr)}

    assert "eigh" in primitives("cma-es")
    assert not primitives("auto") & {"eigh", "cholesky", "lu", "qr", "svd", "triangular_solve"}
