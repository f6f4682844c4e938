"""W, the covariance of the random coefficients, from a user's SDs and correlations."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mnpbridge.core import checks
from mnpbridge.core.errors import DataError, listing
from mnpbridge.core.types import Array
from mnpbridge.data.design import Coefficients
from mnpbridge.numerics import covariances
from mnpbridge.problem.prior import aligned_matrix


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
