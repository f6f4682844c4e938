"""Minimax exponential tilting (Botev, 2017): the proposal behind exact draws and integration.

After reordering, z_k = scale_k (bound_k + Σ_{j≤k} B_kj x_j), with B unit lower triangular and x
standard normal. The proposal draws x_k from N(μ_k, 1) given z_k > 0, so x_k − μ_k > −t_k, with t_k
linear in the earlier coordinates. For any point t*, the shift μ_j = Σ_{k>j} B_kj λ(t*_k) makes the
log weight equal to ψ − Σ_k D_k, where

    D_k = log Φ(t*_k) + λ(t*_k) (t_k − t*_k) − log Φ(t_k) ≥ 0.

Draws are therefore exact for every t*. The saddle point is the t* that wastes the fewest.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from mnpbridge.compiler.jit import kernel, routine
from mnpbridge.core.types import Array
from mnpbridge.numerics.vectors import (
    add_multiple,
    add_rows,
    cholesky,
    cholesky_solve,
    copy,
    dot,
    fill,
)
from mnpbridge.orthant.normal import (
    DENSITY_AT_ZERO,
    far_excess,
    log_cdf_and_hazard,
    scaled_tail,
    truncated_moments,
)

#: A log weight of this size has lost all but five digits after the point.
LOWEST_LOG_PROB = -1e10

# Rows of Tilt.vectors. Draws are kept as y = x − μ − λ(t*), in which
# t_k = BASE_k + Σ_{j<k} B_kj y_j. OFFSET is BASE − t*, and SLACK is t* + λ(t*).
SCALE, BOUND, SADDLE, LOG_CDF, HAZARD, SHIFT, BASE, SLACK, OFFSET = range(9)
_VARIANCE, _POINT, _GAP, _STEP, _START, _START_SLACK, _ROOT, _ROWS = range(9, 17)

# The search for the saddle point ends when the log acceptance rate can gain no more than this.
_WASTE = 5e-7
_MOST_STEPS, _MOST_SWEEPS = 500, 4
# The share of its distance from zero by which a slack may fall in a step.
_TO_BOUND = 0.9
# Below these t*, log Φ and λ²/2 cancel in the objective, and t* hides the digits of a draw.
_CANCELS, _FAR = -10.0, -1e3


class Tilt(NamedTuple):
    """A proposal, and the scratch memory in which it is found."""

    order: Array  # (d,) the original coordinate at each step
    factor: Array  # (d, d) B
    vectors: Array  # (16, d)
    gram: Array  # (d, d) B Bᵀ
    system: Array  # (d, d)


def allocate(dim: int) -> Tilt:
    """Room for a proposal in up to `dim` dimensions."""
    factor, gram, system = (np.zeros((dim, dim)) for _ in range(3))
    return Tilt(np.zeros(dim, np.int64), factor, np.zeros((_ROWS, dim)), gram, system)


def find(mean: Array, cov: Array) -> tuple[Tilt, float]:
    """The proposal for one problem, and ψ."""
    proposal = allocate(len(mean))
    return proposal, prepare(np.array(mean), np.array(cov, order="C"), len(mean), 0, proposal)


def find_best(mean: Array, cov: Array) -> tuple[Tilt, float]:
    """As `find`, but moving one coordinate at a time to wherever that lowers ψ.

    The usual order looks one step ahead, and can leave a thin slab between two bounds to chance.
    """
    (best, lowest), dim, trial = find(mean, cov), len(mean), allocate(len(mean))
    for _ in range(_MOST_SWEEPS):
        before = lowest
        for source, target in itertools.permutations(range(dim), 2):
            order = np.insert(np.delete(best.order, source), target, best.order[source])
            ordered = np.ascontiguousarray(cov[np.ix_(order, order)])
            if (log_bound := prepare(mean[order], ordered, dim, dim, trial)) < lowest - 0.01:
                trial.order[:] = order
                best, trial, lowest = trial, best, log_bound
        if not lowest < before - 0.1:
            break
    return best, lowest


@kernel
def prepare(mean: Array, cov: Array, dim: int, fixed: int, tilt: Tilt) -> float:
    """Find the proposal, leaving the first `fixed` coordinates in place.

    Returns ψ, an upper bound of the log probability, or NaN if `cov` is singular.
    """
    if not _reorder(mean, cov, dim, fixed, tilt):
        return np.nan
    value, waste = _find_saddle(tilt, dim)
    v = tilt.vectors
    fill(v[SHIFT], 0.0, dim)
    for k in range(dim):
        add_multiple(v[SHIFT], v[HAZARD, k], tilt.factor[k], k)
        v[OFFSET, k] = dot(tilt.factor[k], v[_GAP], k + 1)
        v[BASE, k] = v[SADDLE, k] + v[OFFSET, k]
    return value + waste


@routine
def next_bounds(tilt: Tilt, k: int, centred: Array, count: int, bounds: Array) -> None:
    """t_k of `count` proposals, whose earlier coordinates are the rows of `centred`."""
    fill(bounds, tilt.vectors[BASE, k], count)
    add_rows(bounds, tilt.factor[k], centred, k, count)


@routine
def add_loss(tilt: Tilt, k: int, bounds: Array, log_cdf: Array, count: int, loss: Array) -> None:
    """loss += D_k."""
    v = tilt.vectors
    saddle, height, slope = v[SADDLE, k], v[LOG_CDF, k], v[HAZARD, k]
    for i in range(count):
        loss[i] += height - log_cdf[i] + slope * (bounds[i] - saddle)


@routine
def next_offsets(tilt: Tilt, k: int, centred: Array, count: int, offsets: Array) -> None:
    """As `next_bounds`, less t*_k."""
    fill(offsets, tilt.vectors[OFFSET, k], count)
    add_rows(offsets, tilt.factor[k], centred, k, count)


@routine
def is_far(tilt: Tilt, k: int) -> bool:
    """Whether coordinate k needs `far_step`. Large entries of B can put t* at −1e8 and beyond."""
    return tilt.vectors[SADDLE, k] < _FAR


@routine
def far_step(tilt: Tilt, k: int, centred: Array, level: Array, count: int, loss: Array) -> None:
    """Draw y_k at these levels and add D_k to `loss`, with no terms as large as t*."""
    saddle, slack, row = tilt.vectors[SADDLE, k], tilt.vectors[SLACK, k], centred[k]
    next_offsets(tilt, k, centred, count, row)
    at_saddle = scaled_tail(-saddle)
    for i in range(count):
        offset = row[i]
        distance = max(-saddle - offset, -0.1 * _FAR)  # Any nearer, and the weight is zero anyway.
        loss[i] += offset * (slack + 0.5 * offset) + math.log(at_saddle / scaled_tail(distance))
        row[i] = far_excess(distance, level[i]) - slack - offset


@routine
def _reorder(mean: Array, cov: Array, dim: int, fixed: int, tilt: Tilt) -> bool:
    """Cholesky's factorisation, taking next the coordinate least likely to be positive."""
    order, factor, v = tilt.order, tilt.factor, tilt.vectors
    centre, variance = v[_POINT], v[_VARIANCE]
    for k in range(dim):
        order[k], centre[k], variance[k] = k, mean[k], cov[k, k]
    for k in range(dim):
        best, lowest = k, np.inf
        for i in range(k, k + 1 if k < fixed else dim):
            if not variance[i] > 0.0:
                return False
            if centre[i] / math.sqrt(variance[i]) < lowest:
                best, lowest = i, centre[i] / math.sqrt(variance[i])
        order[k], order[best] = order[best], order[k]
        centre[k], centre[best] = centre[best], centre[k]
        variance[k], variance[best] = variance[best], variance[k]
        for j in range(k):
            factor[k, j], factor[best, j] = factor[best, j], factor[k, j]
        scale, expected = math.sqrt(variance[k]), log_cdf_and_hazard(lowest)[1]
        for i in range(k + 1, dim):
            entry = (cov[order[i], order[k]] - dot(factor[i], factor[k], k)) / scale
            factor[i, k] = entry
            centre[i] += entry * expected
            variance[i] -= entry * entry
        v[SCALE, k], v[BOUND, k], v[SADDLE, k] = scale, mean[order[k]] / scale, lowest
    for k in range(dim):
        for j in range(k):
            factor[k, j] /= v[SCALE, k]
        factor[k, k] = 1.0
    return True


