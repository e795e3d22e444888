"""The data that ships with the package. Credits are in `tables/README.md`."""

from pathlib import Path

import pandas as pd

_FOLDER = Path(__file__).with_name("tables")
NAMES = ("autompg6", "star", "sunspots")
#: The rows of KEEL's five test folds of Auto-MPG6.
AUTOMPG6_FOLDS = (range(314, 392), range(78), range(78, 156), range(156, 235), range(235, 314))


def load(name: str) -> pd.DataFrame:
    """Return "autompg6", "star" or "sunspots" as a pandas frame, with the target last."""
    if name not in NAMES:
        raise ValueError(f"Unknown data set {name!r}. Choose from: {', '.join(NAMES)}.")
    return pd.read_csv(_FOLDER / f"{name}.csv")
