"""A posterior as estimates of the user's coefficients, on the reported scale. Arrays, no labels."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from mnpbridge.core import checks
from mnpbridge.core.types import Array
from mnpbridge.data.design import RandomTerms
from mnpbridge.posteriors.base import Posterior
from mnpbridge.posteriors.parameter_cloud import Cloud, Scale, Spread
from mnpbridge.posteriors.paths import OfPaths, PathChains
from mnpbridge.problem.dynamics import MovingSpecification
from mnpbridge.problem.specification import Specification

_DIAGNOSED_PERIODS = 50


@dataclass(frozen=True)
class Estimates:
    """For a known Ω, where a scale is one factor. Costly members are computed when asked for."""

    spec: Specification
    posterior: Posterior
    scale: Scale = None

    @staticmethod
    def of(spec: Specification, posterior: Posterior, scale: Scale = None) -> "Estimates":
        """Of the class that suits the model."""
        if spec.data.coefficients.random:
            return MixedEstimates(spec, posterior, scale)
        if spec.data.coefficients.moving:
            return MovingEstimates(spec, posterior, scale)
        return (JointEstimates if spec.estimates_cov else Estimates)(spec, posterior, scale)

    def assessed(self) -> Self:
        """With the posterior's diagnostics and doubts completed."""
        checked = replace(self, posterior=self.posterior.assessed(self.spec.basis, self._mixing()))
        vars(checked)["chain_table"] = self.chain_table
        return checked

    def sample(self, size: int, rng: np.random.Generator) -> Cloud:
        """Draws of β and Ω."""
        checks.require_memory(4 * size * len(self.mean), f"{size:,} draws", "Ask for fewer.")
        return self.posterior.sample(self.spec.basis, size, rng, self.scale)

    @cached_property
    def summary_cloud(self) -> Cloud:
        """The draws of β and Ω that stand for the fit, or the delta method's steps."""
        return self.posterior.summary_cloud(self.spec.basis).rescaled(self.scale)

    @cached_property
    def ample_cloud(self) -> Cloud:
        """For a cheap function of the coefficients."""
        found = self.posterior.ample_cloud(self.spec.basis)
        return self.summary_cloud if found is None else found.rescaled(self.scale)

    @cached_property
    def cloud(self) -> Cloud:
        """For probabilities and effects, which do not depend on the scale."""
        return self.posterior.cloud(self.spec.basis)

    @cached_property
    def mean_cloud(self) -> Cloud:
        """Likewise, for their means alone."""
        return self.posterior.mean_cloud(self.spec.basis) or self.cloud

    @cached_property
    def fine_cloud(self) -> Cloud | None:
        """Likewise, for their tails."""
        return self.posterior.fine_cloud(self.spec.basis)

    @cached_property
    def mean(self) -> Array:
        """(Q,)"""
        basis = self.spec.basis
        return self._factor * (basis.mean + basis.linear(self.posterior.mean[None])[0])

    @cached_property
    def sd(self) -> Array:
        """(Q,)"""
        return self._factor * np.sqrt(self.spec.basis.variances(self.posterior.cov))

    def cov(self) -> Array:
        """(Q, Q)"""
        return self._factor**2 * self.spec.basis.covariance(self.posterior.cov)

    @cached_property
    def error_cov(self) -> Array:
        """Ω."""
        return self._factor**2 * self.spec.error_cov

    def spread(self, alpha: float) -> Spread:
        """The coefficients with their intervals."""
        mean, sd, factor = self.mean, self.sd, self._factor
        ends = self.posterior.ends(self.spec.basis, mean / factor, sd / factor, alpha)
        return Spread(mean, sd, *(factor * ends))

    @cached_property
    def chain_table(self) -> Array | None:
        """(4, Q) diagnostics of the coefficients, if the draws are dependent."""
        table = self.posterior.chain_table(self.spec.basis)
        return None if table is None else table * np.array([[self._factor], [1], [1], [1]])

    def _mixing(self) -> Array | None:
        table = self.chain_table
        return None if table is None else table[:, ~self.spec.data.coefficients.is_fixed]

    @property
    def _factor(self) -> float:
        if self.scale is None:
            return 1.0
        return float(np.sqrt(self.scale[1] / self.spec.error_cov[self.scale[0], self.scale[0]]))


