"""The unified skew-normal distribution."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from mnpbridge import orthant
from mnpbridge.core import checks
from mnpbridge.core.errors import DataError
from mnpbridge.core.types import Array, Seed
from mnpbridge.numerics import covariances
from mnpbridge.threads import parallel


class SUN:
    """SUN_{q,h}(ξ, Ω, Δ, γ, Γ), in the parameters of Arellano-Valle and Azzalini (2006).

    With ω = diag(Ω)^½ and Ω̄ = ω⁻¹Ωω⁻¹, the density is

        φ_q(β − ξ; Ω) Φ_h(γ + ΔᵀΩ̄⁻¹ω⁻¹(β − ξ); Γ − ΔᵀΩ̄⁻¹Δ) / Φ_h(γ; Γ),

    and β = ξ + ω(V₀ + ΔΓ⁻¹V₁), where V₀ ~ N(0, Ω̄ − ΔΓ⁻¹Δᵀ) and V₁ ~ N(0, Γ) given V₁ > −γ.
    `xi` is (q,), `Omega` (q, q), `Delta` (q, h), `gamma` (h,) and `Gamma` (h, h).

    >>> skewed = SUN([0.0], [[1.0]], [[0.8]], [0.0], [[1.0]])
    >>> print(skewed.mean().round(4))
    [0.6383]
    """

    def __init__(
        self, xi: ArrayLike, Omega: ArrayLike, Delta: ArrayLike, gamma: ArrayLike, Gamma: ArrayLike
    ) -> None:
        self.xi = np.atleast_1d(checks.finite_array("xi", xi))
        self.gamma = np.atleast_1d(checks.finite_array("gamma", gamma))
        q, h = self.xi.size, self.gamma.size
        if self.xi.ndim != 1 or self.gamma.ndim != 1 or q * h == 0:
            raise DataError("xi and gamma must be vectors with at least one entry.")
        self.Omega = covariances.positive_definite("Omega", _matrix("Omega", Omega, q, q))
        self.Gamma = covariances.positive_definite("Gamma", _matrix("Gamma", Gamma, h, h))
        self.Delta = _matrix("Delta", Delta, q, h)
        # With Ω = root rootᵀ and β = ξ + root θ, the skewing factor is Φ_h(γ + slopes θ; noise).
        self._root = np.linalg.cholesky(self.Omega)
        self._cross = np.sqrt(np.diag(self.Omega))[:, None] * self.Delta
        self._slopes = linalg.solve_triangular(self._root, self._cross, lower=True).T
        noise = self.Gamma - self._slopes @ self._slopes.T
        self._noise = covariances.positive_definite("Gamma − Deltaᵀ Omega_bar⁻¹ Delta", noise)

    def __repr__(self) -> str:
        return f"SUN(q={len(self.xi)}, h={len(self.gamma)})"

    def rvs(self, size: int = 1, random_state: Seed = None, *, max_seconds: float = 120) -> Array:
        """Exact, independent draws, as (size, q)."""
        rng, size = checks.generator(random_state), checks.whole_number("size", size, least=0)
        checks.require_memory(3 * size * len(self.xi), f"{size:,} draws", "Ask for fewer.")
        with parallel.serial_blas():
            v1 = orthant.sample(self.gamma, self.Gamma, size, rng, max_seconds=max_seconds)
            # A joint draw of (θ, V₁), moved to the given V₁, needs no factor of V₀'s covariance.
            theta = rng.standard_normal((size, len(self.xi)))
            noise = rng.standard_normal(v1.shape) @ np.linalg.cholesky(self._noise).T
            gap = v1 - self.gamma - theta @ self._slopes.T - noise
            return self.xi + theta @ self._root.T + gap @ self._regression.T

    def logpdf(self, x: ArrayLike) -> Any:
        """The log density at points (..., q)."""
        points, q = np.atleast_1d(checks.finite_array("x", x)), len(self.xi)
        if q == 1 and points.shape[-1] != 1:
            points = points[..., None]
        if points.shape[-1] != q:
            raise DataError(f"x has shape {points.shape}; its last axis must have length {q}.")
        theta = linalg.solve_triangular(self._root, (points - self.xi).reshape(-1, q).T, lower=True)
        normal = -0.5 * ((theta**2).sum(axis=0) + q * np.log(2 * np.pi))
        margins = self.gamma + (self._slopes @ theta).T
        skewing = sum(
            orthant.log_prob(margins[:, block], self._noise[np.ix_(block, block)])
            for block in self._independent_blocks
        )
        density = normal - np.log(np.diag(self._root)).sum() + skewing - self._truncated.log_prob
        return density.reshape(points.shape[:-1])[()]

    def pdf(self, x: ArrayLike) -> Any:
        """The density at points (..., q)."""
        return np.exp(self.logpdf(x))

    def mean(self) -> Array:
        """ξ + ωΔΓ⁻¹ E[V₁]."""
        return self.xi + self._regression @ (self._truncated.mean - self.gamma)

    def cov(self) -> Array:
        """Ω − ωΔΓ⁻¹ (Γ − var V₁) Γ⁻¹Δᵀω."""
        lost = self._regression @ (self.Gamma - self._truncated.cov) @ self._regression.T
        return self.Omega - (lost + lost.T) / 2

    @cached_property
    def _truncated(self) -> orthant.Moments:
        return orthant.moments(self.gamma, self.Gamma)

    @cached_property
    def _regression(self) -> Array:
        """ωΔΓ⁻¹."""
        return linalg.cho_solve(linalg.cho_factor(self.Gamma), self._cross.T).T

    @cached_property
    def _independent_blocks(self) -> list[Array]:
        """In a posterior the skewing factor is a product over cases, which is far cheaper."""
        from scipy.sparse.csgraph import connected_components

        scale = np.sqrt(np.diag(self._noise))
        count, labels = connected_components(np.abs(self._noise) > 1e-8 * np.outer(scale, scale))
        return [np.flatnonzero(labels == label) for label in range(count)]


def _matrix(name: str, value: ArrayLike, rows: int, columns: int) -> Array:
    matrix = checks.finite_array(name, value)
    if matrix.ndim < 2 and 1 in (rows, columns) and matrix.size == rows * columns:
        return matrix.reshape(rows, columns)
    if matrix.shape != (rows, columns):
        raise DataError(
            f"{name} has shape {matrix.shape}; to match xi and gamma it must be {(rows, columns)}."
        )
    return matrix
