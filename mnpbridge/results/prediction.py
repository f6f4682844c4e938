"""Labelled predictions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mnpbridge.core import checks, parallel
from mnpbridge.core.errors import AccuracyWarning, warn
from mnpbridge.core.types import Array
from mnpbridge.data.choices import NewCases
from mnpbridge.data.design import Design
from mnpbridge.results import probabilities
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
        mean, (_, complete, design) = self.predicted, self._cases
        values = np.full((len(mean), len(Spread._fields), mean.shape[1]), np.nan)
        if complete.any():
            with parallel.serial_blas():
                values[complete] = self._spread(design, alpha)
        values[:, 0] = mean
        frames = [pd.DataFrame(part, mean.index, mean.columns) for part in values.swapaxes(0, 1)]
        return pd.concat(frames, axis=1, keys=Spread._fields, names=["statistic", "alternative"])

    def _spread(self, design: Design, alpha: float) -> Array:
        layout, cloud = self._estimates.spec.data.coefficients, self._estimates.cloud

        def spread(some: Design) -> Array:
            values = np.exp(probabilities.log_probabilities(some, layout, cloud))
            return np.clip(np.stack(cloud.spread(values, alpha), axis=1), 0.0, 1.0)

        each = len(cloud) * probabilities.seconds_each(layout, cloud)
        return probabilities.by_rows(design, each, "Intervals", spread)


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
