"""Tails and extreme correlations in two and three dimensions, to relative accuracy.

One coordinate is peeled off and integrated numerically, in logs. At each node the others form a
problem of one dimension less, which the caller solves in an inner workspace:

    start(...)
    while True:
        place_nodes(...); solve the inner lanes
        if absorb(...): break

The integrand is log-concave. So zooming in on the nodes near its maximum cannot lose mass, and
a rule that includes both ends of a panel cannot overlook a cliff inside it.
"""

import math
from typing import Any

import numpy as np

from mnpbridge.compiler.jit import routine
from mnpbridge.numerics.elementary import exp
from mnpbridge.orthant.lanes import Lanes
from mnpbridge.orthant.normal import DENSITY_AT_ZERO

NODES = 32
_LOG_RANGE = 30.0  # The integrand counts down to exp(−30) of its maximum.
_TOLERANCE = 2e-9  # For the last Chebyshev coefficients, which overstate a panel's error.
_DEPTH = 48
_MAX_PANELS = 400

# The Clenshaw-Curtis rule on (0, 1), and the rows that give the two highest coefficients.
_POINTS = np.polynomial.chebyshev.chebpts2(NODES)
_PLACES = (_POINTS + 1) / 2
_TO_COEFFICIENTS = np.linalg.inv(np.polynomial.chebyshev.chebvander(_POINTS, NODES - 1))
_WEIGHTS = (1 / (1 - np.arange(0, NODES, 2) ** 2)) @ _TO_COEFFICIENTS[::2]
_HIGHEST = _TO_COEFFICIENTS[-2:].copy()

PEEL = np.dtype(
    [
        ("lane", np.int64),
        ("dim", np.int64),
        ("order", np.int64, (3,)),
        ("pending", np.int64),
        ("panels", np.int64),
        ("zooming", np.int64),
        ("ends", float, (_DEPTH, 2)),
        ("free", float, (2,)),  # conditional SDs of the inner coordinates
        ("peak", float),
        ("rough_mass", float),
        ("mass", float),
        ("centre", float, (3,)),  # Sums are taken about this point, so that nothing cancels.
        ("first", float, (3,)),
        ("second", float, (3, 3)),
        ("height", float, (NODES,)),
        ("value", float, (3, NODES)),
    ]
)

#: One record of dtype PEEL.
Peel = Any


@routine
def start(peel: Peel, outer: Lanes, lane: int, dim: int) -> None:
    """Peel the most restricted coordinate, over a range that surely holds its mass."""
    peeled, shortfall = 0, 0.0
    for k in range(dim):
        shortfall += min(outer.bound[k, lane], 0.0) ** 2
        if outer.bound[k, lane] < outer.bound[peeled, lane]:
            peeled = k
    for k in range(dim):
        peel.order[k] = (peeled + k) % dim
    a, b, c = outer.corr[0, lane], outer.corr[1, lane], outer.corr[2, lane]
    det = 1.0 - c * c if dim == 2 else 1.0 - a * a - b * b - c * c + 2.0 * a * b * c
    # The smallest eigenvalue is at least det / 2.25, which bounds the distance to the mode.
    reach = math.sqrt(2.25 * shortfall / max(det, 1e-30)) + 9.0
    bound = outer.bound[peeled, lane]
    peel.ends[0, 0], peel.ends[0, 1] = max(bound - reach, 0.0), bound + reach
    peel.lane, peel.dim, peel.pending, peel.panels, peel.zooming = lane, dim, 1, 0, 1
    peel.mass = 0.0
    for j in range(3):
        peel.first[j] = peel.second[j, 0] = peel.second[j, 1] = peel.second[j, 2] = 0.0


@routine
def place_nodes(peel: Peel, outer: Lanes, inner: Lanes) -> None:
    """Set up the conditional problems at the nodes of the panel on top of the stack."""
    lane, peeled = peel.lane, peel.order[0]
    low, high = peel.ends[peel.pending - 1, 0], peel.ends[peel.pending - 1, 1]
    for i in range(NODES):
        peel.value[0, i] = low + (high - low) * _PLACES[i]
    shared = 1.0
    for j in range(peel.dim - 1):
        other = peel.order[j + 1]
        rho = outer.corr[3 - peeled - other, lane]
        free = math.sqrt((1.0 - rho) * (1.0 + rho))
        at_zero = outer.bound[other, lane] - rho * outer.bound[peeled, lane]
        peel.free[j], shared = free, shared * rho
        for i in range(NODES):
            inner.bound[j, i] = (at_zero + rho * peel.value[0, i]) / free
    if peel.dim == 3:
        rho = (outer.corr[peeled, lane] - shared) / (peel.free[0] * peel.free[1])
        for i in range(NODES):
            inner.corr[2, i] = max(min(rho, 1.0 - 1e-15), 1e-15 - 1.0)


