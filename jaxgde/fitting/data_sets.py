"""The data of a fit, checked, and cut into the rows of a batch."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxgde.core import checks
from jaxgde.core.each import Each, is_mark, map_marks, marks_in, rows_of
from jaxgde.core.outcome import Status
from jaxgde.core.types import PyTree
from jaxgde.fitting import arrays
from jaxgde.fitting.limits import limits_of, marked_rows
from jaxgde.fitting.losses import Loss
from jaxgde.fitting.model import Case, Signature
from jaxgde.fitting.parameters import Parameter
from jaxgde.runtime.tracing.lifting import Traced

MOST_DATA_SETS = MOST_POINTS = 100_000_000


class DataSets:
    """All the data sets, in one flat row each. They are converted only batch by batch.

    Attributes:
        shape: The axes of `ydata` that count data sets.
        points: The model's own shape.
        xdata: The inputs, with `Each` if they differ.
        y: A row for each data set.
        sigma: A row, `Each` with one for each data set, or None.
    """

    def __init__(
        self,
        signature: Signature,
        parameters: Sequence[Parameter],
        loss: Loss,
        xdata: PyTree,
        ydata: PyTree,
        sigma: PyTree,
    ) -> None:
        self.signature, self.loss, self.dtype = signature, loss, signature.dtype
        y, xdata = arrays.numbers("ydata", ydata), arrays.inputs(xdata, self.dtype)
        values, example = self._fitted_to(y.shape, xdata)
        self.model = signature.model(values, example)
        count = checks.whole("The number of data sets", math.prod(self.shape), 1, MOST_DATA_SETS)
        size = checks.whole("The number of points", math.prod(self.points), 1, MOST_POINTS)
        needed = count * len(parameters) ** 2 * self.dtype.itemsize
        checks.fits(f"The covariances of {count:,} data sets", needed, "Fit fewer in one call.")
        self.y, self.xdata = y.reshape(count, size), self._in_rows("xdata", xdata)
        self.sigma, self.whitening = self._sigma(sigma)
        self.limits = [self._in_rows("p0 or bounds", each[1:4], ()) for each in parameters]
        # Whether weights are shared must not depend on the batch, which all have one program.
        inputs = self._per_point(self.xdata)
        self._has_gaps = any(a.dtype.kind == "f" and np.isnan(a).any() for a in (self.y, *inputs))

    def __len__(self) -> int:
        return len(self.y)

    def cases(self, rows: np.ndarray) -> tuple[Case, np.ndarray, np.ndarray]:
        """Return some data sets, each one's count of points, and a status if it needs no fit."""
        y, xdata = self.y[rows].astype(self.dtype), rows_of(self.xdata, rows)
        sigma = map_marks(np.asarray, 1 if self.sigma is None else rows_of(self.sigma, rows))
        missing = np.isnan(y) | np.isnan(sigma) | (sigma == np.inf)
        for inputs in self._per_point(xdata):
            missing |= np.isnan(inputs)
        with np.errstate(divide="ignore"):
            weights = np.where(missing, 0, np.divide(1, sigma)).astype(self.dtype)
        bad = ~missing & (np.isinf(y) | (sigma <= 0) | (y < 0) & (self.loss.name == "poisson"))
        bad |= missing & (self.whitening is not None)
        y[missing | bad] = 0
        limits, counts = (
            limits_of(self.signature, rows_of(self.limits, rows)),
            np.sum(~missing, axis=1),
        )
        status = np.select(
            [
                np.broadcast_to(~limits.valid, len(y)),
                bad.any(axis=1),
                counts < len(self.signature.log),
            ],
            [Status.BAD_BOUNDS, Status.BAD_DATA, Status.TOO_FEW_POINTS],
        )
        case = Case(
            model=self.model,
            loss=self.loss,
            xdata=marks_in(xdata),
            y=Each(y if self.whitening is None else y @ self.whitening.T),
            weights=Each(weights) if self._has_gaps or marks_in(self.sigma) else weights[0],
            order=self._order(xdata),
            whitening=self.whitening,
            log=self.signature.log,
            **limits.fields,
        )
        return case, counts, status

    def _fitted_to(self, shape: tuple[int, ...], xdata: PyTree) -> tuple[Traced, PyTree]:
        """Trace the model, and so learn which axes of `ydata` count data sets."""
        marked = jax.tree.leaves(marks_in(xdata))
        leads = [
            k
            for k in range(len(shape) - 1, 0, -1)
            if all(a.shape[:k] == shape[:k] and a.ndim >= k for a in marked)
        ]
        if marked and not leads:
            raise ValueError(
                f"xdata has Each of shape {marked[0].shape}, and ydata has shape {shape}. Give Each "
                "the axes of the data sets first."
            )
        for lead in leads if marked else [0]:
            example = rows_of(xdata, (0,) * lead + (...,))
            values, self.points = self.signature.values(example)
            self.shape = shape[: len(shape) - len(self.points)]
            if self.shape + self.points == shape and (not marked or len(self.shape) == lead):
                return values, example
        raise ValueError(
            f"The model returns shape {self.points}, and ydata has shape {shape}. Its last axes must "
            "be the model's, and any before them count data sets: np.moveaxis puts them there."
        )

    def _in_rows(self, name: str, tree: PyTree, own: tuple[int, ...] | None = None) -> PyTree:
        """Give whatever is marked one axis of data sets. `own` is the shape of a row, if it is known."""

        def flat(rows: np.ndarray) -> np.ndarray:
            lead, rest = rows.shape[: len(self.shape)], rows.shape[len(self.shape) :]
            if lead != self.shape or own not in (None, rest):
                raise ValueError(
                    f"{name} has Each of shape {rows.shape}, where the data sets have shape "
                    f"{self.shape}. Give it a row for each data set."
                )
            return np.asarray(rows).reshape(-1, *rest)

        return map_marks(lambda values: Each(jax.tree.map(flat, values)), tree)

    def _sigma(self, given: PyTree) -> tuple[PyTree, np.ndarray | None]:
        if given is None:
            return None, None
        size, whole = self.y.shape[1], self.shape + self.points
        sigma = arrays.numbers("sigma", given)
        if isinstance(given, Each):
            sigma = sigma.reshape(
                sigma.shape + (1,) * len(self.points) * (sigma.shape == self.shape)
            )
        elif sigma.shape == (size, size) != self.points and size > 1:
            if sigma.shape != whole:
                return None, arrays.whitening(sigma).astype(self.dtype)
            if np.array_equal(sigma, sigma.T) and np.ptp(sigma):
                raise ValueError(
                    f"sigma of shape {sigma.shape} may be one for each point, or a covariance "
                    "matrix. For the first, give Each(sigma); for the second, fit fewer data sets at once."
                )
        own = self.points if sigma.ndim <= len(self.points) and not marks_in(given) else whole
        try:
            rows = np.broadcast_to(sigma, own).reshape(-1, size)
        except ValueError:
            raise ValueError(
                f"sigma has shape {sigma.shape}, and ydata {whole}. Give a number, one for each "
                "point, Each with one for each data set, or the points' covariance matrix."
            ) from None
        if own == self.points and np.any(rows <= 0):
            raise ValueError(
                f"sigma has {np.nanmin(rows)}. Give positive numbers, or NaN for a missing point."
            )
        return rows[0] if own == self.points else Each(rows), None

    def _per_point(self, xdata: PyTree) -> list[np.ndarray]:
        """List the inputs that have a number for each point, each as a row or as rows."""
        found, size = [], self.y.shape[1]
        for node in jax.tree.leaves(xdata, is_mark):
            for inputs in jax.tree.leaves(node):
                lead = inputs.shape[: isinstance(node, Each)]
                if inputs.shape[len(lead) :][-len(self.points) :] == self.points:
                    found += list(np.moveaxis(inputs.reshape(*lead, -1, size), -2, 0))
        return found

    def _order(self, xdata: PyTree) -> PyTree:
        inputs = self._per_point(xdata) if len(self.points) == 1 else []
        order = (
            np.lexsort(np.broadcast_arrays(*inputs[:4])) if inputs else np.arange(self.y.shape[1])
        )
        return marked_rows(order.astype(np.int32))
