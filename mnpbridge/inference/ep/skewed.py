"""The posterior that `fit()` gives where EP needs its third cumulants."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mnpbridge.core import checks
from mnpbridge.core.types import Array
from mnpbridge.inference.ep import EPGaussian, iterate, skewness
from mnpbridge.problem.basis import Basis


@dataclass(frozen=True, kw_only=True)
class SkewedEP(EPGaussian):
    """With the third cumulants added. `diagnostics["skewness"]` has the coefficients'."""

    def ends(self, basis: Basis, mean: Array, sd: Array, alpha: float) -> Array:
        """The quantiles of the skewed draws."""
        skews = np.array(self.diagnostics["skewness"])
        if len(skews) != len(mean):  # Of very many coefficients, none is much skewed.
            return super().ends(basis, mean, sd, alpha)
        normal = special.ndtri(checks.tail_levels(alpha))[:, None]
        return mean + sd * skewness.quantile(normal, skews)

    def _skewing(self, white: Array) -> Array:
        return self._cumulants.correction(white)

    @cached_property
    def _cumulants(self) -> skewness.Cumulants:
        """They need the sites, which are found again: they are as large as the data."""
        return skewness.Cumulants(iterate(self.problem)[1])
