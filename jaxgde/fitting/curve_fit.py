"""`curve_fit`: SciPy's call, for one data set or any array of them."""

import contextlib
import os
import warnings
from collections.abc import Callable

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxgde.core import checks
from jaxgde.core.each import Each, map_marks
from jaxgde.core.outcome import Status
from jaxgde.core.types import Precision, PyTree
from jaxgde.fitting.checkpoint import restored
from jaxgde.fitting.data_sets import DataSets
from jaxgde.fitting.driver import FitDriver, Options, Table
from jaxgde.fitting.losses import LOSSES, Loss
from jaxgde.fitting.model import Signature
from jaxgde.fitting.parameters import are_named, parameters_of
from jaxgde.optimize.progress import progress_bar
from jaxgde.results.fit import Fit
from jaxgde.runtime import devices

MOST_STARTS = 1_000_000
# SciPy's settings of its own descents. These always go on to the limit of rounding.
_NOT_NEEDED = (
    *("ftol", "xtol", "gtol", "maxfev", "max_nfev", "epsfcn", "factor", "diag", "col_deriv"),
    *("x_scale", "diff_step", "tr_solver", "tr_options", "jac_sparsity", "verbose"),
)


def curve_fit(
    f: Callable[..., PyTree],
    xdata: PyTree,
    ydata: ArrayLike | Each,
    p0: PyTree = None,
    sigma: ArrayLike | Each | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: PyTree = (-np.inf, np.inf),
    method: str | None = None,
    jac: object = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    max_starts: int = 500,
    seed: int = 0,
    dtype: Precision = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **not_needed: object,
) -> Fit:
    """Find the best fit of a model to one data set, or to each of many, with standard errors.

    The arguments are those of `scipy.optimize.curve_fit`. Give bounds, a start, or both.

    Args:
        f: The model, `f(xdata, a, b, ...)`, written with `jax.numpy`.
        xdata: Its inputs: an array, or a dict of arrays. `Each` gives each data set its own.
        ydata: The data. Axes before the model's own shape count data sets. NaN marks a missing point.
        p0: A start: one number per parameter, or a dict by name. It or its parts may be `Each`.
        sigma: The points' standard deviations: one number, one per point, or one for each number of
            `ydata`. `Each` may give one per data set. A square matrix is the points' covariance.
        absolute_sigma: Take `sigma` as it is. Otherwise only its ratios count, and the size of the
            noise is estimated from the residuals.
        check_finite: True refuses data that hold NaN or infinity.
        bounds: `(low, high)`, each a number or one per parameter; `scipy.optimize.Bounds`; or a dict
            that gives a name `(low, high)`, a `Real`, or a number to fix it. Any limit may be `Each`.
        method: "lm", "trf" or "dogbox". All of them get the one method described in the manual.
        jac: Not needed, since JAX differentiates the model.
        full_output: Make the result unpack into SciPy's five values, in place of two.
        nan_policy: "raise" refuses data that hold NaN. None and "omit" leave such points out.
        loss: "linear" for least squares; "huber", "soft_l1", "cauchy" or "arctan" to discount
            outliers; or "poisson" for the likelihood of counts.
        f_scale: The residual, in units of `sigma`, beyond which a point counts as an outlier.
        max_starts: About the most descents for one data set. Most need only a few.
        seed: Chooses the starts.
        dtype: "float32" or "float64". None is float64 wherever the device has it.
        progress: Whether to show a bar. None shows one on a terminal or in a notebook.
        checkpoint: A file in which to keep the finished fits. The same call resumes from it.
        **not_needed: SciPy's tolerances and limits, such as `maxfev`. They are accepted, and have no effect.

    Returns:
        A `Fit`, which unpacks as `popt, pcov`. Any exception, such as Ctrl-C, holds the fits so far
            as `result`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import numpy as np
        >>> import jaxgde
        >>> def decay(t, size, rate):
        ...     return size * jnp.exp(-rate * t)
        >>> t = np.linspace(0, 4, 20)
        >>> curves = 2 * np.exp(-np.array([[0.5], [1.5]]) * t)
        >>> fit = jaxgde.curve_fit(decay, t, curves, bounds={"size": (0, 5), "rate": (0, 10)})
        >>> fit.params["rate"].round(3).tolist()
        [0.5, 1.5]
    """
    if not callable(f):
        raise TypeError(f"f={f!r:.100}: give a function f(x, a, b, ...).")
    for name in not_needed.keys() - set(_NOT_NEEDED):
        raise TypeError(f"curve_fit() got an unexpected keyword argument {name!r}")
    checks.one_of("method", method or "lm", ["lm", "trf", "dogbox"])
    checks.one_of("nan_policy", nan_policy or "omit", ["omit", "raise"])
    checks.one_of("loss", loss, LOSSES)
    checks.within("f_scale", f_scale, np.finfo(float).tiny)
    if loss == "poisson" and sigma is not None:
        raise ValueError(
            'With loss="poisson", the model gives each count\'s variance. Leave out sigma.'
        )
    absolute = checks.flag("absolute_sigma", absolute_sigma) or loss == "poisson"
    max_starts = checks.whole("max_starts", max_starts, 1, MOST_STARTS)
    seed, full_output = checks.whole("seed", seed, 0), checks.flag("full_output", full_output)
    chosen, parameters = devices.training_dtype(dtype or "auto"), parameters_of(f, p0, bounds)
    with devices.precision(chosen):
        signature = Signature(f, parameters, are_named(p0, bounds), chosen)
        measure = Loss(name=loss, scale=np.asarray(f_scale, chosen))
        data = DataSets(signature, parameters, measure, xdata, ydata, sigma)
        if check_finite or nan_policy == "raise":
            _check_finite(data, bool(check_finite))
        driver = FitDriver(data, Options(absolute, max_starts, seed))
        store = None if checkpoint is None else restored(checkpoint, driver)
        try:
            with store or contextlib.nullcontext(), progress_bar(progress, len(data)) as report:
                driver.complete(report, None if store is None else store.offer)
        except BaseException as error:
            status = np.where(driver.table["status"], driver.table["status"], Status.INTERRUPTED)
            vars(error).setdefault("result", _fit(data, driver.table | {"status": status}, False))
            raise
    return _announced(_fit(data, driver.table, full_output))


