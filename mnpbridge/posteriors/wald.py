"""The normal approximation at a maximum of the likelihood, kept among the covariance matrices.

A normal on the entries of Ω has the reported standard errors, but reaches beyond the positive
definite matrices. A normal on logarithms does not, but near a singular Ω its spread is many times
the reported one. So the draws are normal, and only eigenvalues that fall too low are raised.
"""

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.inference import error_cov_parameters
from mnpbridge.posteriors.parameter_cloud import Cloud

# Eigenvalues are left alone down to this share of the estimate's smallest.
_KNEE = 0.5
# Of the largest eigenvalue, so that the smallest survives rounding.
_LEAST = 1e-10


def draws(
    steps: Cloud, scale: tuple[int, float] | None, size: int, rng: np.random.Generator
) -> Cloud:
    """β and Ω with the spread of the delta method's `steps`, which are on this scale.

    Drawing on one scale and dividing by each draw's variance would give β heavy tails on another.
    """
    white = rng.standard_normal((size, len(steps) // 2))
    beta, error_covs = (
        values[0] + np.tensordot(white, steps.deviations(values), 1)
        for values in (steps.beta, steps.error_covs)
    )
    return Cloud(beta, regular(error_covs, steps.error_covs[0], scale))


def regular(error_covs: Array, estimate: Array, scale: tuple[int, float] | None = None) -> Array:
    """Positive definite matrices close to these (N, J, J), normalised as `Estimates.scale` says."""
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


def longest_step(estimate: Array, joint_root: Array) -> float:
    """The step along any axis, in standard errors, that changes no variance by over a quarter."""
    moves = joint_root[-estimate.size :].T.reshape(-1, *estimate.shape)
    inverse = np.linalg.inv(np.linalg.cholesky(estimate))
    return 0.25 / max(float(np.abs(np.linalg.eigvalsh(inverse @ moves @ inverse.T)).max()), 1e-9)
