"""The data that ships with the package. Credits are in `tables/README.md`."""

from pathlib import Path

import pandas as pd

_FOLDER = Path(__file__).with_name("tables")
NAMES = ("autompg6", "star", "sunspots")
#: The rows of KEEL's five test folds of Auto-MPG6.
AUTOMPG6_FOLDS = (range(314, 392), range(78), range(78, 156), range(156, 235), range(235, 314))


def load(name: str) -> pd.DataFrame:
    """Load one of the data sets that come with jaxgde.

    Args:
        name: "autompg6" (the fuel consumption of 392 cars), "star" (a star's brightness on 600
            nights) or "sunspots" (yearly sunspot numbers, 1700 to 1988).

    Returns:
        A table whose last column is the one to predict.

    Examples:
        >>> from jaxgde import data
        >>> cars = data.load("autompg6")
        >>> cars.shape, cars.columns[-1]
        ((392, 6), 'mpg')
    """
    if name not in NAMES:
        raise ValueError(f"Unknown data set {name!r}. Choose from: {', '.join(NAMES)}.")
    return pd.read_csv(_FOLDER / f"{name}.csv")
