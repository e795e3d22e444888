"""How many digits of a problem's errors to show."""

import itertools

import numpy as np

from jaxgde.study.analysis.outcomes import Outcomes

_LEAST, _MOST = 3, 17


def digits(results: Outcomes, control: str) -> dict[tuple[str, int], int]:
    """Return for each problem the fewest digits at which means that differ significantly look different.

    Those are the pairs that a test against the control tells apart, and any whose means are
    three standard errors apart.
    """
    tests = results.compare(control)
    decided = dict(list(tests[tests["outcome"] != "tie"].groupby(["problem", "dim"])))
    found = dict.fromkeys(results.problems, _LEAST)
    for problem, cells in results.errors().set_index("algorithm").groupby(["problem", "dim"]):
        means, spreads = dict(cells["mean"]), dict(cells["std"] / np.sqrt(cells["runs"]))
        finite = [name for name in means if np.isfinite(spreads[name])]
        pairs = [
            (a, b)
            for a, b in itertools.combinations(finite, 2)
            if abs(means[a] - means[b])
            > 3 * np.hypot(spreads[a], spreads[b]) + 1e-12 * abs(means[a])
        ]
        if problem in decided:
            pairs += zip(decided[problem]["control"], decided[problem]["algorithm"], strict=True)
        differing = {(means[a], means[b]) for a, b in pairs if means[a] != means[b]}
        while found[problem] < _MOST and any(
            f"{a:.{found[problem]}g}" == f"{b:.{found[problem]}g}" for a, b in differing
        ):
            found[problem] += 1
    return found
