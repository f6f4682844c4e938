"""Posteriors over points: θ, followed by parameters of covariances."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.inference.mle.posterior import MaximumLikelihood
from mnpbridge.posteriors.base import CLOUD_CELLS, Posterior
from mnpbridge.posteriors.draws import Chains
from mnpbridge.posteriors.parameter_cloud import Cloud, Scale
from mnpbridge.problem.basis import Basis

_FEWEST_HELD = 4000


def balanced(count: int, size: int, rng: np.random.Generator) -> Array:
    """Standard normal rows, then their mirror images; with the exact covariance if enough."""
    pairs = max(count // 2, 1)
    white = rng.standard_normal((pairs, size))
    if pairs >= 2 * size:
        white = np.linalg.qr(white)[0] * np.sqrt(pairs)
    return np.vstack([white, -white])


@dataclass(frozen=True, kw_only=True)
class OfPoints(Posterior):
    """`mean` and `cov` are those of θ alone."""

    @abstractmethod
    def cloud_of(self, basis: Basis, points: Array, rng: np.random.Generator) -> Cloud:
        """These points as β and covariances."""

    @abstractmethod
    def points(self, size: int, rng: np.random.Generator) -> Array:
        """(size, k) draws."""

    @abstractmethod
    def typical(self, size: int) -> Array:
        """About so many points that stand for it, or as many as it has."""

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """Their θ."""
        return self.points(size, rng)[:, : len(self.mean)]

    def sample(self, basis: Basis, size: int, rng: np.random.Generator, scale: Scale) -> Cloud:
        """Each draw of β with its own covariances."""
        return self.cloud_of(basis, self.points(size, rng), rng).rescaled(scale)

    def summary_cloud(self, basis: Basis) -> Cloud:
        """All that it holds."""
        return self.cloud_of(basis, self.typical(max(self.ample_size, _FEWEST_HELD)), self._rng(0))

    def cloud(self, basis: Basis) -> Cloud:
        """As many values as probabilities and effects can afford."""
        return self.cloud_of(basis, self.typical(self._affordable(basis)), self._rng(3))


@dataclass(frozen=True, kw_only=True)
class PointChains(OfPoints, Chains):
    """Markov chains."""

    covariance_draws: Array  # (N, k − q)

    def points(self, size: int, rng: np.random.Generator) -> Array:
        """Some of the stored draws."""
        return self._all[self._rows(size, rng)]

    def typical(self, size: int) -> Array:
        """Evenly spaced draws."""
        count = min(size, len(self.draws))
        return self._all[np.arange(count) * len(self.draws) // count]

    @cached_property
    def _all(self) -> Array:
        return np.hstack([self.draws, self.covariance_draws])


@dataclass(frozen=True, kw_only=True)
class PointLaplace(OfPoints):
    """A Gaussian that is bent."""

    centre: Array  # (k,)
    joint_root: Array  # (k, k)

    @abstractmethod
    def _bent(self, white: Array) -> Array:
        """Points, from standard normal rows."""

    @property
    def ample_size(self) -> int:
        """Draws cost little."""
        return max(self.count, _FEWEST_HELD)

    def points(self, size: int, rng: np.random.Generator) -> Array:
        """Independent draws."""
        return self._bent(rng.standard_normal((size, len(self.centre))))

    def typical(self, size: int) -> Array:
        """Balanced draws, which need no seed; no more than memory allows matrices for."""
        size = min(size, max(int(CLOUD_CELLS / self.problem.error_cov.size), 500))
        return self._bent(balanced(size, len(self.centre), np.random.default_rng(0)))

    def mean_cloud(self, basis: Basis) -> Cloud:
        """Balanced draws get the first two moments right, which is nearly all that a mean needs."""
        return self.cloud_of(basis, self.typical(max(4 * len(self.centre), 128)), self._rng(3))

    def _affordable(self, basis: Basis) -> int:
        return min(super()._affordable(basis), 2000)


@dataclass(frozen=True, kw_only=True)
class PointMaximum(MaximumLikelihood, OfPoints):
    """The point is about `centre` + `joint_root` · N(0, I)."""

    centre: Array  # (k,)
    joint_root: Array  # (k, k)

    def points(self, size: int, rng: np.random.Generator) -> Array:
        """From the normal approximation."""
        return self.centre + rng.standard_normal((size, len(self.centre))) @ self.joint_root.T

    def typical(self, size: int) -> Array:
        """The estimate alone, so many times."""
        return np.tile(self.centre, (size, 1))

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """θ."""
        return OfPoints.draw(self, size, rng)

    def sample(self, basis: Basis, size: int, rng: np.random.Generator, scale: Scale) -> Cloud:
        """β is drawn on the scale itself: dividing by each draw's variance gives it heavy tails."""
        steps = self.summary_cloud(basis).rescaled(scale)
        white = rng.standard_normal((size, len(self.centre)))
        cloud = self.cloud_of(basis, self.centre + white @ self.joint_root.T, rng).rescaled(scale)
        return replace(cloud, beta=steps.beta[0] + white @ steps.deviations(steps.beta))

    @cached_property
    def _root(self) -> Array:
        return self.joint_root

    def _steps(self, basis: Basis, step: float) -> Cloud:
        cloud = self.cloud_of(basis, self.centre + self._shifts(step), self._rng(0))
        return replace(cloud, step=step)
