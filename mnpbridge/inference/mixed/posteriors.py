"""Posteriors of θ, Ω and W together. Their clouds carry Ω ⊕ W in place of Ω."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.inference.mixed.space import FlatSpace, RootSpace, Space
from mnpbridge.inference.point_posteriors import OfPoints, PointChains, PointLaplace, PointMaximum
from mnpbridge.posteriors.parameter_cloud import Cloud
from mnpbridge.problem.basis import Basis
from mnpbridge.problem.panel import Panel


@dataclass(frozen=True, kw_only=True)
class Mixed(OfPoints):
    """Points are rows in the coordinates of `space`."""

    panel: Panel

    @cached_property
    def space(self) -> Space:
        """What the points mean."""
        return Space.of(self.panel)

    def cloud_of(self, basis: Basis, points: Array, rng: np.random.Generator) -> Cloud:
        """These points as β and Ω ⊕ W."""
        return Cloud(basis.draws(points[:, : len(self.mean)], rng), self.space.covariances(points))


@dataclass(frozen=True, kw_only=True)
class MixedChains(Mixed, PointChains):
    """The chains' draws of the tastes are too many to keep, so their moments are kept instead."""

    taste_moments: Array  # (2, P, r) as `tastes.moments` gives them


@dataclass(frozen=True, kw_only=True)
class MixedLaplace(Mixed, PointLaplace):
    """Each coordinate is bent to its own skewness."""

    skewness: Array  # (k,)

    @cached_property
    def space(self) -> Space:
        """Where the posterior is nearest to a Gaussian."""
        return RootSpace.of(self.panel)

    def _bent(self, white: Array) -> Array:
        sd = np.linalg.norm(self.joint_root, axis=1)
        x, bend = white @ self.joint_root.T / sd, self.skewness / 6
        return self.centre + sd * (x + bend * (x**2 - 1)) / np.sqrt(1 + 2 * bend**2)


@dataclass(frozen=True, kw_only=True)
class MixedMaximumLikelihood(PointMaximum, Mixed):
    """With the tastes integrated out."""

    @cached_property
    def space(self) -> Space:
        """That of the search."""
        return FlatSpace.of(self.panel)
