"""Minimax exponential tilting (Botev, 2017): the proposal behind exact draws and integration.

After reordering, z_k = scale_k (bound_k + Σ_{j≤k} B_kj x_j), with B unit lower triangular and x
standard normal. The proposal draws x_k from N(μ_k, 1) given z_k > 0, so x_k − μ_k > −t_k, with t_k
linear in the earlier coordinates. For any point t*, the shift μ_j = Σ_{k>j} B_kj λ(t*_k) makes the
log weight equal to ψ − Σ_k D_k, where

    D_k = log Φ(t*_k) + λ(t*_k) (t_k − t*_k) − log Φ(t_k) ≥ 0.

Draws are therefore exact for every t*. The saddle point is the t* that wastes the fewest.
"""

import math
from typing import NamedTuple

import numpy as np

from mnpbridge.core.jit import kernel, routine
from mnpbridge.core.types import Array
from mnpbridge.core.vectors import (
    add_multiple,
    add_rows,
    cholesky,
    cholesky_solve,
    copy,
    dot,
    fill,
)
from mnpbridge.orthant.normal import log_cdf_and_hazard, truncated_moments

#: A log weight of this size has lost all but five digits after the point.
LOWEST_LOG_PROB = -1e10

# Rows of Tilt.vectors. Draws are kept as y = x − μ − λ(t*), in which
# t_k = BASE_k + Σ_{j<k} B_kj y_j.
SCALE, BOUND, SADDLE, LOG_CDF, HAZARD, SHIFT, BASE = range(7)
_SLACK, _VARIANCE, _POINT, _STEP, _START, _ROOT = range(7, 13)


class Tilt(NamedTuple):
    """A proposal, and the scratch memory in which it is found."""

    order: Array  # (d,) the original coordinate at each step
    factor: Array  # (d, d) B
    vectors: Array  # (13, d)
    gram: Array  # (d, d) B Bᵀ
    system: Array  # (d, d)


def allocate(dim: int) -> Tilt:
    """Room for a proposal in up to `dim` dimensions."""
    factor, gram, system = (np.zeros((dim, dim)) for _ in range(3))
    return Tilt(np.zeros(dim, np.int64), factor, np.zeros((13, dim)), gram, system)


def find(mean: Array, cov: Array) -> tuple[Tilt, float]:
    """The proposal for one problem, and ψ."""
    proposal = allocate(len(mean))
    return proposal, prepare(np.array(mean), np.array(cov, order="C"), len(mean), 0, proposal)


@kernel
def prepare(mean: Array, cov: Array, dim: int, fixed: int, tilt: Tilt) -> float:
    """Find the proposal, leaving the first `fixed` coordinates in place.

    Returns ψ, an upper bound of the log probability, or NaN if `cov` is singular.
    """
    if not _reorder(mean, cov, dim, fixed, tilt):
        return np.nan
    _find_saddle(tilt, dim)
    v, factor = tilt.vectors, tilt.factor
    fill(v[SHIFT], 0.0, dim)
    for k in range(dim):
        add_multiple(v[SHIFT], v[HAZARD, k], factor[k], k)
    log_bound = 0.0
    for k in range(dim):
        shift, hazard = v[SHIFT, k], v[HAZARD, k]
        v[_POINT, k] = shift + hazard
        v[BASE, k] = v[BOUND, k] + shift + dot(factor[k], v[_POINT], k)
        log_bound += v[LOG_CDF, k] + hazard * (v[BOUND, k] + shift - v[SADDLE, k])
        log_bound += 0.5 * shift * shift
    return log_bound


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
def _objective(tilt: Tilt, dim: int) -> float:
    """Σ [log Φ(t) + λ(t)²/2] − |x|²/2 at t = SADDLE, which is concave in the slacks t + λ(t)."""
    v = tilt.vectors
    truncated_moments(v[SADDLE], dim, v[LOG_CDF], v[HAZARD], v[_SLACK], v[_VARIANCE])
    total = 0.0
    for k in range(dim):
        v[_POINT, k] = v[_SLACK, k] - v[BOUND, k] - dot(tilt.factor[k], v[_POINT], k)
        total += v[LOG_CDF, k] + 0.5 * (v[HAZARD, k] ** 2 - v[_POINT, k] ** 2)
    return total


@routine
def _find_saddle(tilt: Tilt, dim: int) -> None:
    """Solve t + λ(t) = bound + B Bᵀ λ(t) by Newton's method, halving steps that do not ascend."""
    v = tilt.vectors
    for i in range(dim):
        for j in range(i + 1):
            tilt.gram[i, j] = tilt.gram[j, i] = dot(tilt.factor[i], tilt.factor[j], j + 1)
    value = _objective(tilt, dim)
    for _ in range(200):
        # Half of this is about what the log acceptance rate can still gain.
        decrement = _newton_step(tilt, dim)
        if not decrement > 1e-6:
            return
        copy(v[SADDLE], v[_START], dim)
        length, before = 1.0, value
        while True:
            for k in range(dim):
                v[SADDLE, k] = v[_START, k] + length * v[_STEP, k]
            value = _objective(tilt, dim)
            rounding = 1e-13 * (dot(v[HAZARD], v[HAZARD], dim) + abs(before))
            if value >= before - rounding or length == 0.0:
                break
            length = 0.5 * length if length > 1e-9 else 0.0
        if length == 0.0:
            return


@routine
def _newton_step(tilt: Tilt, dim: int) -> float:
    """Solve (diag(v) + B Bᵀ diag(1 − v)) step = residual, where v is the truncated variance."""
    v, gram, system = tilt.vectors, tilt.gram, tilt.system
    root, residual, scaled, step = v[_ROOT], v[_START], v[_POINT], v[_STEP]
    for i in range(dim):
        root[i] = math.sqrt(max(1.0 - v[_VARIANCE, i], 0.0))
        residual[i] = v[BOUND, i] + dot(gram[i], v[HAZARD], dim) - v[_SLACK, i]
        scaled[i] = root[i] * residual[i]
        for j in range(i + 1):
            system[i, j] = root[i] * gram[i, j] * root[j]
        system[i, i] += v[_VARIANCE, i]
    if not cholesky(system, dim):
        return 0.0
    cholesky_solve(system, scaled, dim)
    for i in range(dim):
        step[i] = scaled[i] / max(root[i], 0.5)
        scaled[i] *= root[i]
    decrement = 0.0
    for i in range(dim):
        variance, passed_on = v[_VARIANCE, i], dot(gram[i], scaled, dim)
        if root[i] < 0.5:  # Dividing by a root near zero would lose the step.
            step[i] = (residual[i] - passed_on) / variance
        decrement += variance * step[i] * step[i]
    return decrement
