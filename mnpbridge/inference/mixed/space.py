"""Coordinates for all that is estimated: θ, then the parameters of Ω, then those of W.

The likelihood itself takes the natural ones, θ and the roots L of W and T of Ω, as one vector.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mnpbridge.compiler.jit import kernel
from mnpbridge.core.types import Array
from mnpbridge.inference import taste_parameters
from mnpbridge.inference.error_spaces import ErrorSpace, Factored, Known, Triangular
from mnpbridge.problem.panel import Panel

_NUDGE = 1e-5


@dataclass(frozen=True)
class Space:
    """For a posterior, with W as in `taste_parameters`."""

    coefficients: int
    frame: Array  # F, with Ω = F T Tᵀ Fᵀ
    error_space: ErrorSpace
    groups: Array
    scales: Array
    mixing: Array

    longest_step = 0.8

    @classmethod
    def of(cls, panel: Panel) -> Self:
        """For this model."""
        problem, classes = panel.problem, len(panel.problem.mix)
        errors: ErrorSpace = Known(classes, problem.error_cov)
        if panel.estimates_cov:
            errors = Triangular(classes) if problem.factors is None else Factored(classes, 0)
        frame = np.linalg.cholesky(problem.error_cov)
        return cls(problem.size, frame, errors, panel.groups, panel.scales, panel.mixing)

    @cached_property
    def is_free(self) -> Array:
        """(r, r): the entries of L that are estimated."""
        return taste_parameters.is_free(self.groups)

    @property
    def size(self) -> int:
        """k, the number of coordinates."""
        return self.errors.stop + int(self.is_free.sum())

    @property
    def error_count(self) -> int:
        """The number of parameters of Ω."""
        return self.error_space.count

    @property
    def errors(self) -> slice:
        """The parameters of Ω."""
        return slice(self.coefficients, self.coefficients + self.error_count)

    @property
    def spreads(self) -> slice:
        """The first r parameters of W, one for each taste."""
        return slice(self.errors.stop, self.errors.stop + len(self.groups))

    def roots(self, points: Array) -> tuple[Array, Array]:
        """L (N, r, r) and T (N, J, J), for N points."""
        classes = len(self.frame)
        error_roots = np.tile(np.eye(classes), (len(points), 1, 1))
        if self.error_count:
            error_roots = self.error_space.roots(points[:, self.errors])
        return self._taste_roots(points[:, self.errors.stop :]), error_roots

    def covariances(self, points: Array) -> Array:
        """(N, J + r, J + r): Ω ⊕ W, with W in the user's units."""
        (tastes, errors), classes = self.roots(points), len(self.frame)
        roots = np.zeros((len(points), *[classes + len(self.groups)] * 2))
        roots[:, :classes, :classes] = self.frame @ errors
        roots[:, classes:, classes:] = self.mixing @ tastes
        return roots @ roots.swapaxes(1, 2)

    def natural(self, points: Array) -> Array:
        """(N, q + r² + J²)"""
        roots = (each.reshape(len(points), -1) for each in self.roots(points))
        return np.hstack([points[:, : self.coefficients], *roots])

    def split(self, natural: Array) -> tuple[Array, Array, Array]:
        """Views of θ, L and T in the first axis of `natural`."""
        tastes, classes, rest = len(self.groups), len(self.frame), natural.shape[1:]
        theta, root, error_root = np.split(natural, self.coefficients + np.array([0, tastes**2]))
        return (
            theta,
            root.reshape(tastes, tastes, *rest),
            error_root.reshape(classes, classes, *rest),
        )

    def tangent(self, point: Array) -> tuple[Array, Array]:
        """The natural coordinates (K,) of a point, and their derivatives (k, K)."""
        nudges = _NUDGE * np.eye(len(point))
        values = self.natural(np.vstack([point, point + nudges, point - nudges]))
        up, down = np.split(values[1:], 2)
        return values[0], (up - down) / (2 * _NUDGE)

    def log_prior(self, point: Array) -> tuple[float, Array]:
        """The normalised log density, and its gradient."""
        gradient, theta, first = np.zeros(len(point)), point[: self.coefficients], self.errors.stop
        gradient[: len(theta)] = -theta
        value = self._log_constant - theta @ theta / 2
        powers = taste_parameters.prior_powers(self.groups)
        value += _log_prior(point[first:], self.groups, self.scales, powers, gradient[first:])
        if self.error_count:
            own, gradient[self.errors] = self.error_space.log_prior(point[self.errors])
            value += own
        return float(value), gradient

    @cached_property
    def _log_constant(self) -> float:
        of_theta = -self.coefficients * math.log(2 * math.pi) / 2
        return of_theta + taste_parameters.log_prior_constant(self.groups, self.scales)

    def _taste_roots(self, parameters: Array) -> Array:
        roots = np.zeros((len(parameters), *self.is_free.shape))
        _unpack(np.ascontiguousarray(parameters), self.groups, roots)
        return roots


class RootSpace(Space):
    """For a Gaussian approximation, with the square roots of the SDs in place of their logs.

    The posterior of a log has a long tail towards zero, and that of an SD itself one away from it.
    """

    def from_logs(self, point: Array, axes: Array) -> tuple[Array, Array]:
        """A point of `Space` and rows of small steps from it, in these coordinates."""
        point, axes = point.copy(), axes.copy()
        point[self.spreads] = np.exp(point[self.spreads] / 2)
        axes[:, self.spreads] *= point[self.spreads] / 2
        return point, axes

    def log_prior(self, point: Array) -> tuple[float, Array]:
        """With the Jacobian."""
        roots, logs = point[self.spreads], point.copy()
        logs[self.spreads] = np.log(roots**2 + 1e-300)
        value, gradient = super().log_prior(logs)
        gradient[self.spreads] = (2 * gradient[self.spreads] - 1) / roots
        return value + float((math.log(2) - logs[self.spreads] / 2).sum()), gradient

    def _taste_roots(self, parameters: Array) -> Array:
        logs = np.log(parameters[:, : len(self.groups)] ** 2 + 1e-300)
        return super()._taste_roots(np.hstack([logs, parameters[:, len(self.groups) :]]))


class FlatSpace(Space):
    """For maximum likelihood: no prior, and L itself, its diagonal first, with any signs.

    An SD of zero or a correlation of one is then an ordinary maximum, not infinitely far away.
    """

    def log_prior(self, point: Array) -> tuple[float, Array]:
        """None."""
        return 0.0, np.zeros(len(point))

    def with_tastes(self, root: Array) -> Array:
        """The parameters of W for this L."""
        return np.concatenate([np.diag(root), root[np.tril(self.is_free, -1)]])

    def _taste_roots(self, parameters: Array) -> Array:
        size = len(self.groups)
        roots = parameters[:, :size, None] * np.eye(size)
        roots[:, np.tril(self.is_free, -1)] = parameters[:, size:]
        return roots


@kernel
def _unpack(parameters: Array, groups: Array, roots: Array) -> None:
    for i in range(len(roots)):
        taste_parameters.unpack(parameters[i], groups, roots[i])


@kernel
def _log_prior(point: Array, groups: Array, scales: Array, powers: Array, gradient: Array) -> float:
    return taste_parameters.add_log_prior(point, groups, scales, powers, gradient)
