"""The normal approximation at a maximum of the likelihood, kept among the covariance matrices.

A normal on the entries of Ω has the reported standard errors, but reaches beyond the positive
definite matrices. A normal on logarithms does not, but near a singular Ω its spread is many times
the reported one. So the draws are normal, and only eigenvalues that fall too low are raised.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.inference import error_cov_parameters
from mnpbridge.posteriors.gaussian import Gaussian
from mnpbridge.posteriors.parameter_cloud import Cloud, Scale
from mnpbridge.problem.basis import Basis

# Eigenvalues are left alone down to this share of the estimate's smallest.
_KNEE = 0.5
# Of the largest eigenvalue, so that the smallest survives rounding.
_LEAST = 1e-10


@dataclass(frozen=True, kw_only=True)
class MaximumLikelihood(Gaussian):
    """Functions of it get their errors by the delta method."""

    is_bayesian = predicts_as_gaussian = False

    @property
    def free_parameters(self) -> int:
        """Their number."""
        return self._root.shape[1]

    def summary_cloud(self, basis: Basis) -> Cloud:
        """Short steps."""
        return self._steps(basis, 1e-5)

    def cloud(self, basis: Basis) -> Cloud:
        """Quasi-Monte Carlo probabilities need wider steps."""
        return self._steps(basis, 1e-4 if self._is_cheap else 0.2)

    def fine_cloud(self, basis: Basis) -> None:
        """The delta method has no tails."""

    def _steps(self, basis: Basis, step: float) -> Cloud:
        theta = self.mean + self._shifts(step)[:, : len(self.mean)]
        return Cloud(basis.draws(theta, self._rng(0)), self.problem.error_cov, step)

    def _shifts(self, step: float) -> Array:
        axes = step * np.eye(self.free_parameters)
        return np.vstack([0 * axes[0], axes, -axes]) @ self._root.T


@dataclass(frozen=True, kw_only=True)
class JointMaximumLikelihood(MaximumLikelihood):
    """With Ω: (θ, vec Ω) is about its estimate + joint_root · N(0, I)."""

    error_covs: Array  # (1, J, J)
    joint_root: Array

    def sample(self, basis: Basis, size: int, rng: np.random.Generator, scale: Scale) -> Cloud:
        """Drawn on the scale itself: dividing by each draw's variance would give β heavy tails."""
        steps = self.summary_cloud(basis).rescaled(scale)
        white = rng.standard_normal((size, self.free_parameters))
        beta, error_covs = (
            values[0] + np.tensordot(white, steps.deviations(values), 1)
            for values in (steps.beta, steps.error_covs)
        )
        return Cloud(beta, regular(error_covs, steps.error_covs[0], scale))

    @cached_property
    def _root(self) -> Array:
        return self.joint_root

    def _steps(self, basis: Basis, step: float) -> Cloud:
        """No step changes any variance by over a quarter."""
        size, estimate = len(self.mean), self.error_covs[0]
        moves = self.joint_root[size:].T.reshape(-1, *estimate.shape)
        inverse = np.linalg.inv(np.linalg.cholesky(estimate))
        largest = float(np.abs(np.linalg.eigvalsh(inverse @ moves @ inverse.T)).max())
        step = min(step, 0.25 / max(largest, 1e-9))
        error_covs = estimate + self._shifts(step)[:, size:].reshape(-1, *estimate.shape)
        return replace(super()._steps(basis, step), error_covs=error_covs)


def regular(error_covs: Array, estimate: Array, scale: Scale) -> Array:
    """Positive definite matrices close to these (N, J, J), normalised to that scale."""
    frame = error_cov_parameters.frame(len(estimate))
    inverse = np.linalg.inv(frame)  # In this frame the choice of the base makes no difference.
    knee = _KNEE * np.linalg.eigvalsh(inverse @ estimate @ inverse.T)[0]
    values, vectors = np.linalg.eigh(inverse @ error_covs @ inverse.T)
    # A hyperbola that leaves the diagonal smoothly at the knee, and never reaches zero.
    values = np.maximum(values, knee**2 / (2 * knee - np.minimum(values, knee)))
    values = np.maximum(values, _LEAST * values[:, -1:])
    roots = frame @ vectors * np.sqrt(values)[:, None, :]
    raised = roots @ roots.swapaxes(1, 2)
    size = values.mean(axis=1) if scale is None else raised[:, scale[0], scale[0]] / scale[1]
    return raised / size[:, None, None]
