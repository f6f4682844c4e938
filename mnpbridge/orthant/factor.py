"""Covariances that are a diagonal plus a constant, as independent errors give.

Then z_k = m_k + √c f + e_k with independent f and e_k, and every moment is an integral over f.
The integrand is log-concave and smooth, so the trapezoidal rule converges exponentially.
"""

import math

import numpy as np

from mnpbridge.compiler.jit import kernel, routine
from mnpbridge.core.types import Array
from mnpbridge.numerics.elementary import exp
from mnpbridge.numerics.vectors import add_multiple, add_up, dot
from mnpbridge.orthant.normal import DENSITY_AT_ZERO, truncated_moments

_BOUND, _LOG_CDF, _HAZARD, _MEAN, _VARIANCE, _NODE, _WEIGHT, _SLOPE, _OFFSET = range(9)
ROWS = 9
MOST_NODES = 256
#: Below this correlation, what is left beside the common factor is rounding.
EXACT = 1e-10
# The spacing, in units of the narrowest possible width: the error is near exp(−2π²/0.9²) = 3e-11.
_SPACING = 0.9
# The curvature is at least 1, so this far from the mode the integrand is below exp(−23).
_REACH = 6.8


@routine
def common_part(cov: Array) -> tuple[float, float]:
    """The mean off-diagonal entry c, and the RMS correlation left in cov − c (or infinity)."""
    dim, common, misfit = len(cov), 0.0, 0.0
    pairs = dim * (dim - 1) / 2
    for j in range(dim):
        common += add_up(cov[j], j) / pairs
    for j in range(dim):
        if common < 0.0 or not cov[j, j] > 1.001 * common:
            return common, np.inf
        for k in range(j):
            misfit += (cov[j, k] - common) ** 2 / ((cov[j, j] - common) * (cov[k, k] - common))
    return common, math.sqrt(misfit / pairs)


@kernel
def is_exact(cov: Array) -> bool:
    """Whether `cov` is a diagonal plus a constant, mild enough for the rule whatever the mean."""
    common, misfit = common_part(cov)
    curvature = 1.0
    for k in range(len(cov)):
        curvature += common / (cov[k, k] - common)
    return misfit < EXACT and 2.0 * _REACH * math.sqrt(curvature) / _SPACING + 8.0 <= MOST_NODES


@routine
def integrate(
    mean: Array,
    cov: Array,
    common: float,
    with_moments: bool,
    out_mean: Array,
    out_cov: Array,
    rows: Array,
    means: Array,
    variances: Array,
) -> float:
    """The log probability, or NaN if the rule needs more nodes than the scratch arrays hold."""
    dim = len(mean)
    offset, slope, node, weight = rows[_OFFSET], rows[_SLOPE], rows[_NODE], rows[_WEIGHT]
    for k in range(dim):
        scale = 1.0 / math.sqrt(cov[k, k] - common)
        offset[k], slope[k] = mean[k] * scale, math.sqrt(common) * scale
    spacing = _SPACING / math.sqrt(1.0 + dot(slope, slope, dim))
    mode, curvature = _find_mode(rows, dim)
    # To the left of the mode the curvature only grows.
    left = _REACH / math.sqrt(curvature)
    count = 8 * (int((left + _REACH) / spacing) // 8 + 1)
    if count > means.shape[1]:
        return np.nan
    for i in range(count):
        node[i] = mode - left + spacing * i
        weight[i] = -0.5 * node[i] * node[i]
    for k in range(dim):
        at_zero, rate, bound = offset[k], slope[k], rows[_BOUND]
        for i in range(count):
            bound[i] = at_zero + rate * node[i]
        truncated_moments(bound, count, rows[_LOG_CDF], rows[_HAZARD], means[k], variances[k])
        add_multiple(weight, 1.0, rows[_LOG_CDF], count)
    peak = weight[int(left / spacing)]
    for i in range(count):
        weight[i] = exp(weight[i] - peak)
    mass = add_up(weight, count)
    for j in range(dim if with_moments else 0):
        scale, row, weighted = math.sqrt(cov[j, j] - common), means[j], rows[_BOUND]
        centre = dot(weight, row, count) / mass
        out_mean[j] = scale * centre
        for i in range(count):
            row[i] = scale * (row[i] - centre)
            weighted[i] = weight[i] * row[i]
        for k in range(j + 1):
            out_cov[j, k] = out_cov[k, j] = dot(weighted, means[k], count) / mass
        out_cov[j, j] += scale * scale * dot(weight, variances[j], count) / mass
    return min(peak + math.log(mass * spacing * DENSITY_AT_ZERO), 0.0)


@routine
def _find_mode(rows: Array, dim: int) -> tuple[float, float]:
    """The mode in f and the curvature there. The score is convex, so Newton's steps are safe."""
    bound, slope = rows[_BOUND], rows[_SLOPE]
    mode, curvature = 0.0, 1.0
    for _ in range(100):
        for k in range(dim):
            bound[k] = rows[_OFFSET, k] + slope[k] * mode
        truncated_moments(bound, dim, rows[_LOG_CDF], rows[_HAZARD], rows[_MEAN], rows[_VARIANCE])
        score, curvature = dot(slope, rows[_HAZARD], dim) - mode, 1.0
        for k in range(dim):
            curvature += slope[k] * slope[k] * (1.0 - rows[_VARIANCE, k])
        mode += score / curvature
        if abs(score) < 0.2:
            break
    return mode, curvature
