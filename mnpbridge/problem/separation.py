"""Whether some direction of θ fits no case worse and some better, so that no maximum exists."""

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.problem.dual import Problem

_SLACK = 1e-7
# Of the Hessian, in units of its diagonal. Below this, rounding may spoil the proof of overlap.
_LEAST_EIGENVALUE = 1e-6


def separating_direction(problem: Problem) -> Array | None:
    """A θ with A θ ≥ 0 and A θ ≠ 0, if there is one (Albert and Anderson, 1984).

    The linear programme starts from a few cases, and takes in those that its solution violates.
    """
    if _overlaps(problem):
        return None
    from scipy.optimize import linprog

    count = min(len(problem), 15 * problem.size // problem.dim + 50)
    cases = np.random.default_rng(0).choice(len(problem), count, replace=False)
    rows = problem.take(cases).rows().reshape(-1, problem.size)
    gain = problem.pull(np.ones((len(problem), problem.dim)) / problem.weights[:, None])
    scale = np.maximum(np.abs(rows).max(axis=0), np.abs(gain) / len(problem))
    scale[scale == 0] = 1.0
    for _ in range(100):
        found = linprog(
            -gain / scale / len(problem), -rows / scale, np.zeros(len(rows)), bounds=(-1, 1)
        )
        if found.x is None:
            return None
        direction = found.x / scale
        margins = problem.margins(direction)
        if margins.max() < 1e3 * _SLACK:
            return None
        worst = margins.min(axis=1)
        if worst.min() > -_SLACK * margins.max():
            return direction
        violated = np.argpartition(worst, count - 1)[:count]
        violated = violated[worst[violated] < 0]
        rows = np.vstack([rows, problem.take(violated).rows().reshape(-1, problem.size)])
    return None


def _overlaps(problem: Problem) -> bool:
    """Whether a sample of the cases proves that there is no such direction, as it mostly does.

    By Stiemke's lemma, the proof is a λ > 0 with Aᵀλ = 0, for A of full rank. Newton's step δ on
    Σ exp(−Aθ) gives λ = exp(−Aθ) (1 − Aδ), which is positive once the steps are short.
    """
    count = min(len(problem), 5 * problem.size + 200)
    cases = np.random.default_rng(0).choice(len(problem), count, replace=False)
    rows = problem.take(cases).rows().reshape(-1, problem.size)
    weights = np.ones(len(rows))
    for _ in range(10):
        weighted = rows * np.sqrt(weights)[:, None]
        hessian = weighted.T @ weighted
        scale = np.sqrt(np.diag(hessian)) + 1e-150
        values, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
        if not values[0] > _LEAST_EIGENVALUE:
            return False
        moves = rows @ (vectors @ (weights @ rows / scale @ vectors / values) / scale)
        if moves.max() < 0.5:
            return True
        weights *= np.exp(-moves / max(-moves.min(), 1.0))
    return False
