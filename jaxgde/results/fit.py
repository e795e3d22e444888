"""What `curve_fit` returns."""

import collections
import dataclasses
import os
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxgde.core.each import Each, is_mark, map_marks
from jaxgde.core.outcome import MESSAGES, Status
from jaxgde.core.types import PyTree
from jaxgde.results import frames
from jaxgde.results.runs import write

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_MESSAGES = MESSAGES | {
    Status.CONVERGED: "The fit converged.",
    Status.MAX_EVALS: "The descent did not end. A parameter may have no best value: give bounds.",
    Status.NO_FINITE_VALUE: "The model was never finite. Check it, and the bounds or p0.",
    Status.MISMATCH: "Two compilations of the model disagree at this fit. Please report this.",
    Status.INTERRUPTED: "The call was interrupted before this fit.",
}
_SHARED = "names", "xdata", "sigma", "model", "_named", "_full_output"


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """The best fit of a model to each data set. Every array has the axes of the data sets first.

    It unpacks as SciPy's result does: `popt, pcov = fit`. With many data sets, `fit[17]`,
    `fit[3, 4]` or `fit[fit.confirmed]` picks some.

    Attributes:
        names: Those of the parameters, in the model's order.
        popt: Their values, along a last axis; NaN where there is no fit.
        covariance: Their covariance, along two last axes. It is infinite for a parameter that the
            data do not determine, NaN for one on a bound, and zero for one that is fixed.
        chi_square: The weighted sum of squares, or the loss that took its place.
        dof: The degrees of freedom: the points less the free parameters.
        status: A `Status` code, which is `CONVERGED` if all is well.
        confirmed: Whether two or more separate starts reached this fit.
        starts: How many descents were made.
        nfev: How many steps they took, each with one evaluation of the model and its derivatives.
        xdata: The inputs, with `Each` if they differ by data set.
        ydata: The data.
        sigma: The points' standard deviations, if any were given, likewise with `Each`.
        model: The function; None in a fit that was loaded without it.
    """

    names: tuple[str, ...]
    popt: np.ndarray
    covariance: np.ndarray
    chi_square: np.ndarray
    dof: np.ndarray
    status: np.ndarray
    confirmed: np.ndarray
    starts: np.ndarray
    nfev: np.ndarray
    xdata: PyTree
    ydata: np.ndarray
    sigma: PyTree
    model: Callable[..., PyTree] | None
    _on_bound: np.ndarray
    _undetermined: np.ndarray
    _named: bool
    _full_output: bool

    @property
    def params(self) -> PyTree:
        """The parameters: a dict if `bounds` or `p0` was one, and otherwise `popt`."""
        return self._by_name(self.popt)

    @property
    def stderr(self) -> PyTree:
        """Their standard errors, in the same form."""
        return self._by_name(self._errors)

    @property
    def on_bound(self) -> PyTree:
        """Flags in that form, for the parameters that lie on a bound."""
        return self._by_name(self._on_bound)

    @property
    def undetermined(self) -> PyTree:
        """Flags in that form, for the parameters that could change without changing the curve."""
        return self._by_name(self._undetermined)

    @property
    def reduced_chi_square(self) -> np.ndarray:
        """`chi_square` for each degree of freedom. With a true `sigma` and a good model it is near 1."""
        return self.chi_square / np.where(self.dof > 0, self.dof, np.nan)

    @property
    def success(self) -> np.ndarray:
        """Whether the status is `CONVERGED`."""
        return self.status == Status.CONVERGED

    @property
    def message(self) -> str | list[str]:
        """The status in words: a string, or a list with one per data set."""
        return np.vectorize(_MESSAGES.get, otypes=[object])(self.status).tolist()

    def predict(self, xdata: PyTree = None) -> np.ndarray:
        """Evaluate the fitted curves.

        Args:
            xdata: Inputs for all of them. None takes those of the fit.

        Returns:
            The model's values, with the axes of the data sets first.
        """
        shape = np.shape(self.status)
        inputs = self.xdata if xdata is None else jax.tree.map(np.asarray, xdata, is_leaf=_is_list)
        inputs = map_marks(lambda rows: Each(rows.reshape(-1, *rows.shape[len(shape) :])), inputs)
        axes = jax.tree.map(
            lambda a: 0 if isinstance(a, Each) else None,
            inputs,
            is_leaf=is_mark,
        )
        with self._precision():
            rows = self.popt.reshape(-1, len(self.names)), map_marks(np.asarray, inputs)
            values = np.asarray(jax.vmap(self._curve, (0, axes))(*rows))
        return values.reshape(shape + values.shape[1:])

    def to_frame(self) -> "DataFrame":
        """Make a table of the fits.

        Returns:
            A pandas frame with a row for each data set, indexed by its place. Each parameter has a
                column, and one such as `rate_stderr`. Then come `chi_square`, `reduced_chi_square`,
                `dof`, `status`, `confirmed`, and the names that are `on_bound` or `undetermined`.
        """
        import pandas as pd

        last = {k: np.ravel(getattr(self, k)) for k in ("chi_square", "reduced_chi_square", "dof")}
        last["status"] = np.array([each.name.lower() for each in Status])[np.ravel(self.status)]
        last["confirmed"] = np.ravel(self.confirmed)
        last |= {
            "on_bound": self._listed(self._on_bound),
            "undetermined": self._listed(self._undetermined),
        }
        table, errors = dict[str, np.ndarray](), self._errors
        for k, name in enumerate(self.names):
            for title, values in ((name, self.popt), (f"{name}_stderr", errors)):
                table[frames.unused(title, "params", table | last)] = np.ravel(values[..., k])
        shape = np.shape(self.status)
        index = pd.MultiIndex.from_product([range(n) for n in shape]) if len(shape) > 1 else None
        return pd.DataFrame(table | last, index)

    def plot(self, name: str | None = None) -> "Figure":
        """Plot one fit, or a parameter of many.

        One fit shows its data, its curve with a 95% band, and its residuals. Data sets with two
        axes, such as an image's pixels, show as a map, and those with one as points with error bars.

        Args:
            name: For many fits, a parameter or another column of numbers in `to_frame`, such as
                "rate_stderr". None draws a panel for each parameter.

        Returns:
            A Matplotlib figure, which a notebook shows. In a script, call its `savefig` or `show`.
        """
        from jaxgde.results import fit_plots

        if np.ndim(self.status):
            return fit_plots.maps(self, name)
        if name is not None:
            raise ValueError(f"name={name!r} maps a parameter of many fits. For one, leave it out.")
        return fit_plots.curve(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data to a file that `jaxgde.load` reads. It holds no pickle, and no model.

        Args:
            path: The file, in NumPy's `.npz` format. Missing folders are made.
        """
        fields = map_marks(lambda rows: {Each.__name__: [rows]}, vars(self) | {"model": None})
        write(path, type(self), fields)

    @classmethod
    def _from_saved(cls, fields: dict[str, PyTree]) -> "Fit":
        def was_mark(node: PyTree) -> bool:
            return isinstance(node, dict) and _is_list(node.get(Each.__name__))

        return cls(
            **jax.tree.map(
                lambda a: Each(*a[Each.__name__]) if was_mark(a) else a, fields, is_leaf=was_mark
            )
        )

    def __getitem__(self, index: PyTree) -> PyTree:
        if isinstance(index, str):
            raise TypeError(
                f"fit[{index!r}]: an index picks data sets. Write fit.params[{index!r}]."
            )
        if not (shape := np.shape(self.status)):
            return tuple(self)[index]
        try:
            places = np.unravel_index(np.arange(self.status.size).reshape(shape)[index], shape)
        except IndexError:
            raise IndexError(
                f"fit[{index!r:.60}]: the data sets have shape {shape}. Give numbers within it, a "
                "slice, or a flag for each."
            ) from None
        own = {name: rows[places] for name, rows in vars(self).items() if name not in _SHARED}
        keep: Callable[[PyTree], PyTree] = Each if np.ndim(places[0]) else np.asarray
        xdata, sigma = map_marks(lambda rows: keep(rows[places]), (self.xdata, self.sigma))
        return dataclasses.replace(self, **own, xdata=xdata, sigma=sigma)

    def __iter__(self) -> Iterator[PyTree]:
        yield from (self.popt, self.covariance)
        if self._full_output:
            sigma = 1 if self.sigma is None else map_marks(np.asarray, self.sigma)
            yield {"nfev": self.nfev, "fvec": (self.predict() - self.ydata) / sigma}
            yield from (self.message, np.where(self.success, 1, 5)[()])

    def __repr__(self) -> str:
        if np.ndim(self.status):
            return f"Fit({'; '.join(f'{name}: {text}' for name, text in self._facts())})"
        return f"Fit({', '.join(f'{name}={text}' for name, text in self._facts())})"

    def _repr_html_(self) -> str:
        return frames.html_table("Fit", self._facts())

    def _facts(self) -> list[tuple[str, str]]:
        if np.ndim(self.status):
            ends = collections.Counter(np.ravel(self.status).tolist()).most_common()
            return [
                ("data sets", " by ".join(f"{n:,}" for n in self.status.shape)),
                ("parameters", ", ".join(self.names)),
                ("status", ", ".join(f"{n:,} {Status(code).name}" for code, n in ends)),
                ("confirmed", f"{self.confirmed.sum():,}"),
                ("on a bound", f"{self._on_bound.any(axis=-1).sum():,}"),
            ]
        errors = np.where(
            self._on_bound, "(on a bound)", [f"± {each:.2g}" for each in self._errors]
        )
        rows = [
            (n, f"{v:.{_digits(v, e)}g} {t}")
            for n, v, e, t in zip(self.names, self.popt, self._errors, errors, strict=True)
        ]
        return [
            *rows,
            ("reduced_chi_square", f"{self.reduced_chi_square:.3g}"),
            ("confirmed", str(self.confirmed)),
            ("status", Status(int(self.status)).name),
        ]

    @property
    def _errors(self) -> np.ndarray:
        return np.sqrt(np.diagonal(self.covariance, axis1=-2, axis2=-1))

    def _by_name(self, values: np.ndarray) -> PyTree:
        return (
            dict(zip(self.names, np.moveaxis(values, -1, 0), strict=True))
            if self._named
            else values
        )

    def _listed(self, flags: np.ndarray) -> np.ndarray:
        texts = np.full(np.size(self.status), "", object)
        for name, marked in zip(self.names, flags.reshape(-1, len(self.names)).T, strict=True):
            texts[marked] += np.where(texts[marked] == "", name, f", {name}").astype(object)
        return texts

    def _precision(self) -> PyTree:
        return jax.enable_x64(bool(self.popt.dtype == np.float64 or jax.enable_x64.value))

    def _curve(self, values: PyTree, xdata: PyTree) -> jax.Array:
        if self.model is None:
            raise ValueError(
                "A file holds no model. Load the fit by jaxgde.load(path, like=model)."
            )
        return curve_of(self.model, xdata, dict(zip(self.names, values, strict=True)), self._named)


def curve_of(
    model: Callable[..., PyTree], xdata: PyTree, parameters: dict[str, PyTree], named: bool
) -> jax.Array:
    """Call a model with its parameters, by name or in their order, and check what it returns."""
    values = model(xdata, **parameters) if named else model(xdata, *parameters.values())
    if values is None or isinstance(values, dict) or jnp.iscomplexobj(jnp.asarray(values)):
        raise TypeError(
            f"The model returned {values!r:.100}. Return an array of real numbers. For complex "
            "data, stack the real and the imaginary parts."
        )
    values = jnp.asarray(values)
    # A constant holds at every input.
    return values if values.ndim else jnp.full(jax.tree.leaves(xdata)[0].shape[-1:], values)


def _is_list(node: PyTree) -> bool:
    return isinstance(node, list)


def _digits(value: float, error: float) -> int:
    """Show enough of a value for two digits of its error."""
    if not (0 < error < np.inf and 0 < abs(value) < np.inf):
        return 6
    return int(np.clip(np.floor(np.log10(abs(value))) - np.floor(np.log10(error)) + 2, 2, 12))
