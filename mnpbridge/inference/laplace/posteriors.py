"""What the searches in this folder lead to."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from mnpbridge.core import checks
from mnpbridge.core.types import Array
from mnpbridge.inference.ep import skewness
from mnpbridge.inference.laplace.bent import Bent
from mnpbridge.inference.laplace.space import Space
from mnpbridge.inference.point_posteriors import OfPoints, PointChains, PointLaplace, PointMaximum
from mnpbridge.posteriors.gaussian import Gaussian
from mnpbridge.posteriors.parameter_cloud import Cloud
from mnpbridge.problem.basis import Basis


@dataclass(frozen=True, kw_only=True)
class Laplace(Gaussian):
    """For a known Ω: a `Bent` Gaussian."""

    joint_root: Array
    bends: Array

    def ends(self, basis: Basis, mean: Array, sd: Array, alpha: float) -> Array:
        """The quantiles of the skewed draws."""
        third = (basis.linear(self.bends @ self.joint_root.T) ** 3).sum(axis=0)
        skews = third / np.where(sd > 0, sd, 1.0) ** 3
        normal = special.ndtri(checks.tail_levels(alpha))[:, None]
        return mean + sd * skewness.quantile(normal, skews)

    def _skewing(self, white: Array) -> Array:
        return Bent(self.mean, self.joint_root, self.bends).bending(white)

    @cached_property
    def _root(self) -> Array:
        return self.joint_root


@dataclass(frozen=True, kw_only=True)
class WithErrors(OfPoints):
    """Points are rows in the coordinates of `space`."""

    chart: Array | None

    @cached_property
    def space(self) -> Space:
        """What the points mean."""
        return Space.estimated(self.problem, self.chart, self.is_bayesian)

    def cloud_of(self, basis: Basis, points: Array, rng: np.random.Generator) -> Cloud:
        """These points as β and Ω."""
        theta, rest = np.split(points, [len(self.mean)], axis=1)
        return self.space.errors.cloud(basis.draws(theta, rng), rest)


@dataclass(frozen=True, kw_only=True)
class JointLaplace(WithErrors, PointLaplace):
    """For an estimated Ω: a `Bent` Gaussian."""

    bends: Array

    def _bent(self, white: Array) -> Array:
        return Bent(self.centre, self.joint_root, self.bends).points(white)


@dataclass(frozen=True, kw_only=True)
class FactorChains(WithErrors, PointChains):
    """For errors with factors, or a diagonal Σ."""


@dataclass(frozen=True, kw_only=True)
class SimulatedMaximum(PointMaximum, WithErrors):
    """For those, and for any Ω with many alternatives and cases."""
