"""Coordinates for a model without random coefficients: θ, then the parameters of the errors."""

import math
from dataclasses import dataclass

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.inference import error_spaces
from mnpbridge.inference.error_spaces import ErrorSpace
from mnpbridge.problem.dual import Problem

_NUDGE = 1e-5


@dataclass(frozen=True)
class Space:
    """Without `has_prior`, for maximum likelihood."""

    coefficients: int
    errors: ErrorSpace
    has_prior: bool = True
    #: For a search on few cases: see `Symmetric.barrier`.
    has_barrier: bool = False

    longest_step = 0.4

    @classmethod
    def known(cls, problem: Problem, has_prior: bool = True) -> "Space":
        """For the problem's own Ω."""
        return cls(problem.size, error_spaces.Known(len(problem.mix), problem.error_cov), has_prior)

    @classmethod
    def estimated(cls, problem: Problem, chart: Array | None, has_prior: bool = True) -> "Space":
        """For the problem's structure. Only factors have a chart."""
        classes = len(problem.mix)
        if problem.factors is None:
            full = error_spaces.Symmetric if has_prior else error_spaces.FlatSymmetric
            return cls(problem.size, full(classes), has_prior)
        kind = error_spaces.Factored if has_prior else error_spaces.FlatFactored
        return cls(problem.size, kind(classes, problem.factors, chart), has_prior)

    @property
    def size(self) -> int:
        """k, the number of coordinates."""
        return self.coefficients + self.errors.count

    @property
    def chart(self) -> Array | None:
        """That of any factors."""
        return self.errors.chart if isinstance(self.errors, error_spaces.Factored) else None

    def natural(self, points: Array) -> Array:
        """(N, K): θ, then nothing, or Ω, or the errors' own SDs and loadings."""
        size = self.coefficients
        return np.hstack([points[:, :size], self.errors.natural(points[:, size:])])

    def tangent(self, point: Array) -> tuple[Array, Array]:
        """The natural coordinates (K,) of a point, and their derivatives (k, K)."""
        size, nudges = self.coefficients, _NUDGE * np.eye(self.errors.count)
        own = point[size:]
        values = self.errors.natural(np.vstack([own, own + nudges, own - nudges]))
        jacobian, (up, down) = np.eye(self.size, size + values.shape[1]), np.split(values[1:], 2)
        jacobian[size:, size:] = (up - down) / (2 * _NUDGE)
        return np.append(point[:size], values[0]), jacobian

    def log_prior(self, point: Array) -> tuple[float, Array]:
        """The normalised log density, and its gradient."""
        if not self.has_prior:
            return 0.0, np.zeros(len(point))
        theta = point[: self.coefficients]
        value, gradient = self.errors.log_prior(point[len(theta) :])
        if self.has_barrier and isinstance(self.errors, error_spaces.Symmetric) and value > -np.inf:
            height, slope = self.errors.barrier(point[len(theta) :])
            value, gradient = value + height, gradient + slope
        value -= (theta @ theta + len(theta) * math.log(2 * math.pi)) / 2
        return float(value), np.append(-theta, gradient)
