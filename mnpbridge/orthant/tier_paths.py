"""Paths through a ranking with any ties: unbiased estimates of its probability, with gradients.

The margins of `tiers` are drawn one by one, as by Geweke, Hajivassiliou and Keane, each between the
nearest utilities so far of the tiers on either side. So the cost does not depend on the number of
orders within the ties.

The first draws must leave room for all the others, which `tier_tilts` sees to.
"""

from typing import Any, NamedTuple

import numpy as np

from mnpbridge.compiler.jit import inline, routine
from mnpbridge.core.types import Array
from mnpbridge.numerics.elementary import exp
from mnpbridge.numerics.vectors import add_multiple, add_rows, copy, fill
from mnpbridge.orthant import interval
from mnpbridge.orthant.normal import log_cdf_and_hazard, truncated_quantiles

#: What the caller fills, and what it reads. `backward` leaves the gradient in the margins' place.
MARGIN, TILT, LEVEL, DRAW, BY_PIVOT = range(5)
_UTILITY, _BY_UTILITY, _LOG_PROB, _LOW, _HIGH, _LOW_AT, _HIGH_AT = range(5, 12)
_BY_BOUND, _BY_DRAW, _OWN = range(3)


class Paths(NamedTuple):
    """Memory for some paths side by side, which share their tiers and their covariance."""

    rows: Array  # (12, d + 1, width)
    spare: Array  # (3, width)


def memory(dim: int, width: int) -> Paths:
    """For one thread."""
    return Paths(np.full((12, dim + 1, width), 0.5), np.zeros((3, width)))


@inline
def neighbours(tiers: Array, k: int) -> tuple[Any, Any, float]:
    """Of margin k: its parent, the tier on its other side, and 1 if it lies below its parent."""
    tier = np.int64(tiers[k + 1])
    return (tier - 1, tier + 1, 1.0) if tier else (np.int64(1), np.int64(-1), -1.0)


@inline
def _has_two_bounds(tiers: Array, k: int, beyond: int) -> bool:
    return 0 < beyond <= k and tiers[beyond] == beyond


@routine
def forward(
    tiers: Array, size: int, drawn: int, factor: Array, count: int, work: Paths, log_weight: Array
) -> None:
    """The paths' log weights. Only the first `drawn` margins get draws: all, or all but one."""
    rows, own = work.rows, work.spare[_OWN]
    fill(log_weight, 0.0, count)
    fill(rows[_UTILITY, 0], 0.0, count)
    for k in range(size):
        parent, beyond, sign = neighbours(tiers, k)
        centre, tilt, level, x = rows[MARGIN, k], rows[TILT, k], rows[LEVEL, k], rows[DRAW, k]
        low, high, log_prob, pivot = rows[_LOW, k], rows[_HIGH, k], rows[_LOG_PROB, k], factor[k, k]
        add_rows(centre, factor[k], rows[DRAW], k, count)
        _bound(tiers, k, parent, 1.0, pivot, count, rows, low, rows[_LOW_AT, k])
        if _has_two_bounds(tiers, k, beyond):
            _bound(tiers, k, beyond, -1.0, pivot, count, rows, high, rows[_HIGH_AT, k])
            interval.log_probs(low, high, level, count, log_prob, x)
            interval.quantiles(low, high, count if k < drawn else 0, x)
        elif k < drawn:
            for i in range(count):
                own[i] = -low[i]
            truncated_quantiles(own, level, count, log_prob, x)
        else:
            for i in range(count):
                log_prob[i] = log_cdf_and_hazard(-low[i])[0]
        add_multiple(log_weight, 1.0, log_prob, count)
        above, utility = rows[_UTILITY, parent], rows[_UTILITY, k + 1]
        for i in range(count if k < drawn else 0):
            log_weight[i] -= tilt[i] * (x[i] + 0.5 * tilt[i])
            x[i] += tilt[i]
        for i in range(count if k < drawn else 0):
            utility[i] = above[i] - sign * (centre[i] + pivot * x[i])


