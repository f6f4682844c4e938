"""Labelled predictions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mnpbridge.core import checks, parallel
from mnpbridge.core.errors import AccuracyWarning, warn
from mnpbridge.data.choices import NewCases
from mnpbridge.results import intervals, probabilities
from mnpbridge.results.cloud import Spread
from mnpbridge.results.estimates import Estimates


@dataclass(frozen=True, repr=False)
class Prediction:
    """The choice probabilities of some cases, with their uncertainty."""

    _estimates: Estimates
    _cases: NewCases

    def __repr__(self) -> str:
        return f"<Prediction of {len(self._cases.index):,} cases; see summary_frame()>"

    @cached_property
    def predicted(self) -> pd.DataFrame:
        """One row a case and one column a class; NaN for an incomplete case."""
        estimates, (index, complete, design) = self._estimates, self._cases
        values = np.full((len(index), len(estimates.spec.data.classes)), np.nan)
        if complete.any():
            with parallel.serial_blas():
                values[complete] = probabilities.predictive(estimates, design)
        return pd.DataFrame(values, index, estimates.spec.data.class_index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row a case, with the columns (statistic, alternative).

        The statistics are `mean`, `sd`, `lower` and `upper`, so `frame["lower"]` is laid out
        like `predict()`.
        """
        checks.tail_levels(alpha)
        (index, complete, design), classes = self._cases, self._estimates.spec.data.class_index
        values = np.full((len(index), len(Spread._fields), len(classes)), np.nan)
        if complete.any():
            with parallel.serial_blas():
                values[complete] = intervals.of_probabilities(self._estimates, design, alpha)
        frames = [pd.DataFrame(part, index, classes) for part in values.swapaxes(0, 1)]
        return pd.concat(frames, axis=1, keys=Spread._fields, names=["statistic", "alternative"])


def confusion(estimates: Estimates, predicted: pd.DataFrame) -> pd.DataFrame:
    """Counts of the fitted cases by their observed and their most probable class."""
    data, count = estimates.spec.data, predicted.shape[1]
    cells = count * data.choice + predicted.to_numpy().argmax(axis=1)
    table = np.bincount(cells, data.weights, count**2).reshape(count, count).astype(int)
    labels = data.class_index
    return pd.DataFrame(table, labels.rename("observed"), labels.rename("predicted"))


def warn_if_too_diffuse(estimates: Estimates) -> None:
    """With few cases to a coefficient, a fitted case's own margins are skewed, and EP's are not."""
    problem = estimates.spec.problem
    if estimates.posterior.method == "ep" and problem.constraints < 2 * problem.size:
        warn(
            "With so many coefficients, EP understates the probabilities of the fitted cases' own "
            "classes; new cases are not affected. Use loo() to judge the fit, or method='mcmc'.",
            AccuracyWarning,
        )