class MovingEstimates(Estimates):
    """For a dynamic model. The coefficients are those of the last period."""

    spec: MovingSpecification
    posterior: OfPaths

    def path(self, alpha: float) -> Spread:
        """(T, m) each: the moving coefficients, given all the data."""
        return self.as_reported(self.posterior.path(alpha))

    def as_reported(self, path: Spread) -> Spread:
        """With the prior's means, and on the scale."""
        mean, factor = self.spec.basis.mean[self.spec.moving.at], self._factor
        return Spread(*(factor * (x + mean * (x is not path.sd)) for x in path))

    @property
    def drift_draws(self) -> Array:
        """(N, k), or one row if all are known."""
        return self._factor * self.posterior.drift_draws

    @property
    def held_drifts(self) -> Array:
        """Those that go with the rows of the summary's cloud."""
        return self._factor * self.posterior.held_drifts()

    def _mixing(self) -> Array | None:
        """Of the last period, of others all along the path, and of any estimated drift."""
        if not isinstance(posterior := self.posterior, PathChains):
            return None
        series = posterior.series
        paths = posterior.path_draws[:, :: max(len(series.times) // _DIAGNOSED_PERIODS, 1)]
        values = series.reported(posterior.draws[:, series.moving :], paths).reshape(len(paths), -1)
        if len(series.estimated):
            values = np.hstack([values, posterior.drift_draws[:, series.estimated]])
        return np.hstack([super()._mixing(), posterior.diagnose(values)])  # type: ignore[list-item]


class JointEstimates(Estimates):
    """For an estimated Ω. A scale moves each value differently, so all comes from a cloud."""

    @cached_property
    def mean(self) -> Array:
        beta = self.summary_cloud.beta
        return np.where(self._is_constant, beta[0], self.summary_cloud.mean(beta))

    @cached_property
    def sd(self) -> Array:
        return self.spread(0.5).sd

    def cov(self) -> Array:
        deviations = self.summary_cloud.deviations(self.summary_cloud.beta) * ~self._is_constant
        return deviations.T @ deviations

    @cached_property
    def error_cov(self) -> Array:
        """The estimate of Ω."""
        return self.summary_cloud.mean(self.summary_cloud.error_covs)

    def spread(self, alpha: float) -> Spread:
        found, mean = self.summary_cloud.spread(self.summary_cloud.beta, alpha), self.mean
        return Spread(*np.where(self._is_constant, [mean, np.zeros_like(mean), mean, mean], found))

    @cached_property
    def _is_constant(self) -> Array:
        """A fixed coefficient varies on another scale, and otherwise only by rounding."""
        is_fixed, beta = self.spec.data.coefficients.is_fixed, self.summary_cloud.beta
        return is_fixed & (beta == beta[0]).all(axis=0)

    @cached_property
    def chain_table(self) -> Array | None:
        return self.posterior.diagnose(self.summary_cloud.beta)

    def _mixing(self) -> Array | None:
        """Of the coefficients, and of the entries of Ω that vary."""
        if (table := super()._mixing()) is None:
            return None
        entries = self._covariance_entries()
        varying = entries[:, np.ptp(entries, axis=0) > 1e-12 * np.abs(entries).max(axis=0)]
        return np.hstack([table, self.posterior.diagnose(varying)])  # type: ignore[list-item]

    def _covariance_entries(self) -> Array:
        return self.summary_cloud.error_covs[:, *np.tril_indices(len(self.error_cov))]


class MixedEstimates(JointEstimates):
    """With random coefficients, whose means are `mean`. Ω may be known or estimated."""

    @property
    def random(self) -> RandomTerms:
        """Which they are."""
        random = self.spec.data.coefficients.random
        assert random is not None
        return random

    @property
    def random_index(self) -> pd.MultiIndex:
        """Their (alternative, term)."""
        return self.spec.data.coefficients.index[self.random.at].remove_unused_levels()

    @property
    def pairs(self) -> tuple[Array, ...]:
        """The two members of each pair that is correlated in the model."""
        return np.nonzero(np.triu(self.random.groups[:, None] == self.random.groups, 1))

    @cached_property
    def error_cov(self) -> Array:
        if not self.spec.estimates_cov:
            return self._factor**2 * self.spec.error_cov
        classes = len(self.spec.error_cov)
        return self.summary_cloud.mean(self.summary_cloud.error_covs[:, :classes, :classes])

    @cached_property
    def random_sds(self) -> Array:
        """(S, r), over the summary's cloud."""
        return np.sqrt(np.einsum("sjj->sj", self._random_covs))

    @cached_property
    def random_corrs(self) -> Array:
        """(S, r, r), likewise."""
        sd = self.random_sds[:, :, None] + 1e-150
        found = np.clip(self._random_covs / (sd * sd.swapaxes(1, 2)), -1.0, 1.0)
        return np.where(np.eye(len(self.random.at), dtype=bool), 1.0, found)

    @property
    def random_cov(self) -> Array:
        """W, from the estimates of its SDs and correlations."""
        sd = self.summary_cloud.mean(self.random_sds)
        return self.summary_cloud.mean(self.random_corrs) * np.outer(sd, sd)

    @property
    def mean_factor(self) -> float:
        """What the scale multiplies a coefficient by, on average."""
        if self.scale is None:
            return 1.0
        cloud, (at, variance) = self.posterior.summary_cloud(self.spec.basis), self.scale
        return float(cloud.mean(np.sqrt(variance / cloud.error_covs[:, at, at])))

    @property
    def _random_covs(self) -> Array:
        size = len(self.random.at)
        return self.summary_cloud.error_covs[:, -size:, -size:]

    def _covariance_entries(self) -> Array:
        first, second = self.pairs
        parts = [self.random_sds, self.random_corrs[:, first, second]]
        return np.hstack(parts + [super()._covariance_entries()] * self.spec.estimates_cov)