@routine
def _bound(
    tiers: Array,
    k: int,
    tier: int,
    side: float,
    pivot: float,
    count: int,
    rows: Array,
    out: Array,
    at: Array,
) -> None:
    """The standardised bound that a tier puts on margin k from below (1) or above, and whose."""
    parent, _, sign = neighbours(tiers, k)
    copy(rows[_UTILITY, tier], out, count)
    fill(at, float(tier), count)
    for j in range(tier + 1, k + 1):
        other = rows[_UTILITY, j]
        for i in range(count if tiers[j] == tier else 0):
            is_nearer = side * sign * (out[i] - other[i]) > 0.0
            out[i], at[i] = (other[i], float(j)) if is_nearer else (out[i], at[i])
    above, centre, tilt, inverse = rows[_UTILITY, parent], rows[MARGIN, k], rows[TILT, k], 1 / pivot
    for i in range(count):
        out[i] = (sign * (above[i] - out[i]) - centre[i]) * inverse - tilt[i]


@routine
def backward(tiers: Array, size: int, factor: Array, count: int, work: Paths, share: Array) -> None:
    """Each path's gradient, times its share, in its margins and in the factor's diagonal.

    That in the factor's entry (k, j) is the one in margin k times draw j.
    """
    rows, by_bound, by_draw = work.rows, work.spare[_BY_BOUND], work.spare[_BY_DRAW]
    for k in range(size + 1):
        fill(rows[_BY_UTILITY, k], 0.0, count)
    for k in range(size - 1, -1, -1):
        parent, beyond, sign = neighbours(tiers, k)
        by_centre, by_pivot, tilt = rows[MARGIN, k], rows[BY_PIVOT, k], rows[TILT, k]
        by_utility, x, pivot = rows[_BY_UTILITY, k + 1], rows[DRAW, k], factor[k, k]
        add_multiple(rows[_BY_UTILITY, parent], 1.0, by_utility, count)
        for i in range(count):
            by_centre[i] = -sign * by_utility[i]
            by_draw[i] = pivot * by_centre[i] - tilt[i] * share[i]
        for i in range(count):
            by_pivot[i] = by_centre[i] * x[i] if k < size - 1 else 0.0
        for j in range(k + 1, size):
            add_multiple(by_draw, factor[j, k], rows[MARGIN, j], count)
        _by_bound(k, k < size - 1, 1.0, count, work, share, rows[_LOW, k], by_bound)
        _pass_on(tiers, k, parent, pivot, count, rows, by_bound, rows[_LOW, k], rows[_LOW_AT, k])
        if _has_two_bounds(tiers, k, beyond):
            high = rows[_HIGH, k]
            _by_bound(k, k < size - 1, -1.0, count, work, share, high, by_bound)
            _pass_on(tiers, k, beyond, pivot, count, rows, by_bound, high, rows[_HIGH_AT, k])


@routine
def _by_bound(
    k: int, is_drawn: bool, side: float, count: int, work: Paths, share: Array, bound: Array,
    out: Array,
) -> None:  # fmt: skip
    """The gradient in a standardised bound."""
    x, tilt, level = work.rows[DRAW, k], work.rows[TILT, k], work.rows[LEVEL, k]
    by_draw = work.spare[_BY_DRAW]
    interval.hazards(bound, work.rows[_LOG_PROB, k], count, out)
    for i in range(count):
        out[i] *= -side * share[i]
    for i in range(count if is_drawn else 0):
        y, u = x[i] - tilt[i], level[i] if side > 0.0 else 1.0 - level[i]
        out[i] += u * exp(0.5 * (y - bound[i]) * (y + bound[i])) * by_draw[i]


@routine
def _pass_on(
    tiers: Array,
    k: int,
    tier: int,
    pivot: float,
    count: int,
    rows: Array,
    by_bound: Array,
    bound: Array,
    at: Array,
) -> None:
    """`_bound` in reverse."""
    parent, _, sign = neighbours(tiers, k)
    by_centre, by_pivot, tilt, inverse = (
        rows[MARGIN, k],
        rows[BY_PIVOT, k],
        rows[TILT, k],
        1 / pivot,
    )
    add_multiple(by_centre, -inverse, by_bound, count)
    for i in range(count):
        by_pivot[i] -= inverse * by_bound[i] * (bound[i] + tilt[i])
    add_multiple(rows[_BY_UTILITY, parent], sign * inverse, by_bound, count)
    for j in range(tier, k + 1):
        by_other = rows[_BY_UTILITY, j]
        for i in range(count if tiers[j] == tier else 0):
            by_other[i] -= sign * inverse * by_bound[i] if at[i] == j else 0.0
