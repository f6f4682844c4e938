"""Any function of the coefficients, with its uncertainty."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.core import checks
from mnpbridge.core.errors import AccuracyWarning, DataError, listing, warn
from mnpbridge.core.types import Array
from mnpbridge.posteriors.estimates import Estimates
from mnpbridge.posteriors.parameter_cloud import Cloud

# The delta method is tried two standard errors out, where it must not miss by this many, nor have
# the wrong sign. A ratio fails if its denominator is within 2.8 standard errors of zero.
_REACH, _MOST_MISS = 2.0, 5.0
# The share of the variance that one draw may have. Of 4,000 normal ones, the furthest has 0.4%.
_MOST_OF_ONE = 0.25
_FEWEST_JUDGED = 200


def derive(
    estimates: Estimates, function: Callable[[pd.Series], Any], alpha: float
) -> pd.DataFrame:
    """A summary frame, with a row for each value that the function returns."""
    if not callable(function):
        raise TypeError(f"derive takes a function of the coefficients, not {function!r:.60}.")
    checks.tail_levels(alpha)
    index, cloud = estimates.spec.data.coefficients.index, estimates.ample_cloud
    labels = _labelled(function(pd.Series(estimates.mean, index, copy=True))).index

    def over(beta: Array) -> Array:
        values = np.empty((len(beta), len(labels)))
        with np.errstate(all="ignore"):
            for row, each in zip(values, beta, strict=True):
                found = function(pd.Series(each, index, copy=True))
                row[:] = (
                    found if isinstance(found, float) and len(row) == 1 else _like(found, labels)
                )
        return np.where(np.isfinite(values), values, np.nan)

    values = over(cloud.beta)
    if (is_undefined := np.isnan(values).any(axis=0)).any():
        where = (
            "at the estimate"
            if cloud.step
            else f"for {np.isnan(values).any(axis=1).mean():.1%} of the draws"
        )
        warn(
            f"The function is not finite {where}, so {listing(labels[is_undefined])} is NaN.",
            AccuracyWarning,
        )
    if cloud.step:
        _check_linearity(cloud, values, over, labels)
    else:
        _check_tails(values, labels)
    return pd.DataFrame(cloud.spread(values, alpha)._asdict(), labels)


def _labelled(value: Any) -> pd.Series:
    try:
        if isinstance(value, pd.Series | Mapping):
            return pd.Series(value).astype(float)
        if value is not None and np.ndim(value) == 0:
            return pd.Series([float(value)], ["value"])
        if np.ndim(value) == 1:
            return pd.Series(np.asarray(value, float))
    except (TypeError, ValueError):
        pass
    raise DataError(
        f"The function must return a number, or a dict, Series or list of them; not {value!r:.60}."
    )


def _like(value: Any, labels: pd.Index) -> Array:
    if isinstance(value, dict) and list(value) == list(labels):
        return np.array(list(value.values()), float)
    if not (found := _labelled(value)).index.equals(labels):
        raise DataError(
            f"The function returned {listing(labels)} and then {listing(found.index)}. It must "
            "always return the same labels, in the same order."
        )
    return found.to_numpy()


def _check_linearity(
    cloud: Cloud, values: Array, over: Callable[[Array], Array], labels: pd.Index
) -> None:
    """Along each coefficient's own direction, and along each value's."""
    axes, slopes = cloud.deviations(cloud.beta), np.nan_to_num(cloud.deviations(values))
    directions = np.hstack([axes, slopes]).T
    lengths = np.linalg.norm(directions, axis=1)
    steps = _REACH * directions[lengths > 0] / lengths[lengths > 0, None]
    steps = np.vstack([steps, -steps])
    changes, linear = over(cloud.beta[0] + steps @ axes) - values[0], steps @ slopes
    sd = np.linalg.norm(slopes, axis=0)
    is_near = np.abs(changes - linear) <= _MOST_MISS * sd + 1e-9 * np.abs(values[0])
    is_reversed = (changes * linear < 0) & (np.abs(linear) > sd)
    if (is_bent := (~is_near | is_reversed).any(axis=0) & ~np.isnan(values[0])).any():
        warn(
            f"The delta method does not hold for {listing(labels[is_bent])}: the function is far "
            "from linear within two standard errors, as a ratio is whose denominator may be near "
            "zero. Take quantiles over sample(), or use a Bayesian fit.",
            AccuracyWarning,
        )


def _check_tails(values: Array, labels: pd.Index) -> None:
    squares = np.square(values - values.mean(axis=0))
    is_wild = squares.max(axis=0) > _MOST_OF_ONE * squares.sum(axis=0)
    # An indicator of something rare has a mean all the same.
    is_wild &= [len(np.unique(each)) > 2 for each in values.T]
    if len(values) >= _FEWEST_JUDGED and is_wild.any():
        warn(
            f"A few draws decide the mean and SD of {listing(labels[is_wild])}, as they do for "
            "a ratio whose denominator may be near zero. Trust only the interval.",
            AccuracyWarning,
        )
