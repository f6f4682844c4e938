"""W, the covariance of the random coefficients: its prior, and a user's value for it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.core import checks
from mnpbridge.core.errors import DataError, DataWarning, listing, warn
from mnpbridge.core.types import Array
from mnpbridge.data.choices import ChoiceData
from mnpbridge.data.collinear import intercept_and_idle
from mnpbridge.data.column_stats import column_stats
from mnpbridge.data.design import Coefficients
from mnpbridge.numerics import covariances
from mnpbridge.problem.default_prior import DEFAULT_SCALE
from mnpbridge.problem.prior import aligned_matrix

# So many SDs from zero, a random slope is nearly a random constant.
_FAR = 8.0


def prior(option: Any, data: ChoiceData) -> tuple[Array | None, Array | None]:
    """`Specification.random_scale` and `random_centring`, for the option `prior`.

    Where a slope is correlated with the constants, its term's origin is no part of the model. So
    by default the constants' SDs have their prior at the term's mean, as their means do.
    """
    layout, random = data.coefficients, data.coefficients.random
    if random is None:
        return None, None
    if isinstance(option, str):
        raise DataError(
            f"prior={option!r} does not work with random coefficients. Give a number or a Prior, "
            "or keep the default."
        )
    if checks.is_number(option):
        return np.full(len(random.at), float(option)), None
    centring, means = np.zeros((layout.size, len(random.at))), _means(data)[0]
    centring[random.at, np.arange(len(random.at))] = 1.0
    for j in intercept_and_idle(data)[0]:
        shifts = np.zeros((len(layout.classes), layout.size))
        shifts[layout.others[:, None], layout.case_at] = means[layout.case_at]
        rows = np.arange(len(layout.classes))[:, None]
        shifts[rows, layout.specific_at] = means[layout.specific_at]
        shifts[:, layout.case_at[:, j]] = 0.0
        moves = layout.from_base(shifts[:, random.at].T).T
        centring[layout.case_at[:, j]] -= moves / data.case_stats.mean[j]
    is_linked = random.groups[:, None] == random.groups
    return DEFAULT_SCALE / random.units, centring[random.at] * is_linked


def warn_of_far_origins(data: ChoiceData, centring: Array | None) -> None:
    """Unless the prior is centred, the origin of a term with a random slope matters."""
    layout, random = data.coefficients, data.coefficients.random
    if random is None:
        return
    mean, sd = (each[random.at] for each in _means(data))
    is_far = (np.abs(mean) > _FAR * sd) & (sd > 0)
    if centring is not None:
        is_far &= np.count_nonzero(centring, axis=0) == 1
    if terms := list(dict.fromkeys(term for _, term in layout.index[random.at[is_far]])):
        warn(
            f"The term {listing(terms)} lies far from zero for its spread, so its random "
            "coefficient acts as a random constant, and its SD says little about the slopes. "
            "Centre the term.",
            DataWarning,
        )


def _means(data: ChoiceData) -> Array:
    """(2, Q): the mean and SD of each coefficient's term; zero if it is shared, and so relative."""
    layout, design = data.coefficients, data.design
    found = np.zeros((2, layout.size))
    found[:, layout.case_at] = np.array(data.case_stats[:2])[:, None]
    for alternative, at in enumerate(layout.specific_at if layout.specific_terms else []):
        if (cases := design.offered()[:, alternative]).any():
            found[:, at] = column_stats(design.specific[cases, alternative], data.weights[cases])[
                :2
            ]
    return found


def read(sd: Any, corr: Any, layout: Coefficients) -> Array | None:
    """None for a model without random coefficients. `sd` may be the frame `results.random_sd`."""
    if layout.random is None:
        if sd is not None or corr is not None:
            raise DataError("The model has no random coefficients, so no random_sd or random_corr.")
        return None
    labels, groups = list(layout.index[layout.random.at]), layout.random.groups
    if sd is None:
        raise DataError("This model has random coefficients, so loglike needs random_sd=.")
    if corr is None and len(set(groups)) < len(groups):
        raise DataError("Some random coefficients are correlated, so loglike needs random_corr=.")
    sd = sd["mean"] if isinstance(sd, pd.DataFrame) and "mean" in sd else sd
    if isinstance(sd, Mapping | pd.Series):
        given = dict(sd.items())
        valid = {*labels, *(term for _, term in labels)}
        if unknown := [key for key in given if key not in valid]:
            raise DataError(f"random_sd names {listing(unknown)}, which is not random.")
        sd = [given.get(pair, given.get(pair[1])) for pair in labels]
        if absent := [pair for pair, found in zip(labels, sd, strict=True) if found is None]:
            raise DataError(f"random_sd has no value for {listing(absent)}.")
    sd = np.atleast_1d(checks.finite_array("random_sd", sd))
    if sd.shape != (len(labels),) or (sd < 0).any():
        raise DataError(f"random_sd must hold {len(labels)} values, none of them negative.")
    if isinstance(corr, pd.DataFrame):
        corr = aligned_matrix("random_corr", corr, labels)
    corr = np.eye(len(sd)) if corr is None else checks.finite_array("random_corr", corr)
    if corr.shape != (len(sd), len(sd)):
        raise DataError(f"random_corr has shape {corr.shape}, for {len(sd)} random coefficients.")
    values, vectors = np.linalg.eigh(covariances.symmetric("random_corr", corr))
    if values[0] < -1e-8 or not np.allclose(np.diag(corr), 1.0):
        raise DataError("random_corr is not a matrix of correlations.")
    return (vectors * np.maximum(values, 0.0)) @ vectors.T * np.outer(sd, sd)
