"""The prior and Σ as the user stated them, before any algebra: what `validate` gives to R."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.data.design import Coefficients
from mnpbridge.problem import error_cov as error_covs
from mnpbridge.problem import prior as priors


@dataclass(frozen=True)
class Stated:
    """`prior` is the option itself, where a `Prior` holds arrays in the coefficients' order."""

    prior: Any
    sigma: Array  # (L, L)

    @classmethod
    def of(cls, prior: Any, error_cov: Any, layout: Coefficients) -> "Stated":
        """Match the labels. The arrays are copies, since users go on to change their own."""
        if isinstance(prior, priors.Prior):
            prior = priors.in_order(prior, layout)
        if error_cov is None:
            return cls(prior, np.eye(len(layout.classes)))
        return cls(prior, error_covs.in_order(error_cov, list(layout.classes)).copy())
