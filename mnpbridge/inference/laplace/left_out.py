"""log p(y_i | the other cases), which is −log E[1/p(y_i | parameters)] over the posterior.

The draws are taken one at a time, so the memory is that of one pass. Where the posterior without a
case is another one altogether, they cannot tell; the value is then the evidence with the case less
that without it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.inference.laplace import guesses
from mnpbridge.inference.laplace.density_ratio import DensityRatio
from mnpbridge.inference.laplace.ladder import Ladder
from mnpbridge.numerics import chains
from mnpbridge.threads import parallel

# Of one value: a standard error, and a share of the draws that count, which make it doubtful.
_ROUGH, _FEW_DRAWS = 0.25, 0.02
# A tail index of the weights from which their average is too low without showing it. It is
# measured for so many cases: those whose weights vary most over the first draws.
_HEAVY, _WATCHED, _SCOUTS = 0.6, 1000, 12
# A margin's variance over that of its error. Without the case it is larger still, and from 1 on the
# weights have no variance. So many draws measure it.
_SHARP, _PROBES = 1.0, 48
# Refits are made while one pass is forecast to take no longer than this.
_MOST_REFITS, _REFIT_PASS_SECONDS = 3, 5e-3


class LeftOut(NamedTuple):
    """For one repeat of each case, or for all of each person's cases."""

    values: Array
    is_rough: Array
    draws: int
    error: float  # of the sum, from the draws
    refits: int


def weigh(ladder: Ladder, persons: Array | None, advance: Callable[[int], None]) -> LeftOut:
    """`persons` has the code of each case's person."""
    ratio, draws = ladder.ratio, ladder.draws
    points, weights = draws.reshape(-1, draws.shape[2]), ratio.problem.weights

    def inverses(point: Array) -> tuple[Array, float]:
        total = float(weights @ (found := ratio.log_probs(point)))
        return -(found if persons is None else np.bincount(persons, weights * found)), total

    totals = squares = watched = np.array([-np.inf])
    by_draw, columns = [], []
    for row, (found, total) in enumerate(ratio.imap(inverses, list(points))):
        totals, squares = np.logaddexp(totals, found), np.logaddexp(squares, 2 * found)
        by_draw.append(total)
        if row == _SCOUTS:
            watched = np.argsort(2 * totals - squares)[:_WATCHED]
        if row >= _SCOUTS:
            columns.append(found[watched])
        advance(1)
    sums = np.array(by_draw)
    effective = min(chains.effective_size(sums.reshape(len(draws), -1, 1))[0], len(points))
    shares = np.exp(2 * totals - squares) / len(points)
    variances = np.maximum(1 / shares - 1, 0.0) / effective
    # The log of an average is too low by half its variance, which adds up over the cases.
    values = np.log(len(points)) - totals - np.minimum(variances, _ROUGH**2) / 2
    edges = _sharpness(ratio, points[np.arange(_PROBES) * len(points) // _PROBES]) > _SHARP
    edges = edges & (weights == 1) if persons is None else np.bincount(persons, edges) > 0
    is_rough, refits = (variances > _ROUGH**2) | (shares < _FEW_DRAWS) | edges, 0
    is_rough[watched] |= _tail_index(np.array(columns)) > _HEAVY
    if is_rough.sum() <= _MOST_REFITS and ratio.seconds < _REFIT_PASS_SECONDS:
        for unit in np.flatnonzero(is_rough):
            left = (
                np.arange(len(weights)) == unit if persons is None else weights * (persons == unit)
            )
            if (weights > left).any():
                value, error = _by_refit(ladder, weights - left, advance)
                if error < 2 * _ROUGH:
                    values[unit], is_rough[unit], refits = value, error > _ROUGH, refits + 1
    error = float(sums.std() / np.sqrt(effective))
    return LeftOut(np.minimum(values, 0.0), is_rough, len(points), error, refits)


def _by_refit(
    ladder: Ladder, weights: Array, advance: Callable[[int], None]
) -> tuple[float, float]:
    """With its standard error, for the weights that remain."""
    kept, ratio = np.flatnonzero(weights), ladder.ratio
    problem = replace(ratio.problem.take(kept), weights=weights[kept])
    rest = Ladder(guesses.from_mode(problem, ratio.space.errors.count > 0, advance), advance)
    return ladder.log_evidence - rest.log_evidence, float(np.hypot(ladder.error, rest.error))


def _tail_index(log_weights: Array) -> Array:
    """Hill's estimate for each column. From 0.5 on, the weights have no variance."""
    count = int(min(len(log_weights) / 5, 3 * np.sqrt(len(log_weights))))
    largest = np.sort(log_weights, axis=0)[-count - 1 :]
    return largest[1:].mean(axis=0) - largest[0]


def _sharpness(ratio: DensityRatio, points: Array) -> Array:
    """Each case's largest variance of a margin that may be negative, over that of its error.

    A far value makes a wall in the posterior. It may be so thin that no draw shows it.
    """
    problem, size = ratio.problem.inequalities(), ratio.space.coefficients
    error_cov = ratio.space.errors.matrices(points[:, size:]).mean(axis=0)
    contrasts = problem.contrasts.matrices
    noise = np.einsum("mdj,mdj->md", contrasts @ error_cov, contrasts) + 1e-300

    def part(cases: slice) -> Array:
        some = problem.take(cases)
        margins = np.array([some.margins(theta) for theta in points[:, :size]])
        variances, own = margins.var(axis=0, ddof=1), noise[some.contrasts.pattern]
        is_near = margins.mean(axis=0) + some.offset < 3.5 * np.sqrt(variances + own)
        return (is_near * variances / own).max(axis=1)

    return np.concatenate(parallel.each(part, parallel.slices(len(problem), 2**14 / problem.dim)))
