"""What both estimators share: scikit-learn's conventions, the rules in words, plots and files."""

import dataclasses
import numbers
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxgde.fuzzy import intervals, rows
from jaxgde.fuzzy.models import rules_text
from jaxgde.fuzzy.models.ensemble import Ensemble
from jaxgde.fuzzy.models.system import RuleSystem, Scaling
from jaxgde.fuzzy.summary import Summary
from jaxgde.fuzzy.training.methods import check_data
from jaxgde.output import files
from jaxgde.storage.identity import describe

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 2


class FuzzyRegressor(RegressorMixin, BaseEstimator):
    """The base of `FLFSRegressor` and `TSRegressor`, which predict one output or several.

    Attributes:
        model_: The fitted model as a pytree. Call it on inputs in the data's own units; `jit`,
            `vmap` and `grad` work on it.
        n_rules_: Its number of rules.
        target_names_: The names of the outputs.
        metadata_: A dictionary for your own JSON values, which are saved with the model.
    """

    random_state: Any
    model_class: ClassVar[type[RuleSystem]]
    # Some training rows, and what is worked out from them when it is first needed.
    _sample: rows.Sample | None = None
    _summary: Summary | None = None
    _residuals: np.ndarray | None = None

    def fit(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> Self:
        """Train the model. The data needs no scaling, and the order of its rows does not matter.

        Args:
            X: The inputs, of shape (rows, inputs). A data frame's column names appear in the rules.
            y: The targets, of shape (rows,) or (rows, outputs).
            sample_weight: How much each row counts. A weight of 2 is the same as a row given twice.

        Returns:
            This estimator, fitted.
        """
        names = list(y.columns) if hasattr(y, "columns") else [getattr(y, "name", None)]
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, multi_output=True)
        X, y, weights = rows.merged(X, y.astype(float), rows.check_weights(sample_weight, len(X)))
        seed = self.random_state
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31)
        self._residuals = None
        self._adopt(self._train(X, y, weights, int(seed)))
        some = rows.evenly(weights)
        self._sample = rows.Sample(X[some], y[some], len(X))
        self._summary = None
        unnamed = ["y"] if y.ndim == 1 else [f"y{k}" for k in range(y.shape[1])]
        self.target_names_ = unnamed if None in names else [str(name) for name in names]
        self.metadata_: dict[str, Any] = {}
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict the targets.

        Args:
            X: The inputs, of shape (rows, inputs).

        Returns:
            The predictions, of shape (rows,) or (rows, outputs), like the targets given to `fit`.
        """
        check_is_fitted(self)
        return self.model_.predict(validate_data(self, X, dtype=np.float64, reset=False))

    def predict_interval(self, X: Any, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """Predict an interval for each target, from the model's errors on rows left out of training.

        `fit` measures or estimates those errors, and `calibrate` measures them on rows of your own.

        Args:
            X: The inputs, of shape (rows, inputs).
            level: The share of new targets that the intervals should cover.

        Returns:
            lower: The intervals' lower ends, shaped like the predictions.
            upper: Their upper ends.
        """
        predicted, residuals = self.predict(X), self._known_residuals()
        if residuals is None:
            raise ValueError(
                "This model was saved without residuals. Fit it again, or call calibrate(X, y) "
                "with rows that it has not seen."
            )
        below, above = intervals.offsets(residuals, level)
        return predicted + below.reshape(predicted.shape[1:]), predicted + above.reshape(
            predicted.shape[1:]
        )

    def calibrate(self, X: Any, y: ArrayLike) -> Self:
        """Base the intervals of `predict_interval` on the model's errors on these rows.

        Args:
            X: Inputs that training has not seen, of shape (rows, inputs).
            y: Their targets.

        Returns:
            This estimator. Its predictions are unchanged.
        """
        predicted = self.predict(X)
        _, targets = check_data(np.zeros((len(predicted), 1)), y)
        self._residuals = intervals.kept(targets.reshape(predicted.shape) - predicted)
        return self

    def describe(self, exact: bool = False) -> str:
        """Describe the rules in words.

        Args:
            exact: Whether to give the rules' equations in place of a summary that fits one screen.
                A model saved by release 0.1 has only its equations.

        Returns:
            The text, to be printed.
        """
        if not exact and (summary := self._known_summary()) is not None:
            return summary.text
        return rules_text.describe(self._fitted(), self._input_names(), self.target_names_)

    def explain(self, row: Any) -> pd.DataFrame:
        """Tell how much each input moves one row's prediction away from that of a typical row.

        The typical row holds the medians of the training inputs. The effects are sampled Shapley
        values, and add up to the difference between the two predictions.

        Args:
            row: One row of inputs: a sequence, a dictionary, a pandas series or a frame of one row.

        Returns:
            A table of each input's value, typical value and effect, largest effect first. Its first
                row holds the typical row's prediction, and its last the prediction for `row`.
        """
        summary = self._needed_summary()
        table = pd.DataFrame([row]) if isinstance(row, pd.Series | dict) else row
        if hasattr(table, "columns") and set(self._input_names()) <= set(table.columns):
            table = table[self._input_names()]
        elif isinstance(row, dict) or (
            hasattr(table, "columns") and hasattr(self, "feature_names_in_")
        ):
            raise ValueError(
                f"row lacks some inputs. Give all of {', '.join(self._input_names())}."
            )
        values = np.asarray(table, float).ravel()
        if len(values) != self.n_features_in_ or not np.isfinite(values).all():
            raise ValueError(
                f"row={row!r:.200}: give one row of {self.n_features_in_} finite numbers."
            )
        return summary.explain(self.model_, values, self.target_names_)

    def plot_effects(self) -> "Figure":
        """Plot how the mean prediction changes as each input goes through its range.

        Returns:
            A Matplotlib figure.
        """
        from jaxgde.fuzzy import plots

        return plots.effects(self._needed_summary().effects, self.target_names_)

    def plot_memberships(self) -> Any:
        """Plot the fuzzy sets of each input.

        Returns:
            A Matplotlib figure.
        """
        from jaxgde.fuzzy import plots

        return plots.memberships(self._fitted(), self._input_names())

    def plot_fit(self, X: Any, y: Any) -> Any:
        """Plot the predictions against the true targets.

        Args:
            X: The inputs, of shape (rows, inputs).
            y: Their true targets.

        Returns:
            A Matplotlib figure.
        """
        from jaxgde.fuzzy import plots

        return plots.fit(np.asarray(y, float), self.predict(X), self.target_names_)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to a JSON file, which `jaxgde.fuzzy.load` reads.

        Args:
            path: The file to write.
        """
        model, settings = self._fitted(), self.get_params(deep=False)
        content = {
            "estimator": type(self).__name__,
            "params": {name: _stored(value) for name, value in settings.items()},
            "inputs": self._input_names() if hasattr(self, "feature_names_in_") else None,
            "outputs": self.target_names_,
            "metadata": self.metadata_,
            "kind": type(model).__name__,
            "model": _plain(model),
            "summary": _plain(self._known_summary()),
            "residuals": _plain(self._known_residuals()),
        }
        files.save_json(Path(path), "model", FORMAT_VERSION, content)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model that `save` wrote.

        Args:
            path: The JSON file. It must hold a model of this class or of a subclass.

        Returns:
            The fitted estimator.
        """
        document = files.load_json(Path(path), "model", FORMAT_VERSION)
        kinds = {
            kind.__name__: kind
            for kind in [*cls.__subclasses__(), cls]
            if kind is not FuzzyRegressor
        }
        if document.get("estimator") not in list(kinds):
            found = document.get("estimator")
            raise ValueError(
                f"{path} holds a {found}, not a {' or '.join(kinds)}. Use jaxgde.fuzzy.load."
            )
        try:
            return kinds[document["estimator"]]._restore(document)
        except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
            raise files.DamagedFileError(
                f"{path} is damaged ({type(error).__name__}: {error}). Restore it or fit again."
            ) from None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _train(self, x: np.ndarray, y: np.ndarray, weights: np.ndarray, seed: int) -> RuleSystem:
        raise NotImplementedError

    def _adopt(self, model: RuleSystem) -> None:
        self.model_, self.n_rules_ = model, model.n_rules

    def _fitted(self) -> RuleSystem:
        check_is_fitted(self)
        return self.model_

    def _known_summary(self) -> Summary | None:
        model = self._fitted()
        if self._summary is None and self._sample is not None:
            columns = self.metadata_.get("design", {}).get("inputs", {})
            categories = {name: levels for name, levels in columns.items() if levels}
            names = self._input_names(), self.target_names_
            self._summary = Summary.of(model, self._sample.x, *names, categories)
        return self._summary

    def _needed_summary(self) -> Summary:
        if (summary := self._known_summary()) is None:
            raise ValueError("This model was saved without a summary of its data. Fit it again.")
        return summary

    def _known_residuals(self) -> np.ndarray | None:
        if self._residuals is None and self._sample is not None:
            self._residuals = intervals.kept(intervals.left_out(self.model_, self._sample))
        return self._residuals

    def _input_names(self) -> list[str]:
        unnamed = [f"x{j}" for j in range(self.n_features_in_)]
        return [str(name) for name in getattr(self, "feature_names_in_", unnamed)]

    @classmethod
    def _restore(cls, document: dict[str, Any]) -> Self:
        seed = _generator(document["params"].get("random_state"))
        estimator = cls(**document["params"] | {"random_state": seed})
        kind = Ensemble if document.get("kind") == "Ensemble" else cls.model_class
        model = _from_plain(kind, document["model"])
        if document.get("summary") is not None:
            estimator._summary = Summary(**document["summary"])
        if document.get("residuals") is not None:
            outputs = len(document["outputs"])
            estimator._residuals = np.array(document["residuals"], float).reshape(-1, outputs)
        estimator._adopt(model.replace(scaling=_from_plain(Scaling, document["model"]["scaling"])))
        estimator.n_features_in_ = model.n_inputs
        if document["inputs"] is not None:
            estimator.feature_names_in_ = np.array(document["inputs"], object)
        estimator.target_names_, estimator.metadata_ = (
            document["outputs"],
            dict(document["metadata"]),
        )
        # Parts that do not fit together fail here, not at the user's first prediction.
        estimator.describe(exact=kind is not Ensemble).splitlines()
        if len(estimator._input_names()) != model.n_inputs:
            raise ValueError("it has the wrong number of names")
        if not np.isfinite(estimator.model_.predict(np.zeros((1, model.n_inputs)))).all():
            raise ValueError("its predictions are not finite")
        return estimator


def _stored(parameter: object) -> object:
    if isinstance(parameter, np.random.RandomState):
        return {"RandomState": list(map(_plain, parameter.get_state()))}
    return describe(parameter)


def _generator(stored: Any) -> int | np.random.RandomState | None:
    """Release 0.1 stored only the name of a generator's class."""
    if not isinstance(stored, dict):
        return None if isinstance(stored, str) else stored
    generator = np.random.RandomState()
    generator.set_state(tuple(stored["RandomState"]))
    return generator


def _plain(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {
            field.name: _plain(getattr(value, field.name)) for field in dataclasses.fields(value)
        }
    return value.tolist() if hasattr(value, "tolist") else value


def _from_plain(kind: Any, values: dict[str, Any]) -> Any:
    def frozen(value: Any) -> Any:
        return tuple(map(frozen, value)) if isinstance(value, list) else value

    fields = [field for field in dataclasses.fields(kind) if field.name != "scaling"]
    return kind(
        **{
            f.name: frozen(values[f.name])
            if f.metadata.get("static")
            else np.array(values[f.name], float)
            for f in fields
        }
    )
