"""How much luck a study's problems share.

Run k draws the same random numbers on every problem, so on similar problems it is lucky on all or on
none. The tests across problems take the problems as independent, and would count that luck many times.
"""

import numpy as np
import pandas as pd
from scipy import stats

# Shared luck is allowed for if independent problems would show as much only with this chance.
_DOUBT = 0.25


def design_effect(runs: pd.DataFrame, tests: pd.DataFrame) -> float:
    """Return by how many times shared luck raises the variance of a sum over the problems.

    Luck decides nothing on a problem on which the `tests` tell the algorithms apart.
    """
    keys = ["problem", "dim"]
    decided = (tests["outcome"] != "tie").groupby([tests[key] for key in keys]).any()
    cells = runs.groupby([*keys, "algorithm"])["error"]
    # These tests compare means, which one bad run can decide. Ranks would hide how bad it was.
    luck = runs.assign(luck=cells.transform(_standardised))
    table = luck.pivot(index=["algorithm", "run"], columns=keys, values="luck")
    table = np.nan_to_num(table.reindex(columns=decided.index[~decided]).to_numpy(float))
    if not (apart := np.sum(table**2)):
        return 1.0
    ratio, freedom = (
        np.sum(table.sum(axis=1) ** 2) / apart,
        len(table) - runs["algorithm"].nunique(),
    )
    if stats.chi2.sf(ratio * freedom, freedom) > _DOUBT:
        return 1.0
    return float(1 + (ratio - 1) * np.mean(~decided))


def _standardised(errors: pd.Series) -> np.ndarray:
    if not (np.isfinite(errors).all() and (span := np.ptp(errors.to_numpy()))):
        return np.zeros(len(errors))
    return stats.zscore((errors.to_numpy() - errors.min()) / span)