@routine
def _objective(tilt: Tilt, dim: int) -> tuple[float, float]:
    """At t = SADDLE: a function that is concave in the slacks s = t + λ(t), and ψ less that.

    With x = B⁻¹(s − bound), they are Σ [log Φ(t) + λ(t)²/2] − |x|²/2 and |Bᵀλ − x|²/2. The second
    is zero at the saddle point, and bounds what the log acceptance rate can still gain.
    """
    v = tilt.vectors
    truncated_moments(v[SADDLE], dim, v[LOG_CDF], v[HAZARD], v[SLACK], v[_VARIANCE])
    total = 0.0
    for k in range(dim):
        t, hazard = v[SADDLE, k], v[HAZARD, k]
        v[_POINT, k] = v[SLACK, k] - v[BOUND, k] - dot(tilt.factor[k], v[_POINT], k)
        v[_GAP, k] = -v[_POINT, k]
        add_multiple(v[_GAP], hazard, tilt.factor[k], k + 1)
        if t < _CANCELS:
            total += math.log(DENSITY_AT_ZERO / hazard) + 0.5 * v[SLACK, k] * (hazard - t)
        else:
            total += v[LOG_CDF, k] + 0.5 * hazard * hazard
    return total - 0.5 * dot(v[_POINT], v[_POINT], dim), 0.5 * dot(v[_GAP], v[_GAP], dim)


