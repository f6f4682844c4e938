"""PFM-B's posterior q*: its draws, and its check of itself."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg

from mnpbridge.core.types import Array
from mnpbridge.inference import ep
from mnpbridge.inference.pfm.family import Family
from mnpbridge.orthant import batch
from mnpbridge.posteriors.base import Posterior
from mnpbridge.posteriors.gaussian import Gaussian
from mnpbridge.posteriors.parameter_cloud import Cloud
from mnpbridge.problem.basis import Basis

# q* is a sum of one independent term for each case, so with many cases it is Gaussian.
_SKEWED_INTERVALS_BELOW = 2000
_SKEWED_PREDICTIONS_BELOW = 5  # constraints for each coefficient
# What `fit` promises, 5% of an SD and 0.05 SD in a mean, less a little for the judge's own error.
_SD_LIMIT, _MEAN_LIMIT = 0.045, 0.045


@dataclass(frozen=True, kw_only=True)
class Variational(Gaussian):
    """It is summarised by its own draws where they are skewed, and else as a Gaussian."""

    locations: Array  # (n, d) the μ_i* of the truncated normals q*(z_i)
    response_cov: Array  # by linear response, whichever `cov` is

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Independent draws from q*; with linear response, stretched to its covariance."""
        family = Family(self.problem)
        theta = family.draws(self.locations, size, rng)
        if self.diagnostics["cov_type"] == "pfm":
            return theta
        state = family.state(self.locations, batch.moments(family.orthants(self.locations)))
        plain = family.covariance(state)
        ratios, axes = linalg.eigh(self.cov, plain)
        return self.mean + ((theta - self.mean) @ axes * np.sqrt(ratios)) @ (plain @ axes).T

    def ends(self, basis: Basis, mean: Array, sd: Array, alpha: float) -> Array:
        """Quantiles, unless the cases are many."""
        return (Posterior if self._is_skewed else Gaussian).ends(self, basis, mean, sd, alpha)

    def cloud(self, basis: Basis) -> Cloud:
        """Its own draws, if the coefficients are many for the cases."""
        return (Gaussian if self.predicts_as_gaussian else Posterior).cloud(self, basis)

    def fine_cloud(self, basis: Basis) -> Cloud | None:
        """Only Gaussian draws are cheap enough."""
        return super().fine_cloud(basis) if self.predicts_as_gaussian else None

    def assessed(self, basis: Basis, table: Array | None) -> Self:
        """Linear response shows for free that SDs are too small. To show they are not takes EP."""
        sd = np.sqrt(basis.variances(self.cov))
        sd, free = sd[sd > 0], sd > 0
        if (
            ratio := (sd / np.sqrt(basis.variances(self.response_cov)[free])).min()
        ) < 1 - _SD_LIMIT:
            return self._doubted(
                f"PFM-B's SDs are up to {1 - ratio:.0%} too small here, and so are its intervals. "
                "Use cov_type='linear_response' or method='ep'."
            )
        if (judge := ep.approximate(self.problem, tol=0.01)).doubts:
            return self._doubted(
                "The posterior is far from Gaussian, so PFM-B may be well off. Use method='mcmc'."
            )
        unit = np.sqrt(basis.variances(judge.cov)[free])
        error = np.abs(sd / unit - 1).max()
        shift = np.abs(basis.linear((self.mean - judge.mean)[None])[0, free] / unit).max()
        if error > _SD_LIMIT or shift > _MEAN_LIMIT:
            return self._doubted(
                f"PFM-B's means are up to {shift:.2f} SD off here, and its SDs up to {error:.0%}. "
                "Use method='ep' or 'mcmc'."
            )
        return self

    def _doubted(self, doubt: str) -> Self:
        return replace(self, doubts=(*self.doubts, doubt))

    @property
    def _is_skewed(self) -> bool:
        return bool(self.problem.weights.sum() < _SKEWED_INTERVALS_BELOW)

    @property
    def predicts_as_gaussian(self) -> bool:  # type: ignore[override]
        """Predictions average over the coefficients, and so see less skewness than intervals."""
        is_tall = self.problem.constraints >= _SKEWED_PREDICTIONS_BELOW * self.problem.size
        return is_tall or not self._is_skewed

    @property
    def ample_size(self) -> int:  # type: ignore[override]
        """As many as are held, unless the cases are many."""
        return self.count if self._is_skewed else Gaussian.ample_size

    @cached_property
    def held(self) -> Array:
        """From q* itself, unless the cases are many."""
        return (self.draw if self._is_skewed else super().draw)(self.count, self._rng(2))
