"""What every method is given besides the problem, and how it says what happened."""

from dataclasses import dataclass, replace

import numpy as np

from mnpbridge.backends import Backend
from mnpbridge.posteriors.base import Posterior


@dataclass(frozen=True)
class Run:
    """The arguments of `fit` that all methods share."""

    draws: int
    rng: np.random.Generator
    backend: Backend


def because(posterior: Posterior, reason: str, **seen: object) -> Posterior:
    """With the reason for which `fit()` chose its method."""
    diagnostics = {**posterior.diagnostics, **seen, "chosen_because": reason}
    return replace(posterior, diagnostics=diagnostics)


def not_converged(
    name: str, iterations: int, change: float, tol: float, has_stalled: bool = False
) -> str:
    """The message of an iteration that stopped short, or "" if it did not."""
    if change < tol:
        return ""
    remedy = "Raise maxiter"
    if has_stalled:
        remedy = "The search stalled: look for far values, try a simpler error_cov"
    return (
        f"{name} did not converge in {iterations:,} iterations: the estimates were still moving "
        f"by {change:.1g} SD, against tol={tol:g}. {remedy}, or use method='mcmc'."
    )
