"""The standard normal distribution, and N(t, 1) restricted to positive values.

Throughout, t is the distance of the mean from the bound, and the hazard is λ(t) = φ(t)/Φ(t).
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from mnpbridge.compiler.jit import inline, kernel, routine
from mnpbridge.core.types import Array
from mnpbridge.numerics.elementary import exp, log, polynomial

DENSITY_AT_ZERO = 1 / math.sqrt(2 * math.pi)
#: A coordinate this many standard deviations inside its bound is not restricted at all.
UNBOUNDED = 40.0
# Below this, 1 − λ(t + λ) loses more than four digits.
_CANCELS = -10.0
# Below this, u·Φ(t) comes near the floor of `exp`.
_UNDERFLOWS = -30.0


def interpolant(function: Callable[[Array], Array], degree: int) -> tuple[float, ...]:
    """Power-series coefficients of the Chebyshev interpolant on (−1, 1)."""
    chebyshev: Any = np.polynomial.chebyshev
    return tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(function, degree)).tolist())


def _scaled_tail_target(y: Array) -> Array:
    x = 5 * (1 + y) / (1 - y)
    return (x + 5) * special.erfcx(x / math.sqrt(2)) / 2


def _quantile_target(y: Array) -> Array:
    radius = np.exp((y * _LOG_HALF_WIDTH + _LOG_CENTRE) / 2)
    return radius + special.ndtri_exp(-(radius**2) / 2)


# The range of log(−2 log p), for p from 1/2 down to 1e-260.
_LOG_CENTRE = (math.log(1200) + math.log(2 * math.log(2))) / 2
_LOG_HALF_WIDTH = math.log(1200) - _LOG_CENTRE
_SCALED_TAIL = interpolant(_scaled_tail_target, 20)  # relative error 1e-14
_QUANTILE = interpolant(_quantile_target, 22)  # absolute error 2e-13


@inline
def scaled_tail(x: float) -> float:
    """Φ(−x) exp(x²/2), for x ≥ 0."""
    inverse = 1.0 / (x + 5.0)
    return inverse * polynomial((x - 5.0) * inverse, _SCALED_TAIL)


@inline
def pdf(t: float) -> float:
    """φ(t)."""
    return DENSITY_AT_ZERO * exp(-0.5 * t * t)


@inline
def cdf(t: float) -> float:
    """Φ(t), to relative accuracy down to t = −34."""
    tail = exp(-0.5 * t * t) * scaled_tail(abs(t))
    return tail if t < 0.0 else 1.0 - tail


@inline
def log_cdf_and_hazard(t: float) -> tuple[float, float]:
    """log Φ(t) and λ(t), for any t."""
    bell, scaled = exp(-0.5 * t * t), scaled_tail(abs(t))
    body = scaled if t < 0.0 else 1.0 - bell * scaled
    return (
        log(body) - (0.5 * t * t if t < 0.0 else 0.0),
        DENSITY_AT_ZERO * (1.0 if t < 0.0 else bell) / body,
    )


@inline
def upper_quantile(p: float) -> float:
    """The x ≥ 0 with Φ(−x) = p ≤ 1/2."""
    return quantile_of_square(-2.0 * log(p))


@inline
def quantile_of_square(square: float) -> float:
    """Likewise, from −2 log p."""
    y = (log(square) - _LOG_CENTRE) * (1 / _LOG_HALF_WIDTH)
    return math.sqrt(square) - polynomial(y, _QUANTILE)


@routine
def truncated_moments(
    bound: Array, count: int, log_prob: Array, hazard: Array, mean: Array, variance: Array
) -> None:
    """log Φ(t), λ(t), and the mean and variance of N(t, 1) given that it is positive."""
    for i in range(count):
        log_prob[i], hazard[i] = log_cdf_and_hazard(bound[i])
    far = False
    for i in range(count):
        mean[i] = bound[i] + hazard[i]
        variance[i] = 1.0 - hazard[i] * mean[i]
        far |= bound[i] < _CANCELS
    for i in range(count if far else 0):
        if bound[i] < _CANCELS:
            rest = 0.0  # Laplace's continued fraction for the Mills ratio, from its second term.
            for k in range(16, 1, -1):
                rest = k / (rest - bound[i])
            mean[i] = 1.0 / (rest - bound[i])
            variance[i] = mean[i] * (rest - mean[i])


@routine
def truncated_quantiles(bound: Array, level: Array, count: int, log_prob: Array, x: Array) -> None:
    """log Φ(t), and the x > −t with Φ(−x) = u Φ(t): a draw of N(0, 1) given x > −t."""
    far = False
    for i in range(count):
        t, u = bound[i], level[i]
        tail = exp(-0.5 * t * t) * scaled_tail(abs(t))
        inside, outside = (tail, 1.0 - tail) if t < 0.0 else (1.0 - tail, tail)
        above, below = u * inside, outside + (1.0 - u) * inside
        log_prob[i] = inside
        x[i] = above if above < below else -below
        far |= t < _UNDERFLOWS
    for i in range(count):
        log_prob[i] = log(log_prob[i])
    for i in range(count):
        x[i] = math.copysign(upper_quantile(abs(x[i])), x[i])
    for i in range(count if far else 0):
        if bound[i] < _UNDERFLOWS:
            log_prob[i] = math.log(scaled_tail(-bound[i])) - 0.5 * bound[i] * bound[i]
            x[i] = far_excess(-bound[i], level[i]) - bound[i]


@routine
def far_excess(distance: float, level: float) -> float:
    """The s with Φ(−distance − s) = level · Φ(−distance), by Newton's method in logs."""
    target = math.log(level * scaled_tail(distance))
    excess = 0.0
    for _ in range(5):
        scaled = scaled_tail(distance + excess)
        gap = math.log(scaled) - excess * (distance + 0.5 * excess) - target
        excess += gap * scaled / DENSITY_AT_ZERO
    return excess


@routine
def quantile_slopes(
    bound: Array, level: Array, log_prob: Array, x: Array, count: int, hazard: Array, slope: Array
) -> None:
    """λ(t) and −∂x/∂t, for the output of `truncated_quantiles`."""
    for i in range(count):
        hazard[i] = DENSITY_AT_ZERO * exp(-0.5 * bound[i] * bound[i] - log_prob[i])
    for i in range(count):
        slope[i] = level[i] * exp(0.5 * (x[i] - bound[i]) * (x[i] + bound[i]))


def positive_quantiles(bound: Array, level: Array) -> Array:
    """Draws of N(t, 1) given that it is positive, from uniform levels of the same shape."""
    flat, levels = np.ravel(bound), np.ravel(level)
    out = np.empty(len(flat))
    _positive_quantiles(flat, levels, np.empty(len(flat)), out)
    return out.reshape(bound.shape)


@kernel
def _positive_quantiles(bound: Array, level: Array, log_prob: Array, out: Array) -> None:
    truncated_quantiles(bound, level, len(bound), log_prob, out)
    for i in range(len(bound)):
        # Far out, adding t back to the draw would cancel.
        out[i] = far_excess(-bound[i], level[i]) if bound[i] < _UNDERFLOWS else bound[i] + out[i]
