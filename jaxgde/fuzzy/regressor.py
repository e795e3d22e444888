"""What both estimators share: scikit-learn's conventions, the rules in words, plots and files."""

import dataclasses
import numbers
import os
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxgde.fuzzy.models import rules_text
from jaxgde.fuzzy.models.system import RuleSystem, Scaling
from jaxgde.optimize.identity import describe
from jaxgde.output import files

FORMAT_VERSION = 1


class FuzzyRegressor(RegressorMixin, BaseEstimator):
    """A fuzzy model as a scikit-learn regressor, for one output or several.

    Attributes:
        model_: The fitted pytree, in the data's own units: `jit`, `vmap` and `grad` work on it.
        n_rules_: Its number of rules.
        target_names_: The names of the outputs.
        metadata_: JSON values that are saved with the model.
    """

    random_state: Any
    model_class: ClassVar[type[RuleSystem]]

    def fit(self, X: Any, y: Any) -> Self:
        """Train on inputs (rows, n) and targets (rows,) or (rows, outputs), in any units."""
        names = list(y.columns) if hasattr(y, "columns") else [getattr(y, "name", None)]
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, multi_output=True)
        seed = self.random_state
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31)
        self._adopt(self._train(X, y.astype(float), int(seed)))
        unnamed = ["y"] if y.ndim == 1 else [f"y{k}" for k in range(y.shape[1])]
        self.target_names_ = unnamed if None in names else [str(name) for name in names]
        self.metadata_: dict[str, Any] = {}
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Return the predictions."""
        check_is_fitted(self)
        return self.model_.predict(validate_data(self, X, dtype=np.float64, reset=False))

    def describe(self) -> str:
        """Return the rules in words, with the columns' names and units."""
        return rules_text.describe(self._fitted(), self._input_names(), self.target_names_)

    def plot_memberships(self) -> Any:
        """Return a Matplotlib figure of the fuzzy sets of each input."""
        from jaxgde.fuzzy import plots

        return plots.memberships(self._fitted(), self._input_names())

    def plot_fit(self, X: Any, y: Any) -> Any:
        """Return a Matplotlib figure of the predictions for `X` against `y`."""
        from jaxgde.fuzzy import plots

        return plots.fit(np.asarray(y, float), self.predict(X), self.target_names_)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model as versioned JSON."""
        model, settings = self._fitted(), self.get_params(deep=False)
        content = {
            "estimator": type(self).__name__,
            "params": {name: describe(value) for name, value in settings.items()},
            "inputs": self._input_names() if hasattr(self, "feature_names_in_") else None,
            "outputs": self.target_names_,
            "metadata": self.metadata_,
            "model": _plain(model),
        }
        files.save_json(Path(path), "model", FORMAT_VERSION, content)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a model that `save` wrote."""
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

    def _train(self, x: np.ndarray, y: np.ndarray, seed: int) -> RuleSystem:
        raise NotImplementedError

    def _adopt(self, model: RuleSystem) -> None:
        self.model_, self.n_rules_ = model, model.n_rules

    def _fitted(self) -> RuleSystem:
        check_is_fitted(self)
        return self.model_

    def _input_names(self) -> list[str]:
        unnamed = [f"x{j}" for j in range(self.n_features_in_)]
        return [str(name) for name in getattr(self, "feature_names_in_", unnamed)]

    @classmethod
    def _restore(cls, document: dict[str, Any]) -> Self:
        estimator = cls(**document["params"])
        model = _from_plain(cls.model_class, document["model"])
        estimator._adopt(model.replace(scaling=_from_plain(Scaling, document["model"]["scaling"])))
        estimator.n_features_in_ = model.n_inputs
        if document["inputs"] is not None:
            estimator.feature_names_in_ = np.array(document["inputs"], object)
        estimator.target_names_, estimator.metadata_ = (
            document["outputs"],
            dict(document["metadata"]),
        )
        # Parts that do not fit together fail here, not at the user's first prediction.
        estimator.describe()
        if not np.isfinite(estimator.model_.predict(np.zeros((1, model.n_inputs)))).all():
            raise ValueError("its predictions are not finite")
        return estimator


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
