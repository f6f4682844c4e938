"""Whether some direction of θ fits no case worse and some better, so that no maximum exists."""

from dataclasses import replace

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.problem.dual import Problem
from mnpbridge.threads import parallel

_SLACK = 1e-7
# Of the Hessian, in units of its diagonal. Below this, rounding may spoil the proof of overlap.
_LEAST_EIGENVALUE = 1e-6
# Samples take so many of a case's constraints, and so many cases of each class besides the others.
_MOST_ROWS, _CASES_A_CLASS = 8, 4


def separating_direction(problem: Problem) -> Array | None:
    """A θ with A θ ≥ 0 and A θ ≠ 0, if there is one (Albert and Anderson, 1984).

    The linear programme starts from a few rows, and takes in those that its solution violates.
    """
    if _overlaps(problem := problem.inequalities()):
        return None
    from scipy.optimize import linprog

    count = min(len(problem), 15 * problem.size // min(problem.dim, _MOST_ROWS) + 50)
    rows, gain = _sampled_rows(problem, count), _sum_of_rows(problem)
    scale = np.maximum(np.abs(rows).max(axis=0), np.abs(gain) / len(problem))
    scale[scale == 0] = 1.0
    for _ in range(100):
        found = linprog(
            -gain / scale / len(problem), -rows / scale, np.zeros(len(rows)), bounds=(-1, 1)
        )
        if found.x is None:
            return None
        direction = found.x / scale
        worst, places, best = _extreme_margins(problem, direction)
        if best < 1e3 * _SLACK:
            return None
        if worst.min() > -_SLACK * best:
            return direction
        violated = np.argpartition(worst, count - 1)[:count]
        violated = violated[worst[violated] < 0]
        rows = np.vstack([rows, _rows(problem, violated, places[violated])])
    return None


def _rows(problem: Problem, cases: Array, places: Array) -> Array:
    """One row of A for each of these cases."""
    some = problem.take(cases)
    return replace(some, contrasts=some.contrasts.only(places)).rows()[:, 0]


def _sampled_rows(problem: Problem, count: int) -> Array:
    """Rows of A from about `count` cases. A class that won in none of them would look separated."""
    rng, contrasts = np.random.default_rng(0), problem.contrasts
    winners = contrasts.by_case(contrasts.classes()[0])
    cases = rng.choice(len(problem), count, replace=False)
    for rare in np.flatnonzero(
        np.bincount(winners[cases], None, contrasts.others + 1) < _CASES_A_CLASS
    ):
        cases = np.union1d(cases, np.flatnonzero(winners == rare)[:_CASES_A_CLASS])
    sizes = contrasts.sizes[contrasts.pattern[cases]]
    keys = rng.random((len(cases), problem.dim)) + (np.arange(problem.dim) >= sizes[:, None])
    places = keys.argsort(axis=1)[:, :_MOST_ROWS]
    return np.vstack([_rows(problem, cases, each) for each in places.T])


def _sum_of_rows(problem: Problem) -> Array:
    def of(cases: slice) -> tuple[Array]:
        some = problem.take(cases)
        return (some.pull(np.ones((len(some), some.dim)) / some.weights[:, None]),)

    return parallel.totals(of, parallel.slices(len(problem), 2**20 / len(problem.mix) ** 2))[0]


def _extreme_margins(problem: Problem, direction: Array) -> tuple[Array, Array, float]:
    """Each case's lowest margin and its place, and the highest of all."""

    def of(cases: slice) -> tuple[Array, Array, float]:
        margins = problem.take(cases).margins(direction)
        return margins.min(axis=1), margins.argmin(axis=1), margins.max()

    found = parallel.each(of, parallel.slices(len(problem), 2**18 / len(problem.mix)))
    lowest, places, highest = zip(*found, strict=True)
    return np.concatenate(lowest), np.concatenate(places), max(highest)


def _overlaps(problem: Problem) -> bool:
    """Whether a sample of the cases proves that there is no such direction, as it mostly does.

    By Stiemke's lemma, the proof is a λ > 0 with Aᵀλ = 0, for A of full rank. Newton's step δ on
    Σ exp(−Aθ) gives λ = exp(−Aθ) (1 − Aδ), which is positive once the steps are short.
    """
    rows = _sampled_rows(problem, min(len(problem), 5 * problem.size + 200))
    weights = np.ones(len(rows))
    for _ in range(15):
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
