"""The log likelihood in θ and Ω together, in coordinates that stay regular as Ω turns singular.

With I + 11ᵀ = F Fᵀ, Ω is F (R² + εI) Fᵀ for a symmetric R. A point is θ followed by the coordinates
of R − I among the matrices of trace zero, which fixes the scale. A likelihood that rises all the
way to a singular Ω has an ordinary maximum where an eigenvalue of R is zero, and a search gets
there in a few steps. In logarithms that edge would be infinitely far away.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from mnpbridge.core.types import Array
from mnpbridge.inference import error_cov_parameters
from mnpbridge.orthant import batch
from mnpbridge.problem.dual import Problem

# ε, which keeps each orthant problem solvable.
_FLOOR = 4e-6
# Beyond this ratio of its eigenvalues, Ω has run to the edge of the positive definite matrices.
_SINGULAR = 1e-5


class Evaluation(NamedTuple):
    """The log likelihood at a point."""

    point: Array
    value: float
    gradient: Array
    by_margins: Array  # (n, d) each case's gradient g in its margins
    by_noise: Array  # (n, d, d) and in Λ_i, which is (G + ggᵀ)/2


class JointLikelihood:
    """Of a problem whose Ω is estimated."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.classes = problem, len(problem.mix)
        self._frame = error_cov_parameters.frame(self.classes)
        self._loadings = problem.contrasts.by_case(problem.contrasts.matrices @ self._frame)
        #: (n, d) the margins from fixed coefficients, which are on the scale of `normalised`.
        self.offset = np.where(
            problem.contrasts.by_case(problem.contrasts.padding), 0.0, problem.offset
        )

    @cached_property
    def _basis(self) -> Array:
        """Orthonormal symmetric matrices of trace zero, (count, J, J)."""
        unit = np.eye(self.classes)
        pairs = [np.outer(unit[j], unit[k]) for j in range(self.classes) for k in range(j)]
        diagonal = [np.diag(row) for row in linalg.helmert(self.classes)]
        matrices = diagonal + [(pair + pair.T) / np.sqrt(2) for pair in pairs]
        return np.reshape(matrices, (-1, *unit.shape))

    def root(self, point: Array) -> Array:
        """R."""
        return np.eye(self.classes) + np.tensordot(point[self.problem.size :], self._basis, 1)

    def least_root(self, point: Array) -> float:
        """The distance of R's eigenvalues from zero."""
        return float(np.abs(np.linalg.eigvalsh(self.root(point))).min())

    def is_singular(self, point: Array) -> bool:
        """Whether Ω is singular, or is kept from it only by ε."""
        spectrum = np.linalg.eigvalsh(self.normalised(point)[1])
        return bool(spectrum[0] < _SINGULAR * spectrum[-1] or self.least_root(point) ** 2 < _FLOOR)

    def is_folded(self, point: Array) -> bool:
        """Whether two eigenvalues of R may come to cancel, which would freeze a direction of Ω."""
        values = np.linalg.eigvalsh(self.root(point))
        return bool(4 * values[0] + values[1] < 0)

    def unfolded(self, point: Array, least: float | None = None) -> Array:
        """The same model with no negative eigenvalue of R; on request, with another least one."""
        values, vectors = np.linalg.eigh(self.root(point))
        values = np.abs(values)
        if least is not None:
            values[values.argmin()] = least
        root = (vectors * values) @ vectors.T
        moved = np.concatenate([point[: self.problem.size], np.tensordot(self._basis, root)])
        return moved / values.mean()

    def normalised(self, point: Array) -> tuple[Array, Array]:
        """θ and Ω on the scale where tr (I + 11ᵀ)⁻¹Ω = J."""
        square = self._square(point)
        size = np.trace(square) / self.classes
        error_cov = self._frame @ square @ self._frame.T
        return point[: self.problem.size] / np.sqrt(size), (error_cov + error_cov.T) / (2 * size)

    def _size(self, point: Array) -> float:
        """The unit of that scale."""
        return float(np.sqrt(np.trace(self._square(point)) / self.classes))

    def _through_offset(self, point: Array, by_size: Array) -> Array:
        """Gradients in that unit, as gradients in R²."""
        return np.multiply.outer(
            by_size / (2 * self._size(point) * self.classes), np.eye(self.classes)
        )

    def _square(self, point: Array) -> Array:
        root = self.root(point)
        return root @ root + _FLOOR * np.eye(self.classes)

    def evaluate(self, point: Array) -> Evaluation:
        """One pass over the cases."""
        problem, contrasts = self.problem, self.problem.contrasts
        noise = contrasts.noise(self._frame @ self._square(point) @ self._frame.T)
        margins = problem.margins(point[: problem.size]) + self._size(point) * self.offset
        cases = contrasts.orthants(margins, noise, problem.keys)
        log_prob, slope, hessian = batch.derivatives(cases)
        by_noise = (hessian + slope[:, :, None] * slope[:, None, :]) / 2
        weighted = problem.weights[:, None, None] * by_noise @ self._loadings
        by_square = np.tensordot(self._loadings, weighted, ([0, 1], [0, 1]))
        by_square += self._through_offset(
            point, problem.weights @ (slope * self.offset).sum(axis=1)
        )
        gradient = np.concatenate([problem.pull(slope), self._by_root(point, by_square)])
        return Evaluation(point, float(problem.weights @ log_prob), gradient, slope, by_noise)

    def outer_product(self, at: Evaluation) -> Array:
        """Σ w_i s_i s_iᵀ over the cases' scores: near the information, and free of a new pass."""

        def part(some: Problem, cases: slice) -> list[Array]:
            loadings = self._loadings[cases]
            by_square = loadings.swapaxes(1, 2) @ at.by_noise[cases] @ loadings
            pulls = (at.by_margins[cases] * self.offset[cases]).sum(axis=1)
            by_square += self._through_offset(at.point, pulls)
            by_theta = np.einsum("nd,ndq->nq", at.by_margins[cases], some.rows())
            scores = np.hstack([by_theta, self._by_root(at.point, by_square)])
            return [scores.T @ (some.weights[:, None] * scores)]

        return self.problem.add_up(part)[0]

    def _by_root(self, point: Array, by_square: Array) -> Array:
        """Gradients in R², (..., J, J), as gradients in R's coordinates."""
        return 2 * np.tensordot(by_square @ self.root(point), self._basis, ([-2, -1], [1, 2]))
