"""How finely another program printed its figures, so that others can be rounded alike."""

import math
import re
from decimal import Decimal
from typing import Any, NamedTuple, Self

import numpy as np

# Figures that are all rounder than this were not printed so: they happen to be round.
_FEWEST_DIGITS = 3
# With a fixed number of significant digits, figures this far apart end at different places.
_APART = 100


class Printing(NamedTuple):
    """A precision.

    Attributes:
        digits: The significant digits.
        decimals: The places after the point, if their number is fixed.
        offset: What had been added to the errors when they were printed.
    """

    digits: int
    decimals: int | None = None
    offset: float = 0.0

    @classmethod
    def of(cls, figures: np.ndarray) -> Self:
        """Find the coarsest precision that leaves some finite figures as they are."""
        sizes = np.unique(np.abs(figures[figures != 0]))
        if not len(sizes):
            return cls(17)
        written = [Decimal(repr(size)).normalize().as_tuple() for size in sizes.tolist()]
        places = np.array([-int(each.exponent) for each in written])
        finest = sizes[places == places.max()]
        is_fixed = finest[-1] >= _APART * finest[0]
        digits = max(_FEWEST_DIGITS, *(len(each.digits) for each in written))
        return cls(digits, max(0, int(places.max())) if is_fixed else None)

    def rounding(self, figures: np.ndarray) -> np.ndarray:
        """Return how far each of some printed figures may be from what it stands for."""
        sizes = np.abs(np.nan_to_num(figures, posinf=0, neginf=0))
        with np.errstate(divide="ignore"):
            units = 10 ** (np.floor(np.log10(sizes)) + 1 - self.digits)
        return np.maximum(units, 0 if self.decimals is None else 10.0**-self.decimals) / 2

    def rounded(self, errors: np.ndarray) -> np.ndarray:
        """Return errors as they would be read back after printing."""
        figures, places = np.unique(np.ravel(errors) + self.offset, return_inverse=True)
        near = figures.tolist()
        if self.decimals is not None:
            near = [round(each, self.decimals) for each in near]
        printed = np.array([float(f"{each:.{self.digits}g}") for each in near])
        return printed[places].reshape(np.shape(errors)) - self.offset


def rounding_of(figure: str, value: float) -> float:
    """Return half a unit of a figure's last digit. A zero is exact, unless it is written as 0.00 is."""
    mantissa, *exponent = re.split("[eEdD]", figure)
    digits = re.sub(r"\D", "", mantissa)
    if not value or not math.isfinite(value):
        return 0.5 * 10.0 ** (1 - len(digits)) * (len(digits) > 2 and not exponent)
    return 0.5 * 10.0 ** (Decimal(repr(float(value))).adjusted() + 1 - len(digits.lstrip("0")))


def infer_rounding(cells: list[dict[str, Any]]) -> None:
    """Give the imported cells of a manifest from before 0.5 the `rounding` that their numbers show."""
    rivals: dict[str, list[dict[str, Any]]] = {}
    for cell in cells:
        if "imported" in cell and "rounding" not in cell["imported"]:
            rivals.setdefault(cell["algorithm"], []).append(cell["imported"])
    for own in rivals.values():
        figures = [np.array(each.get("error", each.get("mean", 0)), float) for each in own]
        every = np.hstack(figures)
        # An optimum may have been subtracted from them, which leaves digits that were not printed.
        printing = Printing.of(Printing(12).rounded(every[np.isfinite(every)]))
        for each, errors in zip(own, figures, strict=True):
            each["rounding"] = printing.rounding(errors).tolist()


#: That of the files which a report writes for the competitions.
EXPORTED = Printing(11)
