"""What every method is given besides the problem, and how it says that it stopped short."""

from dataclasses import dataclass

import numpy as np

from mnpbridge.backends import Backend


@dataclass(frozen=True)
class Run:
    """The arguments of `fit` that all methods share."""

    draws: int
    rng: np.random.Generator
    backend: Backend


def not_converged(name: str, iterations: int, change: float, tol: float) -> str:
    """The message of an iteration that stopped short, or "" if it did not."""
    if change < tol:
        return ""
    return (
        f"{name} did not converge in {iterations:,} iterations: the estimates were still moving "
        f"by {change:.1g} SD, against tol={tol:g}. Raise maxiter, or use method='mcmc'."
    )
