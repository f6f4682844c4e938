"""exp, log and the standard normal distribution on packs, with errors of a few parts in 1e7."""

import math

import numpy as np
from scipy import special

from mnpbridge.compiler import packs
from mnpbridge.compiler.jit import inline
from mnpbridge.compiler.packs import Pack, if_negative, larger, polynomial, smaller
from mnpbridge.core.types import Array
from mnpbridge.orthant.normal import DENSITY_AT_ZERO, interpolant

#: `exp` is zero below minus this and constant above it, so that no product is a slow subnormal.
REACH = 30.0
_ROUNDER = 1.5 * 2**23
# The mantissa less one lies in this range.
_LOW, _HIGH = math.sqrt(0.5) - 1, math.sqrt(2) - 1
# With r² = −2 log p, the range of 1/(r + 3) for p from 1/2 down to 1e-200.
_NEAR, _FAR = 1 / (math.sqrt(2 * math.log(2)) + 3), 1 / 33


def _tail(y: Array) -> Array:
    x = 3 * (1 + y) / (1 - y)
    return (x + 3) * special.erfcx(x / math.sqrt(2)) / 2


def _quantile(y: Array) -> Array:
    radius = 2 / (_NEAR + _FAR + y * (_NEAR - _FAR)) - 3
    return radius + special.ndtri_exp(-(radius**2) / 2)


def _log_ratio(y: Array) -> Array:
    x = (_HIGH + _LOW + y * (_HIGH - _LOW)) / 2
    return np.log1p(x) / x


_TWO_TO = interpolant(lambda y: 2 ** (y / 2), 6)
_TAIL, _QUANTILE, _LOG = (interpolant(*x) for x in ((_tail, 9), (_quantile, 13), (_log_ratio, 8)))


@inline
def exp(x: Pack) -> Pack:
    """e to the x."""
    halves = smaller(larger(x, -REACH), REACH) * (2 / math.log(2))
    twos = (0.5 * halves + _ROUNDER) - _ROUNDER
    found = packs.times_power(polynomial(halves - 2.0 * twos, _TWO_TO), twos)
    return if_negative(x + REACH, 0.0, found)


@inline
def log(x: Pack) -> Pack:
    """The logarithm of a positive, normal number."""
    excess = packs.mantissa(x) - 1.0
    y = excess * (2 / (_HIGH - _LOW)) - (_HIGH + _LOW) / (_HIGH - _LOW)
    return packs.exponent(x) * math.log(2) + excess * polynomial(y, _LOG)


@inline
def cdf(t: Pack) -> tuple[Pack, Pack, Pack, Pack]:
    """Φ(t) as body · exp(depth), which never underflows; then λ(t) and Φ(−|t|)."""
    square, inverse = -0.5 * t * t, 1.0 / (packs.absolute(t) + 3.0)
    bell, scaled = exp(square), inverse * polynomial(1.0 - 6.0 * inverse, _TAIL)
    tail = bell * scaled
    body = if_negative(t, scaled, 1.0 - tail)
    hazard = DENSITY_AT_ZERO * if_negative(t, 1.0, bell) / body
    return body, if_negative(t, square, 0.0), hazard, tail


@inline
def truncated_quantile(t: Pack, level: Pack, body: Pack, depth: Pack, tail: Pack) -> Pack:
    """The x > −t with Φ(−x) = level · Φ(t), from what `cdf` gave."""
    below = if_negative(t, 1.0 - level * tail, tail + (1.0 - level) * body)
    side = 0.5 - below
    log_tail = log(if_negative(side, level * body, below)) + if_negative(side, depth, 0.0)
    radius = packs.sqrt(-2.0 * log_tail)
    y = (2 / (_NEAR - _FAR)) / (radius + 3.0) - (_NEAR + _FAR) / (_NEAR - _FAR)
    distance = radius - polynomial(y, _QUANTILE)
    return if_negative(side, distance, 0.0 - distance)
