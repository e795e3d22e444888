"""The printed summary, worked out from its text alone."""

import re

import numpy as np
import pandas as pd
import pytest

from helpers import cli
from jaxgde import data, fuzzy


def holds(condition, table):
    if condition == "always":
        return np.ones(len(table), bool)
    if found := re.fullmatch(r"(\S+) < (\S+) <= (\S+)", condition):
        return (table[found[2]] > float(found[1])) & (table[found[2]] <= float(found[3]))
    name, relation, rest = condition.split(" ", 2)
    if relation != "is":
        return table[name] <= float(rest) if relation == "<=" else table[name] > float(rest)
    levels = re.split(" n?or ", re.sub("^(not|neither) ", "", rest))
    levels = levels if table[name].dtype.kind == "O" else list(map(float, levels))
    return table[name].isin(levels) != rest.startswith(("not ", "neither "))


def by_hand(text, table):
    """Return what the text gives for each row, and how many of its rules fit the row."""
    values, fitting = np.zeros(len(table)), np.zeros(len(table), int)
    rules = r"IF   (.*)\n  THEN \S+ is about (\S+)(?: where (.*))?(?:\n {7}(.*))?"
    for premise, level, starts, effects in re.findall(rules, text):
        rows = np.all([holds(each, table) for each in premise.split(" and ")], axis=0)
        value = np.full(len(table), float(level))
        start = dict(each.split(" is ") for each in starts.split(" and ") if each)
        for size, kind, rest in (each.split(" ", 2) for each in effects.split("; ") if each):
            if kind == "if":
                assert not (
                    holds(rest, table)
                    & holds(f"{rest.split()[0]} is {start[rest.split()[0]]}", table)
                ).any()
                value += float(size) * holds(rest, table)
            else:
                step, name = rest.split()
                value += float(size) * (table[name] - float(start[name])) / float(step)
        values, fitting = np.where(rows, value, values), fitting + rows
    if found := re.search(r"Keep \S+ (?:between (\S+) and|at or above) (\S+)\.", text):
        values = (
            values.clip(float(found[1]), float(found[2]))
            if found[1]
            else values.clip(float(found[2]))
        )
    return values, fitting


def check_fidelity(text, table, predicted):
    values, fitting = by_hand(text, table)
    stated = int(re.search(r"gives (\d+)% of the variance", text)[1])
    assert (fitting == 1).all() and stated > 80
    assert 100 * (1 - np.mean((values - predicted) ** 2) / np.var(predicted)) == pytest.approx(
        stated, abs=0.501
    )
    return values


def passengers(rows=900):
    """Women survive at 0.82 and men at 0.17, less in the lower classes, and more as children."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "sex": rng.choice(["female", "male"], rows),
            "pclass": rng.integers(1, 4, rows),
            "age": rng.integers(1, 70, rows),
            "port": rng.choice(["east", "north", "south", "west"], rows),
        }
    )
    chance = np.where(table["sex"] == "male", 0.17, 0.82) - 0.17 * (table["pclass"] - 2)
    return table.assign(survived=1 * (rng.uniform(size=rows) < chance - (table["age"] - 35) / 300))


def fitted(tmp_path, table, *options):
    table.to_csv(tmp_path / "t.csv", index=False)
    text = cli("fit", tmp_path / "t.csv", "--out", tmp_path / "m.json", *options).stdout
    cli("predict", tmp_path / "m.json", tmp_path / "t.csv", "--out", tmp_path / "p.csv")
    return text, pd.read_csv(tmp_path / "p.csv")["prediction"].to_numpy()


def test_the_text_has_its_stated_fidelity_on_numbers():
    cars = data.load("autompg6")
    model = fuzzy.FLFSRegressor(3).fit(x := cars.drop(columns="mpg"), cars["mpg"])
    assert model.describe().count("IF") > 1
    check_fidelity(model.describe(), cars, model.predict(x))


def test_an_outcome_of_0_or_1_is_told_rightly_for_each_category_and_stays_within_them(tmp_path):
    text, predicted = fitted(tmp_path, table := passengers(), "--rules", 2)
    values = check_fidelity(text, table, predicted)
    for _, own in table.groupby("sex"):
        assert values[own.index].mean() == pytest.approx(own["survived"].mean(), abs=0.03)
    assert predicted.min() >= 0 and predicted.max() <= 1 and "stay between 0 and 1" in text
    free = fitted(tmp_path, table, "--rules", 2, "--limits", "none")
    assert np.ptp(free[1]) > 1 and "Note" not in free[0]


def test_conditions_are_tidy_and_do_not_overlap(tmp_path):
    table = passengers().drop(columns="survived")
    slopes = table["pclass"].map({1: -1, 2: 0.5, 3: 2})
    table["fare"] = slopes * (table["age"] - 35) + 20 * (table["port"] == "east")
    text, predicted = fitted(tmp_path, table, "--rules", 3)
    check_fidelity(text, table, predicted)
    assert "pclass is 2" in text
    for premise in re.findall("IF   (.*)", text):
        assert all(premise.count(name) <= 1 for name in table)
