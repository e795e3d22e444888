"""A study's answer: the algorithms in order, and in words what differs significantly."""

import math
from collections.abc import Iterable, Iterator

import pandas as pd

from jaxgde.output.text import listed
from jaxgde.study.analysis.grids import grids
from jaxgde.study.analysis.outcomes import Outcomes, cec2026_cells

_LEAST_LEVEL = 1e-9
# The columns count the outcomes of each algorithm, and the tests give those of the first.
_COUNTS = {"better": "loss", "level": "tie", "worse": "win"}


def ranking(results: Outcomes, alpha: float) -> pd.DataFrame:
    """See `Results.ranking`."""
    errors = results.table()
    if errors.shape[1] < 2:
        return pd.DataFrame({"algorithm": errors.columns, "mean rank": 1.0})
    # The data choose the leader, so any pair of algorithms could have come to be tested. With several
    # problems, the tests on each and the test over all could both raise a false alarm.
    share, pairs = alpha / (1 + (len(errors) > 1)), math.comb(errors.shape[1], 2)
    test = results.friedman(max(share, _LEAST_LEVEL))
    ranks = test.ranks.sort_values(kind="stable")
    tests = results._compared(first := ranks.index[0], max(share / pairs, _LEAST_LEVEL), pairs > 1)
    frame = ranks.rename("mean rank").rename_axis("algorithm").to_frame()
    for name, outcome in _COUNTS.items():
        counts = tests.loc[tests["outcome"] == outcome, "algorithm"].value_counts()
        frame[name] = counts.reindex(ranks.index.drop(first), fill_value=0).astype("Int64")
    if len(errors) > 1:
        behind = (ranks - ranks[first] > test.nemenyi) & (test.iman_davenport_pvalue < share)
    else:
        behind = ranks.index.isin(tests.loc[tests["outcome"] == "win", "algorithm"])
    return frame.assign(behind=behind).reset_index()


def sentences(results: Outcomes, alpha: float) -> list[str]:
    """See `Results.verdict`."""
    table = ranking(results, alpha).set_index("algorithm")
    if len(table) < 2:
        said = [f"Only {name} has results, so nothing is ranked." for name in table.index]
    else:
        said = list(_of_leader(table, len(results.problems), f"at {100 * alpha:g}%"))
    if len(table) > 1 and len(results.problems) == 1:
        said += _of_effect(results.compare(table.index[0], alpha), table.index[1], alpha)
    if len(table) > 1 and cec2026_cells(results.manifest):
        said += _of_cec2026(results.cec2026_score().dropna())
    for name, grid in grids(results).items():
        best = grid[grid["mean rank"] == grid["mean rank"].min()].drop(columns="mean rank")
        values = ", ".join(f"{key}={value}" for key, value in best.to_dict("records")[0].items())
        tie = f", in a tie with {len(best) - 1} more" * (len(best) > 1)
        said.append(f"The best setting of {name} is {values}{tie}.")
    return [*_of_quantity(results), *said, *_of_gaps(results, table.index)]


def gradient_costs(results: Outcomes) -> str:
    """Say how gradients are counted, if any algorithm uses them."""
    costs: dict[int, dict[str, None]] = {}
    for cell in results.manifest["cells"]:
        if "gradient_cost" in cell:
            costs.setdefault(cell["gradient_cost"], {})[cell["algorithm"]] = None
    counted = [
        f"{cost} evaluation{'s' * (cost > 1)}" + f" for {listed(names)}" * (len(costs) > 1)
        for cost, names in costs.items()
    ]
    return f"A value with its gradient counts as {', and '.join(counted)}." if costs else ""


def _of_quantity(results: Outcomes) -> Iterator[str]:
    """A reader would otherwise take the one for the other."""
    if names := listed(dict.fromkeys(results.metrics.values())):
        where = ", on the problems that have one" * (len(results.metrics) < len(results.problems))
        yield f"Runs are compared by their metric ({names}){where}, and lower is better."
    elif results.quantity == "objective":
        yield "Runs are compared by the objective that they minimised."


