"""What a method is given besides the problem, and what it returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mnpbridge.backends import Backend
from mnpbridge.core.types import Array


@dataclass(frozen=True)
class Run:
    """The arguments of `fit` that all methods share."""

    draws: int
    rng: np.random.Generator
    backend: Backend


@dataclass(frozen=True)
class Posterior:
    """A method's answer, in terms of θ. Without `draws` or `locations` it is Gaussian."""

    method: str
    mean: Array  # (q,)
    cov: Array  # (q, q)
    converged: bool = True
    diagnostics: dict[str, Any] = field(default_factory=dict)
    #: Reasons to doubt the numbers. Each becomes an AccuracyWarning and a note in the summary.
    doubts: tuple[str, ...] = ()
    #: Why it did not converge, for a ConvergenceWarning.
    failure: str = ""

    draws: Array | None = None  # (N, q), one chain after another
    chains: int = 0  # 0 for independent draws
    #: PFM-B: the locations μ_i* of the truncated normals q*(z_i), (n, d).
    locations: Array | None = None
    #: PFM-B: the linear-response covariance, whichever `cov` is.
    response_cov: Array | None = None

    #: An estimated Ω: one (J, J) matrix for each draw, or the maximum-likelihood one alone.
    error_covs: Array | None = None
    #: Maximum likelihood: (θ, vec Ω) is about its estimate + joint_root · N(0, I).
    joint_root: Array | None = None

    log_evidence: float | None = None
    evidence_method: str = ""
    #: log p(y_i | the other cases), (n,).
    log_loo: Array | None = None

    @classmethod
    def from_draws(cls, method: str, draws: Array, **members: Any) -> "Posterior":
        """The posterior that these draws describe."""
        mean = draws.mean(axis=0)
        centred = draws - mean
        return cls(method, mean, centred.T @ centred / (len(draws) - 1), draws=draws, **members)


def not_converged(name: str, iterations: int, change: float, tol: float) -> str:
    """The message of an iteration that stopped short, or "" if it did not."""
    if change < tol:
        return ""
    return (
        f"{name} did not converge in {iterations:,} iterations: the estimates were still moving "
        f"by {change:.1g} SD, against tol={tol:g}. Raise maxiter, or use method='mcmc'."
    )
