"""What any kind of result gives a plot."""

from typing import NamedTuple

import numpy as np


class Curve(NamedTuple):
    """One quantity as some runs went on. The arrays have a row for each run."""

    nfev: np.ndarray
    values: np.ndarray  # infinitely bad for as long as a run was infeasible
    seconds: np.ndarray | None
    name: str
    infeasible: bool = False  # whether any run ever was


class Drawable:
    """The base of what `jaxgde.plot` takes."""

    def _curves(self) -> dict[str, Curve]:
        """Return its curves by their kinds."""
        raise NotImplementedError