@routine
def absorb(peel: Peel, outer: Lanes, inner: Lanes) -> bool:
    """Zoom in, split the panel or add it. When all is added, write the result and return True."""
    bound, top = outer.bound[peel.order[0], peel.lane], peel.pending - 1
    low, high = peel.ends[top, 0], peel.ends[top, 1]
    for i in range(NODES):
        peel.height[i] = inner.log_prob[i] - 0.5 * (peel.value[0, i] - bound) ** 2
    for j in range(1, peel.dim):
        for i in range(NODES):
            peel.value[j, i] = peel.free[j - 1] * inner.mean[j - 1, i]
    peel.panels += 1
    if peel.zooming and _zoom(peel):
        return False
    mass = odd = even = 0.0
    for i in range(NODES):
        peel.height[i] = (high - low) * exp(peel.height[i] - peel.peak)
    for i in range(NODES):
        mass += _WEIGHTS[i] * peel.height[i]
        even += _HIGHEST[0, i] * peel.height[i]
        odd += _HIGHEST[1, i] * peel.height[i]
    if peel.zooming:
        peel.zooming, peel.rough_mass = 0, mass
    # Far out, the logs are so large that their rounding is the larger error.
    allowed = (_TOLERANCE + 1e-15 * abs(peel.peak)) * peel.rough_mass
    if abs(even) + abs(odd) > allowed and peel.pending < _DEPTH and peel.panels < _MAX_PANELS:
        peel.ends[top, 1] = peel.ends[top + 1, 0] = 0.5 * (low + high)
        peel.ends[top + 1, 1] = high
        peel.pending += 1
        return False
    peel.mass += mass
    _add_moments(peel, inner)
    peel.pending -= 1
    if peel.pending == 0:
        _finish(peel, outer)
    return peel.pending == 0


@routine
def _zoom(peel: Peel) -> bool:
    """Narrow the range to the nodes that carry mass; False once that gains little."""
    best = 0
    for i in range(NODES):
        if peel.height[i] > peel.height[best]:
            best = i
    peel.peak = peel.height[best]
    for j in range(peel.dim):
        peel.centre[j] = peel.value[j, best]
    left = right = best
    while left > 0 and peel.height[left] > peel.peak - _LOG_RANGE:
        left -= 1
    while right < NODES - 1 and peel.height[right] > peel.peak - _LOG_RANGE:
        right += 1
    if _PLACES[right] - _PLACES[left] > 0.7 or peel.panels > _DEPTH:
        return False
    peel.ends[0, 0], peel.ends[0, 1] = peel.value[0, left], peel.value[0, right]
    return True


@routine
def _add_moments(peel: Peel, inner: Lanes) -> None:
    for j in range(peel.dim):
        for i in range(NODES):
            peel.value[j, i] -= peel.centre[j]
            peel.first[j] += _WEIGHTS[i] * peel.height[i] * peel.value[j, i]
        for k in range(j + 1):
            total = 0.0
            for i in range(NODES):
                product = peel.value[j, i] * peel.value[k, i]
                if k > 0:
                    product += peel.free[j - 1] * peel.free[k - 1] * inner.cov[j - 1, k - 1, i]
                total += _WEIGHTS[i] * peel.height[i] * product
            peel.second[j, k] += total


@routine
def _finish(peel: Peel, outer: Lanes) -> None:
    lane = peel.lane
    outer.log_prob[lane] = min(peel.peak + math.log(peel.mass * DENSITY_AT_ZERO), 0.0)
    for j in range(peel.dim):
        peel.first[j] /= peel.mass
        outer.mean[peel.order[j], lane] = peel.centre[j] + peel.first[j]
        for k in range(j + 1):
            row, column = max(peel.order[j], peel.order[k]), min(peel.order[j], peel.order[k])
            spread = peel.second[j, k] / peel.mass - peel.first[j] * peel.first[k]
            outer.cov[row, column, lane] = spread
