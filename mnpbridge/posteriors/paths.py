"""Posteriors of a dynamic model. Their `mean`, `cov` and draws are of the last period's state."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from mnpbridge.core import checks
from mnpbridge.core.types import Array
from mnpbridge.posteriors.base import Posterior
from mnpbridge.posteriors.draws import Chains, Draws
from mnpbridge.posteriors.parameter_cloud import Spread
from mnpbridge.problem.series import Series


@dataclass(frozen=True, kw_only=True)
class OfPaths(Posterior):
    """What they all have."""

    series: Series
    drift_draws: Array  # (N, k), or one row if all are known

    def held_drifts(self) -> Array:
        """Those that go with the held draws."""
        return self.drift_draws

    @abstractmethod
    def path(self, alpha: float) -> Spread:
        """(T, m) each: the moving coefficients, less their prior means."""

    @abstractmethod
    def over(self, times: Array, size: int) -> tuple[Array, Array]:
        """About `size` joint draws of θ, and of u at K ascending times: (S, q) and (S, K, m)."""


@dataclass(frozen=True, kw_only=True)
class PathDraws(OfPaths, Draws):
    """Independent draws of whole paths."""

    path_draws: Array  # (N, T, m) of u
    #: (2, T, m) the means and SDs for `path`, which a method may know better than its draws do.
    path_moments: Array

    def path(self, alpha: float) -> Spread:
        """With the draws' quantiles."""
        values = self.series.reported(self.draws[:, self.series.moving :], self.path_draws)
        return Spread(*self.path_moments, *np.quantile(values, checks.tail_levels(alpha), axis=0))

    def over(self, times: Array, size: int) -> tuple[Array, Array]:
        """Between two periods the walk is a Brownian bridge, and after the last it is free."""
        series, rng, count = self.series, self._rng(4), min(2 * size, len(self.draws))
        rows = np.arange(count) * len(self.draws) // count
        before = np.searchsorted(series.times, times, side="right") - 1
        drift = self.drift_draws[rows % len(self.drift_draws)][:, series.groups]
        found = self.path_draws[rows[:, None], before]
        for k in np.flatnonzero(times > series.times[before]):
            start, value = series.times[before[k]], found[:, k]
            if k and times[k - 1] > start:
                start, value = times[k - 1], found[:, k - 1]
            variance = times[k] - start
            if before[k] + 1 < len(series.times):
                share = variance / (series.times[before[k] + 1] - start)
                value = value + share * (self.path_draws[rows, before[k] + 1] - value)
                variance *= 1 - share
            found[:, k] = value + np.sqrt(variance) * drift * rng.standard_normal(drift.shape)
        return self.draws[rows, series.moving :], found


@dataclass(frozen=True, kw_only=True)
class PathChains(PathDraws, Chains):
    """Dependent ones."""