def _of_effect(tests: pd.DataFrame, second: str, alpha: float) -> Iterator[str]:
    for _, test in tests[(tests["algorithm"] == second) & tests["a12_low"].notna()].iterrows():
        pairs = "runs that start alike" if test["test"] == "paired" else "runs"
        yield (
            f"Against {second} it wins {test['a12']:.0%} of the pairs of {pairs} ({100 * (1 - alpha):g}% "
            f"interval {test['a12_low']:.0%} to {test['a12_high']:.0%}, p = {test['p']:.2g})."
        )


def _of_leader(table: pd.DataFrame, problems: int, level: str) -> Iterator[str]:
    first, others, best = table.index[0], table.iloc[1:], table["mean rank"].iloc[0]
    leaders = table.index[table["mean rank"] == best]
    lead = f"{first} ranks first" if len(leaders) == 1 else f"{listed(leaders)} share first place"
    yield f"{lead}{f', with a mean rank of {best:.2f} over {problems} problems' * (problems > 1)}."
    subject, behind = "it" if len(leaders) == 1 else first, others.index[others["behind"]]
    if problems == 1:
        ahead = others.index[others["better"] > 0]
        close = others.index.drop([*behind, *ahead])
        parts = [
            (f"is significantly better than {listed(behind)}", behind),
            (f"cannot be told apart from {listed(close)}", close),
            (f"in most runs is worse than {listed(ahead)}, despite its better mean", ahead),
        ]
        yield f"Tested {level}, {subject} {_joined(parts)}."
        return
    if len(behind):
        yield f"Over all problems, {subject} is significantly ahead of {listed(behind)} ({level})."
    else:
        yield f"Over all problems, no difference in rank is significant ({level})."
    beaten = others.index[(others["worse"] > 0) & (others["better"] == 0)]
    close = others.index[(others["worse"] == 0) & (others["better"] == 0)]
    losses = [
        f"{name} (loses on {row['better']}, wins on {row['worse']})"
        for name, row in others[others["better"] > 0].iterrows()
    ]
    parts = [
        (f"has significant wins and no losses against {listed(beaten)}", beaten),
        (f"cannot be told apart from {listed(close)} on any problem", close),
        (f"is not always ahead of {listed(losses)}", losses),
    ]
    yield f"Problem by problem, {subject} {_joined(parts)}."


def _of_cec2026(score: pd.DataFrame) -> Iterator[str]:
    """That rule also counts speed, so its leader may be another."""
    leaders = score[score["share"] == score["share"].max()]
    if len(leaders) > 1:
        yield f"By the rule of CEC 2026, {listed(leaders['algorithm'])} share first place."
    elif len(leaders):
        best = leaders.iloc[0]
        yield (
            f"By the rule of CEC 2026, {best['algorithm']} is first, with {best['share']:.1%} of its "
            f"points: {best['accuracy_share']:.1%} for accuracy and {best['speed_share']:.1%} for speed."
        )


def _joined(parts: Iterable[tuple[str, "pd.Index | list[str]"]]) -> str:
    return "; it ".join(words for words, names in parts if len(names))


def _of_gaps(results: Outcomes, ranked: pd.Index) -> Iterator[str]:
    """Name the algorithms that were not compared on equal terms."""
    yield from filter(None, [results.copies])
    if absent := [name for name in results.algorithms if name not in ranked]:
        yield f"Not ranked, for want of a finished run: {', '.join(absent)}."
    errors, runs = results.table(), results.frame
    if len(partial := errors.columns[errors.isna().any()]):
        yield f"Ranked last on the problems that they have not run yet: {', '.join(partial)}."
    if len(failed := runs.loc[runs["error"] == float("inf"), "algorithm"].unique()):
        yield (
            "Ranked last on the problems where a run failed or found no feasible, finite value: "
            f"{', '.join(failed)}."
        )
