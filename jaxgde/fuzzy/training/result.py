"""What `train` returns."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxgde.fuzzy.intervals import Held
from jaxgde.fuzzy.models.system import RuleSystem, Scaling
from jaxgde.fuzzy.rows import check_data, check_weights
from jaxgde.results.curves import Curve, Drawable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, repr=False)
class Training(Drawable):
    """What `train` returns: the trained systems and their learning curves.

    The curves have the shape (runs, points), and their last point is the end of training.

    Attributes:
        history: The root mean squared error on the training data, in the targets' units.
        nfev: The evaluations of the loss so far, including the validation that "hybrid" does. A
            value with its gradient counts as `train`'s `gradient_cost`, or as one.
        seconds: The time that one run has taken so far, without compilation.
        residuals: The sorted errors on rows that were held out, of shape (rows, outputs), or None
            if the method held none out.
        history_nfev: The evaluations as a plot shows them. Unless `train` was given another
            `gradient_cost`, a value with its gradient counts as three, as in `minimize`.
        metric_history: The values of any `metric` that `train` was given. `metric` is their end.
    """

    history: np.ndarray
    nfev: np.ndarray
    seconds: np.ndarray
    _vectors: np.ndarray
    _decode: Any
    _scaling: Scaling
    residuals: np.ndarray | None = None
    _held: Held | None = None
    history_nfev: np.ndarray | None = None
    metric_history: np.ndarray | None = None

    @property
    def metric(self) -> np.ndarray | None:
        """The metric of each run's final system, if there is one."""
        return None if self.metric_history is None else self.metric_history[:, -1]

    def model(self, run: int | None = None, point: int = -1) -> Any:
        """Get one of the trained systems.

        Args:
            run: The run's index. By default, the run that ends with the lowest training error.
            point: The index of a point on its learning curve. By default, the end.

        Returns:
            An `FLFS`, or an `Ensemble` for `rules="many"`, that predicts in the data's own units.
        """
        run = int(np.argmin(self.history[:, -1])) if run is None else run
        return self._decode(self._vectors[run, point]).replace(scaling=self._scaling)

    def rmse(self, x: Any, y: Any, sample_weight: ArrayLike | None = None) -> np.ndarray:
        """Compute the learning curves on other data, such as a test set.

        Args:
            x: The inputs, of shape (rows, inputs).
            y: The targets, of shape (rows,) or (rows, outputs).
            sample_weight: How much each row counts.

        Returns:
            The root mean squared errors, shaped like `history`.
        """
        x, y = check_data(x, y)
        weights = check_weights(sample_weight, len(x))

        def error(model: RuleSystem) -> float:
            predicted = model.predict(x)
            squares = (predicted - y.reshape(predicted.shape)) ** 2
            return np.sqrt(np.mean(np.average(squares, 0, weights)))

        return self.along(error)

    def along(self, metric: Callable[[RuleSystem], float]) -> np.ndarray:
        """Measure the system at every point of the learning curves.

        Args:
            metric: A function from a system to a number.

        Returns:
            Its values, shaped like `history`. They are infinite where it gave NaN.
        """
        values = [float(metric(self.model(*place))) for place in np.ndindex(self.nfev.shape)]
        return np.where(np.isnan(values), np.inf, values).reshape(self.nfev.shape)

    def plot(
        self, kind: str | None = None, *, against: str = "evaluations", ax: "Axes | None" = None
    ) -> "Figure":
        """Plot the median learning curve, with a band between the quartiles.

        Args:
            kind: "fun" for the training error, or "metric". None is both, if there is a metric.
            against: "evaluations" or "seconds".
            ax: Matplotlib axes to draw one panel in, in place of a new figure.

        Returns:
            A Matplotlib figure. To compare it with others, give them all to `jaxgde.plot`.
        """
        from jaxgde.results.plots import plot

        return plot(self, kind, against=against, ax=ax)

    def __repr__(self) -> str:
        runs, ends = len(self.history), {"rmse": self.history[:, -1], "metric": self.metric}
        median = "median " * (runs > 1)
        parts = [f"{median}{k}={np.median(v):.6g}" for k, v in ends.items() if v is not None]
        used = (
            f"nfev={np.median(self.nfev[:, -1]):.0f}, seconds={np.median(self.seconds[:, -1]):.2g}"
        )
        return f"Training({runs} run{'s' * (runs > 1)}, {', '.join(parts)}, {used})"

    def _curves(self) -> dict[str, Curve]:
        nfev = self.nfev if self.history_nfev is None else self.history_nfev
        curves = {"fun": Curve(nfev, self.history, self.seconds, "training RMSE")}
        if self.metric_history is not None:
            curves["metric"] = Curve(nfev, self.metric_history, self.seconds, "metric")
        return curves
