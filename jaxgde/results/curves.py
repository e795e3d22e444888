"""What any kind of result gives a plot."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike


class Curve(NamedTuple):
    """One quantity as some runs went on. The arrays have a row for each run."""

    nfev: np.ndarray
    values: np.ndarray  # infinitely bad for as long as a run was infeasible
    seconds: np.ndarray | None
    name: str
    infeasible: bool = False  # whether any run ever was


def seconds_after(seconds: np.ndarray, nfev: np.ndarray, used: ArrayLike) -> np.ndarray:
    """Spread each run's time evenly over the evaluations that it used, and return it after `nfev`."""
    shares = nfev / np.maximum(np.reshape(used, (-1, 1)), 1)
    return seconds.reshape(-1, 1) * np.minimum(shares, 1)


class Drawable:
    """The base of what `jaxgde.plot` takes."""

    def _curves(self) -> dict[str, Curve]:
        """Return its curves by their kinds."""
        raise NotImplementedError
