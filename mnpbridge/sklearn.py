"""A scikit-learn classifier."""

import contextlib
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from mnpbridge.core import checks
from mnpbridge.core.errors import AccuracyWarning, DataError, DataWarning, show, silenced
from mnpbridge.core.types import Array
from mnpbridge.model import MNProbit
from mnpbridge.problem.error_cov import Factors
from mnpbridge.problem.prior import Prior

# So few repeats are made rows. That is the same to rounding, and a weight only to EP's tolerance.
_MOST_SPELT_OUT = 200


class MNProbitClassifier(ClassifierMixin, BaseEstimator):
    """Bayesian multinomial probit, predicting by the posterior predictive probabilities.

    `prior`, `error_cov`, `method` and `draws` are as for `MNProbit` and its `fit`; their labels are
    y's. After fitting, `results_` is the MNProbitResults, with the classes numbered as in
    `classes_`, and `coef_` and `intercept_` have a row for each class, of zeros for the first.
    Warnings that concern the coefficients, such as separation, are not raised;
    `results_.summary()` has those of accuracy.

    >>> from sklearn.datasets import load_iris
    >>> X, y = load_iris(return_X_y=True)
    >>> MNProbitClassifier().fit(X, y).score(X, y) > 0.95
    True
    """

    def __init__(
        self,
        *,
        prior: Any = None,
        error_cov: Any = None,
        method: str = "ep",
        fit_intercept: bool = True,
        draws: int = 4000,
        random_state: Any = None,
    ) -> None:
        self.prior = prior
        self.error_cov = error_cov
        self.method = method
        self.fit_intercept = fit_intercept
        self.draws = draws
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit to a matrix of numbers and a vector of labels.

        As in scikit-learn, whole weights repeat their rows: they are `freq_weights`. Any others
        are sampling `weights`, whose scale does not matter. A weight of zero removes its row.
        """
        X, y = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(y)
        weights = {}
        if sample_weight is not None:
            values = _checked_weights(sample_weight, len(y))
            X, y, values = (each[values > 0] for each in (X, y, values))
            weights = {"weights" if (values % 1).any() else "freq_weights": values}
            if "weights" in weights and values.min() == values.max():
                weights = {}
            elif "freq_weights" in weights and values.sum() <= _MOST_SPELT_OUT:
                X, y, weights = X.repeat(values.astype(int), 0), y.repeat(values.astype(int)), {}
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise DataError(
                f"y has only one class, {show(self.classes_[0])}; at least two are needed."
            )
        seed = check_random_state(self.random_state).randint(2**31 - 1)
        with silenced(DataWarning, AccuracyWarning):
            model = self._model(codes, self._design(X), weights)
            self.results_ = model.fit(self.method, draws=self.draws, seed=seed)
        rows = self.results_.params.to_numpy().reshape(len(self.classes_) - 1, -1)
        rows = np.vstack([np.zeros(rows.shape[1]), rows])
        self.coef_ = rows[:, -X.shape[1] :]
        self.intercept_ = rows[:, 0] if self.fit_intercept else np.zeros(len(rows))
        return self

    def predict_proba(self, X: Any) -> Array:
        """(n, L) probabilities, with the columns in the order of `classes_`."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        with silenced(AccuracyWarning):
            return self.results_.predict(self._design(X)).to_numpy(copy=True)

    def predict_log_proba(self, X: Any) -> Array:
        """Their logs, which are finite: none is below −690."""
        return np.log(self.predict_proba(X))

    def predict(self, X: Any) -> Array:
        """The most probable class of each row."""
        most_probable = self.predict_proba(X).argmax(axis=1)
        return self.classes_[most_probable]

    def _model(self, codes: Array, design: pd.DataFrame, weights: dict[str, Array]) -> MNProbit:
        """The model with numbered classes, whose options are read by y's labels."""
        error_cov = self.error_cov
        if (
            isinstance(error_cov, pd.DataFrame)
            and all(axis.identical(pd.RangeIndex(len(axis))) for axis in error_cov.axes)
            and set(error_cov.index) != set(self.classes_)
        ):
            error_cov = error_cov.to_numpy()
        options = {"prior": self.prior, "error_cov": error_cov, **weights}
        is_plain = error_cov is None or isinstance(error_cov, str | Factors | list | np.ndarray)
        if is_plain and not isinstance(self.prior, Prior):
            return MNProbit(pd.Categorical(codes), design, **options)
        # A blank label would count as missing.
        labels = [x if str(x).strip() else repr(x) for x in self.classes_.tolist()]
        try:
            model = MNProbit(pd.Categorical.from_codes(codes, pd.Index(labels)), design, **options)
        except DataError:
            if isinstance(labels[0], str):  # Beside text, a number can only be a position.
                with contextlib.suppress(DataError):
                    return MNProbit(pd.Categorical(codes), design, **options)
            raise
        data = model._spec.data
        numbered = replace(data.coefficients, classes=tuple(range(len(labels))))
        model._spec = replace(model._spec, data=replace(data, coefficients=numbered))
        return model

    def _design(self, X: Array) -> pd.DataFrame:
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(X.shape[1])])
        frame = pd.DataFrame(X, columns=names)
        if self.fit_intercept:
            frame.insert(0, "(Intercept)", 1.0)
        return frame


def _checked_weights(given: Any, rows: int) -> Array:
    values = checks.finite_array("sample_weight", np.asarray(given))
    if values.shape not in ((), (rows,)):
        raise DataError(f"sample_weight has shape {values.shape}, and y has {rows:,} labels.")
    if values.min() < 0 or not values.any():
        raise DataError("sample_weight must have no negative weight, and not all weights zero.")
    return np.broadcast_to(values, rows)
