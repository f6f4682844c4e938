"""Coordinates for the covariance of the errors, each with its prior.

All describe M = F⁻¹ΩF⁻ᵀ, where F Fᵀ = I + 11ᵀ, on the scale tr M = J. Another base only turns M,
so a prior that no turn changes is free of the base. Independent errors are the origin.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from mnpbridge.core.types import Array
from mnpbridge.inference import error_cov_parameters
from mnpbridge.posteriors.parameter_cloud import Cloud, FactorCloud

#: The prior SDs of a class's own log SD about their mean, and of a loading in units of that mean.
LOG_SD_SCALE, LOADING_SCALE = 0.5, 1.0
# Without a prior, this much of I keeps each probability computable at a singular Ω.
_FLOOR = 4e-6


@dataclass(frozen=True)
class ErrorSpace(ABC):
    """For J differences. Its methods take rows of parameters, (N, count)."""

    classes: int

    @property
    @abstractmethod
    def count(self) -> int:
        """The number of free parameters."""

    @abstractmethod
    def matrices(self, points: Array) -> Array:
        """Ω, (N, J, J)."""

    @abstractmethod
    def log_prior(self, point: Array) -> tuple[float, Array]:
        """The normalised log density of one row, and its gradient."""

    def natural(self, points: Array) -> Array:
        """(N, K): what the likelihood takes."""
        return self.matrices(points).reshape(len(points), -1)

    def roots(self, points: Array) -> Array:
        """Lower triangular T, (N, J, J), with T Tᵀ = M."""
        return np.linalg.solve(self.frame, np.linalg.cholesky(self.matrices(points)))

    def cloud(self, beta: Array, points: Array) -> Cloud:
        """These coefficients with these errors."""
        return Cloud(beta, self.matrices(points))

    @cached_property
    def frame(self) -> Array:
        """F."""
        return error_cov_parameters.frame(self.classes)


@dataclass(frozen=True)
class Known(ErrorSpace):
    """Nothing is estimated."""

    error_cov: Array

    @property
    def count(self) -> int:
        return 0

    def matrices(self, points: Array) -> Array:
        return np.tile(self.error_cov, (len(points), 1, 1))

    def log_prior(self, point: Array) -> tuple[float, Array]:
        return 0.0, np.empty(0)

    def natural(self, points: Array) -> Array:
        return points


class Triangular(ErrorSpace):
    """Any Ω, by the parameters of `error_cov_parameters`, which have no bounds."""

    @property
    def count(self) -> int:
        return error_cov_parameters.count(self.classes)

    def matrices(self, points: Array) -> Array:
        return error_cov_parameters.matrices(points, self.classes)

    def roots(self, points: Array) -> Array:
        return error_cov_parameters.roots(points, self.classes)

    def log_prior(self, point: Array) -> tuple[float, Array]:
        return error_cov_parameters.log_prior(point, self.classes)


class Symmetric(ErrorSpace):
    """Any Ω, with M ∝ R² for a symmetric R of trace J, in orthonormal coordinates of R − I.

    Another base turns these coordinates, so a Gaussian in them is the same for every base.
    """

    @property
    def count(self) -> int:
        return error_cov_parameters.count(self.classes)

    def symmetric_roots(self, points: Array) -> Array:
        """R, (N, J, J)."""
        size, (rows, columns) = self.classes, self._below
        roots = (1 + points[:, : size - 1] @ self._contrasts)[:, :, None] * np.eye(size)
        roots[:, rows, columns] = roots[:, columns, rows] = points[:, size - 1 :] / math.sqrt(2)
        return roots

    def coordinates(self, symmetric: Array) -> Array:
        """Those of the part of trace zero in (..., J, J) matrices."""
        diagonal = np.einsum("...jj->...j", symmetric) @ self._contrasts.T
        rows, columns = self._below
        return np.concatenate([diagonal, math.sqrt(2) * symmetric[..., rows, columns]], axis=-1)

    def points_of(self, error_covs: Array) -> Array:
        """The inverse of `matrices`."""
        inverse = np.linalg.inv(self.frame)
        values, vectors = np.linalg.eigh(inverse @ error_covs @ inverse.T)
        sd = np.sqrt(np.maximum(values, 0.0))
        sd /= sd.mean(axis=1, keepdims=True)
        return self.coordinates(vectors * sd[:, None] @ vectors.swapaxes(1, 2))

    def matrices(self, points: Array) -> Array:
        roots = self.symmetric_roots(points)
        sizes = np.square(roots).sum(axis=(1, 2), keepdims=True) / self.classes
        full = self.frame @ roots
        return full @ full.swapaxes(1, 2) / sizes

    def log_prior(self, point: Array) -> tuple[float, Array]:
        """That of `error_cov_parameters`. R² has the Jacobian Π (r_i + r_j) over i ≤ j."""
        size, df = self.classes, error_cov_parameters.prior_df(self.classes)
        values, vectors = np.linalg.eigh(self.symmetric_roots(point[None])[0])
        if values[0] <= 0:
            return -np.inf, np.zeros(len(point))
        sums, trace, power = values + values[:, None], (values**-2).sum(), df + size + 0.5
        value = np.log(sums).sum() / 2 - power * np.log(values).sum()
        value += self._log_constant - size * df / 2 * math.log(trace)
        slopes = (1 / sums).sum(axis=1) - power / values + size * df / (trace * values**3)
        return float(value), self.coordinates(vectors * slopes @ vectors.T)

    def barrier(self, point: Array) -> tuple[float, Array]:
        """A term, and its gradient, that outweighs the prior's spike at an Ω of rank one."""
        values, vectors = np.linalg.eigh(self.symmetric_roots(point[None])[0])
        power = self.classes / 2 + 1
        return power * np.log(values).sum(), self.coordinates(vectors * power / values @ vectors.T)

    @cached_property
    def _log_constant(self) -> float:
        size, df = self.classes, error_cov_parameters.prior_df(self.classes)
        twos = size / 2 - 1 - size * (size - 1) / 4
        gammas = math.lgamma(size * df / 2) - special.multigammaln(df / 2, size)
        return gammas + math.log(size) / 2 + twos * math.log(2)

    @cached_property
    def _below(self) -> tuple[Array, ...]:
        return np.tril_indices(self.classes, -1)

    @cached_property
    def _contrasts(self) -> Array:
        return linalg.helmert(self.classes)


