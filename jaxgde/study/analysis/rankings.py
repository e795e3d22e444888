"""The rankings of the CEC competitions."""

import numpy as np
import pandas as pd
from scipy import stats

__all__ = ["cec2017_score", "u_score"]

_WEIGHTS = {10: 0.1, 30: 0.2, 50: 0.3, 100: 0.4}


def cec2017_score(means: pd.DataFrame) -> pd.DataFrame:
    """Score algorithms out of 100, as the CEC 2017 competition did. Higher is better.

    Each algorithm's mean errors are summed over the problems, and so are its ranks, with weights
    of 0.1, 0.2, 0.3 and 0.4 for 10, 30, 50 and 100 dimensions. Each of the two sums earns 50
    points times the least sum of any algorithm, divided by this algorithm's.

    Args:
        means: The mean errors, with a column for each algorithm and a row for each problem. The
            index needs a level called `dim`.

    Returns:
        A row for each `algorithm`, with its two sums, `errors` and `ranks`, and its `score`.
    """
    weights = means.index.get_level_values("dim").map(_WEIGHTS).to_numpy(float)
    if np.isnan(weights).any():
        raise ValueError(f"CEC 2017's score has weights only for dim in {list(_WEIGHTS)}.")
    errors = means.fillna(np.inf).to_numpy()
    sums = {"errors": weights @ errors, "ranks": weights @ stats.rankdata(errors, axis=1)}
    with np.errstate(invalid="ignore"):
        halves = [
            np.where(each == each.min(), 50, 50 * each.min() / each) for each in sums.values()
        ]
    return pd.DataFrame({"algorithm": means.columns, **sums, "score": sum(halves)})


def u_score(runs: pd.DataFrame) -> pd.DataFrame:
    """Score algorithms by comparing each of their runs with every run of the others on a problem.

    The run with the lower error wins, and a tie is half a win. If both errors are zero, the run
    with fewer evaluations wins, provided that every such run on that problem has a count of them.

    Args:
        runs: A row for each run, with the columns `algorithm`, `problem`, `dim`, `error` and
            `nfev`.

    Returns:
        A row for each `algorithm`, with its number of wins as `score`, and the `share` of its
            comparisons that it won.
    """
    wins, pairs = (pd.Series(0.0, runs["algorithm"].unique()) for _ in range(2))
    for _, part in runs.groupby(["problem", "dim"]):
        badness, solved = stats.rankdata(part["error"].fillna(np.inf)), part["error"] == 0
        if (part["nfev"][solved] > 0).all():
            badness = np.where(solved, -1 / part["nfev"].clip(1), badness)
        ranks = pd.Series(stats.rankdata(-badness)).groupby(part["algorithm"].to_numpy())
        count = ranks.size()
        wins = wins.add(ranks.sum() - count * (count + 1) / 2, fill_value=0)[wins.index]
        pairs = pairs.add(count * (len(part) - count), fill_value=0)[pairs.index]
    table = pd.DataFrame({"score": wins, "share": wins / pairs})
    return table.rename_axis("algorithm").reset_index()
