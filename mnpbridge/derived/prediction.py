"""Labelled predictions."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mnpbridge.core import checks
from mnpbridge.core.errors import AccuracyWarning, warn
from mnpbridge.core.types import Array
from mnpbridge.data.choices import NewCases
from mnpbridge.data.design import Design
from mnpbridge.derived import individuals, over_time, probabilities, probability_intervals
from mnpbridge.posteriors.estimates import Estimates, MixedEstimates, MovingEstimates
from mnpbridge.posteriors.parameter_cloud import Spread
from mnpbridge.threads import parallel

if TYPE_CHECKING:
    from mnpbridge.results import MNProbitResults

# Fewer skewed cases than this share do not move an average.
_NOTICEABLE_SHARE = 0.01


@dataclass(frozen=True, repr=False)
class Prediction:
    """The choice probabilities of some cases, with their uncertainty."""

    _results: "MNProbitResults"
    _cases: NewCases
    #: For each case, the person whose own coefficients count, or −1 for the population.
    _persons: Array | None = None

    def __repr__(self) -> str:
        return f"<Prediction of {len(self._cases.index):,} cases; see summary_frame()>"

    @cached_property
    def predicted(self) -> pd.DataFrame:
        """One row a case and one column a class; NaN for an incomplete case."""
        classes = self._results._estimates.spec.data.class_index
        return pd.DataFrame(self._values(None)[:, 0], self._cases.index, classes)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row a case, with the columns (statistic, alternative).

        The statistics are `mean`, `sd`, `lower` and `upper`, so `frame["lower"]` is laid out
        like `predict()`.
        """
        checks.tail_levels(alpha)
        index, classes = self._cases.index, self._results._estimates.spec.data.class_index
        frames = [pd.DataFrame(part, index, classes) for part in self._values(alpha).swapaxes(0, 1)]
        return pd.concat(frames, axis=1, keys=Spread._fields, names=["statistic", "alternative"])

    @parallel.serial_blas()
    def _values(self, alpha: float | None) -> Array:
        """(n, 4, L) means, SDs and intervals; without `alpha`, the means alone."""
        estimates, (index, complete, design) = self._results._estimates, self._cases
        width, rows = 1 if alpha is None else len(Spread._fields), np.flatnonzero(complete)
        values = np.full((len(index), width, len(estimates.spec.data.classes)), np.nan)
        if self._persons is not None and (is_known := self._persons[rows] >= 0).any():
            assert isinstance(estimates, MixedEstimates)
            known, persons = design.take(is_known), self._persons[rows[is_known]]
            values[rows[is_known]] = individuals.predictions(estimates, known, persons, alpha)
            rows, design = rows[~is_known], design.take(~is_known)
        if len(rows) and isinstance(estimates, MovingEstimates):
            values[rows] = over_time.predictions(estimates, design, alpha)
        elif len(rows) and alpha is None:
            values[rows, 0] = probabilities.predictive(estimates, design)
        elif len(rows) and alpha is not None:
            values[rows] = probability_intervals.of_probabilities(estimates, design, alpha)
        return values


def warn_if_too_diffuse(estimates: Estimates, design: Design | None = None) -> None:
    """It concerns averages over the fitted cases, and a `design` that holds any of them."""
    is_skewed = estimates.posterior.misjudges_own_cases(_NOTICEABLE_SHARE * (design is None))
    fitted = estimates.spec.data.design
    if is_skewed and (design is None or np.isin(_marks(design), _marks(fitted)).any()):
        warn(
            "Single cases decide much here, as with so many coefficients or a term that rests on "
            "one case. EP then understates the probabilities of the fitted cases' own classes, "
            "and misplaces average effects; new cases are not affected. Use loo() to judge the "
            "fit, or method='mcmc'.",
            AccuracyWarning,
        )


def _marks(design: Design) -> Array:
    """A number for each case, which only cases with the same terms share."""
    terms = np.hstack([x.reshape(len(design), math.prod(x.shape[1:])) for x in design.parts])
    # Single precision forgives a transform's rounding.
    bits = (terms.astype(np.float32) + 0.0).view(np.uint32)
    return bits @ np.random.default_rng(0).integers(2**63, size=terms.shape[1], dtype=np.uint64)