class FlatSymmetric(Symmetric):
    """For maximum likelihood. A singular Ω is an ordinary point, where an eigenvalue of R is 0."""

    def matrices(self, points: Array) -> Array:
        return (super().matrices(points) + _FLOOR * self.frame @ self.frame.T) / (1 + _FLOOR)

    def log_prior(self, point: Array) -> tuple[float, Array]:
        return 0.0, np.zeros(len(point))


@dataclass(frozen=True)
class Factored(ErrorSpace):
    """Σ = diag σ² + ΛΛᵀ, with k columns of loadings. The base is the last of the L classes.

    The parameters are J contrasts of log σ, then the entries of B by rows, where Λ is B in the
    `chart`: J orthonormal contrasts of the classes. Turning the factors changes nothing, so B is
    lower triangular. While the chart is None, all its entries are free.
    """

    factors: int
    chart: Array | None = None  # (L, J)

    @property
    def count(self) -> int:
        return self.classes + int(self.is_free.sum())

    @cached_property
    def is_free(self) -> Array:
        """(J, k): the entries of B that are parameters."""
        every = np.ones((self.classes, self.factors), bool)
        return every if self.chart is None else np.tril(every)

    @cached_property
    def contrasts(self) -> Array:
        """G, (J, L), with M = G Σ Gᵀ. Its rows are orthonormal, and each adds up to zero."""
        return np.linalg.solve(self.frame, self._differences)

    @cached_property
    def linear(self) -> Array:
        """(count, L, 1 + k): what each parameter adds to log σ and to Λ."""
        moves = np.zeros((self.count, self.classes + 1, 1 + self.factors))
        moves[: self.classes, :, 0] = LOG_SD_SCALE * self.contrasts
        rows, columns = np.nonzero(self.is_free)
        chart = self.contrasts if self.chart is None else self.chart.T
        moves[np.arange(self.classes, self.count), :, 1 + columns] = LOADING_SCALE * chart[rows]
        return moves

    @cached_property
    def powers(self) -> Array:
        """Each parameter's prior is N(0, 1) times this power of its size.

        Those are Bartlett's, so that ΛΛᵀ has the prior of independent normal loadings.
        """
        rows, columns = np.nonzero(self.is_free)
        own = (rows == columns) * (self.chart is not None) * (self.factors - 1.0 - columns)
        return np.append(np.zeros(self.classes), own)

    def parts(self, points: Array) -> Array:
        """(N, L, 1 + k): σ and Λ."""
        parts = np.tensordot(points, self.linear, 1)
        parts[:, :, 0] = self._sds(parts[:, :, 0])
        shares = np.append(self.classes / (self.classes + 1), np.ones(self.factors))
        return parts / np.sqrt(np.square(parts).sum(axis=1) @ shares / self.classes)[:, None, None]

    def natural(self, points: Array) -> Array:
        return self.parts(points).reshape(len(points), -1)

    def matrices(self, points: Array) -> Array:
        return factor_covariances(self.parts(points))

    def cloud(self, beta: Array, points: Array) -> Cloud:
        """With each factor signed by its own axis of the chart."""
        parts = self.parts(points)
        parts[:, :, 0] = np.abs(parts[:, :, 0])
        assert self.chart is not None
        along = (parts[:, :, 1:] * self.chart[:, : self.factors]).sum(axis=1, keepdims=True)
        parts[:, :, 1:] *= np.where(along < 0, -1.0, 1.0)
        return FactorCloud(beta, factor_covariances(parts), parts=parts)

    def log_prior(self, point: Array) -> tuple[float, Array]:
        powers, sizes = self.powers, np.where(self.powers > 0, point, 1.0)
        constants = special.gammaln((powers + 1) / 2) + (powers + 1) / 2 * math.log(2)
        value = powers @ np.log(np.abs(sizes) + 1e-300) - point @ point / 2 - constants.sum()
        return float(value), powers / sizes - point

    def chart_at(self, point: Array) -> Array:
        """The principal axes of the loadings there, each with its largest entry positive."""
        loadings = self.contrasts @ self.parts(point[None])[0, :, 1:]
        chart = self.contrasts.T @ np.linalg.svd(loadings)[0]
        return chart * np.sign(chart[np.abs(chart).argmax(axis=0), np.arange(self.classes)])

    def recharted(self, point: Array, given: "Factored") -> Array:
        """The same errors as a point of another space, with B's diagonal positive."""
        assert self.chart is not None
        loadings = self.chart.T @ np.tensordot(point, given.linear, 1)[:, 1:] / LOADING_SCALE
        lower = np.linalg.qr(loadings.T).R.T
        lower *= np.where(np.diag(lower) < 0, -1.0, 1.0)
        return np.append(point[: self.classes], lower[self.is_free])

    def _sds(self, contrasts: Array) -> Array:
        return np.exp(np.clip(contrasts, -30, 30))

    @property
    def _differences(self) -> Array:
        return np.hstack([np.eye(self.classes), -np.ones((self.classes, 1))])


class FlatFactored(Factored):
    """For maximum likelihood, in σ itself with either sign: an SD of zero is an ordinary point."""

    def log_prior(self, point: Array) -> tuple[float, Array]:
        return 0.0, np.zeros(len(point))

    def from_logs(self, point: Array) -> Array:
        """The same errors as a point of `Factored`."""
        sds = np.exp(LOG_SD_SCALE * point[: self.classes] @ self.contrasts)
        return np.append(self.contrasts @ sds / LOG_SD_SCALE, point[self.classes :]) / sds.mean()

    def _sds(self, contrasts: Array) -> Array:
        return np.copysign(np.sqrt((1 + contrasts) ** 2 + _FLOOR), 1 + contrasts)


def factor_covariances(parts: Array) -> Array:
    """Ω, (N, J, J), from (N, L, 1 + k) own SDs and loadings."""
    loadings, variances = parts[:, :-1, 1:] - parts[:, -1:, 1:], np.square(parts[:, :, 0])
    found = loadings @ loadings.swapaxes(1, 2)
    found += variances[:, -1, None, None]
    np.einsum("njj->nj", found)[...] += variances[:, :-1]
    return found
