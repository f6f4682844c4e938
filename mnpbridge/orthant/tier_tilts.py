"""Tilts for the paths of `tier_paths`, which keep their weights even.

As in Botev's (2017) tilting, each draw's proposal is shifted by the force of the constraints that
are still to come. The forces are those of expectation propagation, with a site for each alternative
and each one in the tier below. It converges for any covariance, and far in the tails.
"""

import math
from typing import NamedTuple

import numpy as np

from mnpbridge.compiler.jit import routine, variable
from mnpbridge.core.types import Array
from mnpbridge.numerics.vectors import add_multiple, copy, dot, fill
from mnpbridge.orthant.normal import truncated_moments
from mnpbridge.orthant.tier_paths import neighbours

# In SDs: the move of a margin's mean that ends the sweeps.
_TOLERANCE, _MOST_SWEEPS = 0.01, 30
_LOADINGS, _COV, _PRECISIONS, _LINEAR = range(4)
_MEAN, _COLUMN, _FORCE = range(3)


class Sites(NamedTuple):
    """Memory for one ranking, by alternative. Utilities are measured from the first one's."""

    squares: Array  # (4, d + 1, d + 1)
    vectors: Array  # (3, d + 1)
    cell: Array  # (5, 1)


def memory(dim: int) -> Sites:
    """For one thread."""
    return Sites(np.zeros((4, dim + 1, dim + 1)), np.zeros((3, dim + 1)), np.zeros((5, 1)))


@routine
def find(tiers: Array, size: int, factor: Array, margins: Array, work: Sites, out: Array) -> None:
    """For margins with this mean and Cholesky factor. The last has no tilt."""
    _start(tiers, size, factor, margins, work)
    for _ in range(_MOST_SWEEPS):
        change = 0.0
        for a in range(size + 1):
            for b in range(size + 1):
                if tiers[b] == tiers[a] + 1:
                    change = max(change, _update(a, b, size + 1, work))
        if change < _TOLERANCE:
            break
    mean, force, squares = work.vectors[_MEAN], work.vectors[_FORCE], work.squares
    fill(force, 0.0, size + 1)
    for last in range(size, 1, -1):
        for other in range(last):
            a, b = (other, last) if tiers[other] < tiers[last] else (last, other)
            pull = squares[_LINEAR, a, b] - squares[_PRECISIONS, a, b] * (mean[a] - mean[b])
            force[a], force[b] = force[a] + pull, force[b] - pull
        tilt = 0.0
        for a in range(size + 1):
            tilt += force[a] * squares[_LOADINGS, a, last - 2]
        out[last - 2] = tilt if math.isfinite(tilt) else 0.0


@routine
def _start(tiers: Array, size: int, factor: Array, margins: Array, work: Sites) -> None:
    loadings, cov, mean = work.squares[_LOADINGS], work.squares[_COV], work.vectors[_MEAN]
    mean[0] = 0.0
    fill(loadings[0], 0.0, size)
    for k in range(size):
        parent, _, sign = neighbours(tiers, k)
        mean[k + 1] = mean[parent] - sign * margins[k]
        copy(loadings[parent], loadings[k + 1], size)
        add_multiple(loadings[k + 1], -sign, factor[k], k + 1)
    for a in range(size + 1):
        fill(work.squares[_PRECISIONS, a], 0.0, size + 1)
        fill(work.squares[_LINEAR, a], 0.0, size + 1)
        for b in range(a + 1):
            cov[a, b] = cov[b, a] = dot(loadings[a], loadings[b], size)


@routine
def _update(a: int, b: int, count: int, work: Sites) -> float:
    """The site that says a beats b. Returns how far their gap has moved, in SDs."""
    cov, precisions, linear = work.squares[_COV], work.squares[_PRECISIONS], work.squares[_LINEAR]
    mean, column, cell = work.vectors[_MEAN], work.vectors[_COLUMN], work.cell
    copy(cov[a], column, count)
    add_multiple(column, -1.0, cov[b], count)
    variance, gap = column[a] - column[b], mean[a] - mean[b]
    precision = 1.0 / variance - precisions[a, b]
    if not (variance > 0.0 and precision > 0.0):
        return 0.0
    pull, root = gap / variance - linear[a, b], math.sqrt(precision)
    cell[0, 0] = pull / root
    truncated_moments(cell[0], variable(1), cell[1], cell[2], cell[3], cell[4])
    new_gap, new_variance = cell[3, 0] / root, cell[4, 0] / precision
    precisions[a, b], linear[a, b] = 1.0 / new_variance - precision, new_gap / new_variance - pull
    add_multiple(mean, (new_gap - gap) / variance, column, count)
    for j in range(count):
        add_multiple(cov[j], (new_variance - variance) / variance**2 * column[j], column, count)
    return abs(new_gap - gap) / math.sqrt(new_variance)