def _check_finite(data: DataSets, infinite_too: bool) -> None:
    for name, tree in {"xdata": data.xdata, "ydata": data.y}.items():
        for values in jax.tree.leaves(tree):
            if count := np.sum(~np.isfinite(values) if infinite_too else np.isnan(values)):
                raise ValueError(
                    f"{name} has {count} values that are not finite. To treat NaN as a missing "
                    "point, leave out check_finite and nan_policy."
                )


def _fit(data: DataSets, table: Table, full_output: bool) -> Fit:
    def shaped(rows: np.ndarray) -> np.ndarray:
        return rows.reshape(data.shape + rows.shape[1:])[()]

    y = data.y.reshape(data.shape + data.points)
    sigma = data.sigma
    if sigma is not None:
        sigma = (
            Each(sigma.values.reshape(y.shape))
            if isinstance(sigma, Each)
            else sigma.reshape(data.points)
        )
    return Fit(
        **{name: shaped(rows) for name, rows in table.items()},
        names=data.signature.names,
        xdata=map_marks(lambda rows: Each(shaped(rows)), data.xdata),
        ydata=y,
        sigma=sigma,
        model=data.signature.f,
        _named=data.signature.named,
        _full_output=full_output,
    )


def _announced(fit: Fit) -> Fit:
    """A call for one data set may be SciPy's, whose caller never sees a status."""
    if np.ndim(fit.status) == 0 and not fit.success:
        if np.isnan(fit.chi_square):
            raise ValueError(f"There is no fit. {fit.message}")
        from scipy.optimize import OptimizeWarning

        warnings.warn(str(fit.message), OptimizeWarning, stacklevel=3)
    return fit