@routine
def _find_saddle(tilt: Tilt, dim: int) -> tuple[float, float]:
    """Solve t + λ(t) = bound + B Bᵀ λ(t) by Newton's method. Returns `_objective` there."""
    v = tilt.vectors
    for i in range(dim):
        for j in range(i + 1):
            tilt.gram[i, j] = tilt.gram[j, i] = dot(tilt.factor[i], tilt.factor[j], j + 1)
    value, waste = _objective(tilt, dim)
    for _ in range(_MOST_STEPS):
        if not (waste > _WASTE and _newton_step(tilt, dim)):
            break
        for k in range(dim):
            v[_START, k], v[_START_SLACK, k] = v[SADDLE, k], v[SLACK, k]
            v[SADDLE, k] += v[_STEP, k]
            v[_STEP, k] *= v[_VARIANCE, k]
        before, wasted = value, waste
        least = before - 1e-13 * (1.0 + abs(before))
        value, waste = _objective(tilt, dim)
        if value >= least or waste < min(0.25 * wasted, 1.0):
            if value <= before and wasted <= waste < 0.01:
                break  # Only rounding is left.
            continue
        # A line in t is a curve in the slacks, and large entries of B leave so narrow a ridge
        # that even a short step along that curve falls off it.
        length = 1.0
        for k in range(dim):
            if length * v[_STEP, k] < -_TO_BOUND * v[_START_SLACK, k]:
                length = -_TO_BOUND * v[_START_SLACK, k] / v[_STEP, k]
        for _ in range(40):
            _move_slacks(tilt, dim, length)
            value, waste = _objective(tilt, dim)
            if value >= least:
                break
            length *= 0.5
        if not value >= least:
            copy(v[_START], v[SADDLE], dim)
            return _objective(tilt, dim)
    return value, waste


@routine
def _move_slacks(tilt: Tilt, dim: int, length: float) -> None:
    """Set t so that the slacks have gone this far along their step, by Newton's method."""
    v, wanted = tilt.vectors, tilt.vectors[_POINT]
    for k in range(dim):
        wanted[k] = v[_START_SLACK, k] + length * v[_STEP, k]
        v[SADDLE, k] = wanted[k] - 1.0 / wanted[k]
    for _ in range(5):
        truncated_moments(v[SADDLE], dim, v[LOG_CDF], v[HAZARD], v[SLACK], v[_VARIANCE])
        for k in range(dim):
            v[SADDLE, k] += (wanted[k] - v[SLACK, k]) / v[_VARIANCE, k]


@routine
def _newton_step(tilt: Tilt, dim: int) -> bool:
    """Solve (diag(v) + B Bᵀ diag(1 − v)) step = residual, where v is the truncated variance."""
    v, gram, system = tilt.vectors, tilt.gram, tilt.system
    root, residual, scaled, step = v[_ROOT], v[_START], v[_POINT], v[_STEP]
    for i in range(dim):
        root[i] = math.sqrt(max(1.0 - v[_VARIANCE, i], 0.0))
        residual[i] = dot(tilt.factor[i], v[_GAP], i + 1)
        scaled[i] = root[i] * residual[i]
        for j in range(i + 1):
            system[i, j] = root[i] * gram[i, j] * root[j]
        system[i, i] += v[_VARIANCE, i]
    if not cholesky(system, dim):
        return False
    cholesky_solve(system, scaled, dim)
    for i in range(dim):
        step[i] = scaled[i] / max(root[i], 0.5)
        scaled[i] *= root[i]
    for i in range(dim):
        if root[i] < 0.5:  # Dividing by a root near zero would lose the step.
            step[i] = (residual[i] - dot(gram[i], scaled, dim)) / v[_VARIANCE, i]
    return True
