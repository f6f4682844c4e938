"""Moments in four or more dimensions, by quasi-Monte Carlo on the tilted proposal.

The points are fixed, so results are repeatable, and shifted from case to case, so errors cancel
in a sum over cases. Near a diagonal plus a constant, the common factor is integrated first.

Where the integrand is smooth, moments come from differentiating it. With a = ∂ log w/∂δ for a
shift δ in the mean of x, E[x] = E[a] and Cov(x_j, x_k) = Cov(x_j, a_k) + E[∂x_j/∂δ_k]. Unlike an
average of the points themselves, this has no error in the directions that no bound touches.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mnpbridge.compiler.jit import kernel, routine, variable
from mnpbridge.core.types import Array
from mnpbridge.numerics.elementary import exp, random_bits
from mnpbridge.numerics.vectors import add_multiple, add_up, copy, dot, fill
from mnpbridge.orthant import factor, normal, tilt
from mnpbridge.orthant.tilt import HAZARD, OFFSET, SCALE, SLACK, Tilt

_WIDTH = factor.MOST_NODES
_NEAR_FACTOR = 0.2
# With a larger entry of B, a later bound is nearly a step, and its derivative a spike.
_MAX_SMOOTH_SLOPE = 2.5
_BOUND, _LEVEL, _LOG_CDF, _WEIGHT, _SPARE = range(5)
_MASS, _CENTRED, _SCORE, _OWN, _MEAN, _BEFORE, _MEAN_INPUT = range(7)


class Effort(NamedTuple):
    """The number of points doubles from `least` to `most`, or until the change is `tolerance`."""

    least: int
    most: int
    tolerance: float


class Workspace(NamedTuple):
    """Scratch memory for one thread. d counts the common factor as a coordinate."""

    points: Array  # (d, most) Sobol' points as 32-bit integers
    proposal: Tilt
    rows: Array
    centred: Array  # (d, width) y
    score: Array  # (d, width) a, less its value at the saddle point
    slope: Array  # (d, width) 1 − ∂x_k/∂δ_k
    sums: Array  # (7, d)
    squares: Array  # (4, d, d)


def workspace(dim: int, effort: Effort) -> Workspace:
    """Scratch memory for problems of `dim` dimensions."""
    d = dim + 1
    centred, score, slope = np.zeros((3, d, _WIDTH))
    rows = np.zeros((factor.ROWS, max(_WIDTH, d)))
    sums, squares = np.zeros((7, d)), np.zeros((4, d, d))
    points = _sobol(d, effort.most)
    return Workspace(points, tilt.allocate(d), rows, centred, score, slope, sums, squares)


@lru_cache(maxsize=8)
def _sobol(dim: int, count: int) -> Array:
    from scipy.stats import qmc

    points = qmc.Sobol(dim, bits=32, seed=0).random(count)
    return np.ascontiguousarray((points.T * 2**32).astype(np.uint32))


@kernel
def integrate(
    mean: Array,
    cov: Array,
    which: Array,
    keys: Array,
    effort: Effort,
    log_prob: Array,
    out_mean: Array,
    out_cov: Array,
    work: Workspace,
) -> float:
    """As `quadrature.integrate`, where `log_prob` is NaN. `keys` shift the points.

    Returns the largest change that a last doubling made.
    """
    with_moments, worst = len(out_mean) > 0, 0.0
    for i in range(len(mean)):
        if not math.isnan(log_prob[i]):
            continue
        block = cov[which[i]]
        into_mean = out_mean[i] if with_moments else work.sums[_MEAN]
        into_cov = out_cov[i] if with_moments else work.squares[1]
        common, misfit = factor.common_part(block)
        if misfit < factor.EXACT:
            log_prob[i] = factor.integrate(
                mean[i], block, common, with_moments, into_mean, into_cov,
                work.rows, work.centred, work.score,
            )  # fmt: skip
        if math.isnan(log_prob[i]):
            dim, log_bound = _prepare(
                mean[i], block, common if misfit < _NEAR_FACTOR else 0.0, work
            )
            log_rate, change = _sum_points(work, dim, keys[i], effort, with_moments)
            log_prob[i], worst = min(log_bound + log_rate, 0.0), max(worst, change)
            if with_moments:
                _write_moments(work, dim, into_mean, into_cov)
    return worst


@routine
def _prepare(mean: Array, cov: Array, common: float, work: Workspace) -> tuple[int, float]:
    """Find the proposal, with a common factor as an unbounded first coordinate if there is one."""
    dim, centre, wider = len(mean), work.sums[_MEAN_INPUT], work.squares[0]
    extra, log_bound = int(common > 0.0), np.nan
    while math.isnan(log_bound) and extra >= 0:
        centre[0], wider[0, 0] = 1e3 * normal.UNBOUNDED, 1.0
        for j in range(dim):
            wider[0, j + extra] = wider[j + extra, 0] = math.sqrt(common) if extra else cov[0, j]
            centre[j + extra] = mean[j]
            copy(cov[j], wider[j + extra, extra:], dim)
        log_bound = tilt.prepare(centre, wider, dim + extra, extra, work.proposal)
        extra -= 1
    return dim + extra + 1, log_bound


@routine
def _sum_points(
    work: Workspace, dim: int, key: int, effort: Effort, with_moments: bool
) -> tuple[float, float]:
    """The log of the mean weight, and the change that the last doubling made."""
    smooth = with_moments
    for k in range(dim):
        fill(work.squares[0, k], 0.0, dim)
        for j in range(k):
            smooth &= abs(work.proposal.factor[k, j]) < _MAX_SMOOTH_SLOPE
    for row in range(_MEAN):
        fill(work.sums[row], 0.0, dim)
    done, check, log_rate, change = variable(0), effort.least, np.inf, 0.0
    while True:
        count = min(_WIDTH, check - done)
        _forward(work, dim, key, done, count, smooth)
        work.sums[_MASS, 0] += add_up(work.rows[_WEIGHT], count)
        if with_moments:
            _backward(work, dim, count, smooth)
            _accumulate(work, dim, count)
        done += count
        if done == check:
            before, log_rate = log_rate, math.log(work.sums[_MASS, 0] / done)
            change = abs(log_rate - before)
            if with_moments:
                change = max(change, _update_moments(work, dim))
            if done >= effort.most or change < effort.tolerance:
                return log_rate, change
            check *= 2


@routine
def _forward(work: Workspace, dim: int, key: int, first: int, count: int, smooth: bool) -> None:
    """Map points to proposals and weights. The last coordinate is integrated exactly."""
    bound, level, log_cdf = work.rows[_BOUND], work.rows[_LEVEL], work.rows[_LOG_CDF]
    weight = work.rows[_WEIGHT]
    fill(weight, 0.0, count)
    for k in range(dim):
        centred, hazard, slope = work.centred[k], work.score[k], work.slope[k]
        tilt.next_bounds(work.proposal, k, work.centred, count, bound)
        if k == dim - 1:
            normal.truncated_moments(bound, count, log_cdf, hazard, level, slope)
            for i in range(count):
                centred[i], slope[i] = hazard[i], 1.0 - slope[i]
        else:
            points, flips = work.points[k, first:], random_bits(key, k) >> 20
            for i in range(count):
                level[i] = ((np.int64(points[i]) ^ flips) + 0.5) * 2.0**-32
            if not smooth and tilt.is_far(work.proposal, k):
                tilt.far_step(work.proposal, k, work.centred, level, count, weight)
                fill(slope, 1.0, count)
                continue
            normal.truncated_quantiles(bound, level, count, log_cdf, centred)
            if smooth:
                normal.quantile_slopes(bound, level, log_cdf, centred, count, hazard, slope)
            else:
                fill(slope, 1.0, count)
        tilt.add_loss(work.proposal, k, bound, log_cdf, count, weight)
        at_saddle = work.proposal.vectors[HAZARD, k]
        for i in range(count):
            centred[i] -= at_saddle
    for i in range(count):
        weight[i] = exp(-weight[i])


@routine
def _backward(work: Workspace, dim: int, count: int, smooth: bool) -> None:
    """Turn the hazards in `score` into a − a*, or, where that is not smooth, copy y there."""
    v, passed = work.proposal.vectors, work.rows[_SPARE]
    for k in range(dim):
        score, slope, at_saddle = work.score[k], work.slope[k], v[HAZARD, k]
        if not smooth:
            copy(work.centred[k], score, count)
            continue
        for i in range(count):
            score[i] -= at_saddle
    # First ∂ log w/∂t_k − λ*_k from the last coordinate back, then a = Bᵀ times that.
    for k in range(dim - 1 if smooth else -1, -1, -1):
        score, slope = work.score[k], work.slope[k]
        fill(passed, 0.0, count)
        for j in range(k + 1, dim):
            add_multiple(passed, work.proposal.factor[j, k], work.score[j], count)
        for i in range(count):
            score[i] -= slope[i] * passed[i]
    for k in range(dim if smooth else 0):
        for j in range(k + 1, dim):
            add_multiple(work.score[k], work.proposal.factor[j, k], work.score[j], count)


@routine
def _accumulate(work: Workspace, dim: int, count: int) -> None:
    weight, weighted, sums = work.rows[_WEIGHT], work.rows[_SPARE], work.sums
    for k in range(dim):
        score = work.score[k]
        for i in range(count):
            weighted[i] = weight[i] * score[i]
        sums[_SCORE, k] += add_up(weighted, count)
        sums[_CENTRED, k] += dot(weight, work.centred[k], count)
        sums[_OWN, k] += dot(weight, work.slope[k], count)
        for j in range(k + 1):
            work.squares[0, k, j] += dot(weighted, work.centred[j], count)


@routine
def _update_moments(work: Workspace, dim: int) -> float:
    """Moments of z/scale, into sums[_MEAN] and squares[3]; returns their change, in SDs."""
    sums, factor_, v = work.sums, work.proposal.factor, work.proposal.vectors
    raw, inner, half, outer = work.squares[0], work.squares[1], work.squares[2], work.squares[3]
    mass, change = sums[_MASS, 0], 0.0
    for k in range(dim):
        for j in range(k + 1):
            moment = (raw[k, j] - sums[_SCORE, k] * sums[_CENTRED, j] / mass) / mass
            inner[k, j] = inner[j, k] = moment
        inner[k, k] += 1.0 - sums[_OWN, k] / mass
    for k in range(dim):
        for j in range(dim):
            half[k, j] = dot(factor_[k], inner[j], k + 1)
        mean = v[OFFSET, k] + v[SLACK, k] + dot(factor_[k], sums[_SCORE], k + 1) / mass
        sums[_BEFORE, k], sums[_MEAN, k] = sums[_MEAN, k], mean
        for j in range(k, -1, -1):
            before, outer[k, j] = outer[k, j], dot(half[k], factor_[j], j + 1)
            # A covariance is wanted to a fifth of the accuracy of a mean.
            units = 5.0 * math.sqrt(abs(outer[k, k] * outer[j, j]))
            change = max(change, abs(outer[k, j] - before) / units)
        change = max(change, abs(mean - sums[_BEFORE, k]) / math.sqrt(abs(outer[k, k])))
    return change


@routine
def _write_moments(work: Workspace, dim: int, mean: Array, cov: Array) -> None:
    order, scale, extra = work.proposal.order, work.proposal.vectors[SCALE], dim - len(mean)
    for k in range(extra, dim):
        row = order[k] - extra
        mean[row] = scale[k] * work.sums[_MEAN, k]
        for j in range(extra, k + 1):
            column = order[j] - extra
            cov[row, column] = cov[column, row] = scale[k] * scale[j] * work.squares[3, k, j]
