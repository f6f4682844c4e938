"""Probabilities and moments in two and three dimensions, away from the tails.

Plackett's identity (1954) writes the probability as an integral along a path of correlation
matrices. The substitution r = 2τ/(1 + τ²) removes the square root at r = 1 with no trigonometry.
The moments follow from the derivatives of the probability (Tallis, 1961). Accuracy is absolute,
so lanes with a small probability or a correlation near ±1 are marked as hard.
"""

import math

import numpy as np

from mnpbridge.compiler.jit import inline, routine
from mnpbridge.core.types import Array
from mnpbridge.numerics.elementary import exp, log
from mnpbridge.orthant.lanes import Lanes
from mnpbridge.orthant.normal import cdf, pdf

# Beyond this, rounding in 1 − r² shows in the moments.
_MAX_CORRELATION = 1 - 1e-7
MIN_PROBABILITY = 1e-6
MIN_VARIANCE = 1e-3
# Rounding grows as the probability and the determinant of the correlations fall.
MIN_PRODUCT = 1e-12
# Gauss-Legendre rules, and the largest correlation at which each has an error below 1e-14.
SIZES = np.array([6, 8, 10, 13, 16, 20, 28, 48, 96, 144])
_REACH = np.array([0.3, 0.53, 0.7, 0.85, 0.92, 0.965, 0.99, 0.999, 1 - 3e-6, 1.0])
# The integrand is singular at τ = 1. A panel of this many nodes may end within this share of its
# length from there, so the longest rules are panels that shrink by that share.
_PANEL, _SHRINK = 48, 0.045


def _rule(size: int) -> tuple[Array, Array]:
    """Nodes and weights on (0, 1)."""
    points, masses = np.polynomial.legendre.leggauss(min(size, _PANEL))
    edges = np.append(1 - _SHRINK ** np.arange(size // len(points)), 1.0)[:, None]
    lengths = np.diff(edges, axis=0)
    return (edges[:-1] + lengths * (points + 1) / 2).ravel(), (lengths * masses / 2).ravel()


NODES, WEIGHTS = np.zeros((2, len(SIZES), SIZES[-1]))
for _row, _size in enumerate(SIZES):
    NODES[_row, :_size], WEIGHTS[_row, :_size] = _rule(_size)


@routine
def choose_rule(lanes: Lanes, count: int) -> int:
    """The smallest rule that serves all of `rho`. Leaves each path's end, in τ, in scratch[0]."""
    largest = 0.0
    for i in range(count):
        size = abs(lanes.rho[i])
        if size <= _MAX_CORRELATION:
            largest = max(largest, size)
        else:
            lanes.hard[i], lanes.rho[i] = 1.0, 0.0
    for i in range(count):
        lanes.scratch[0, i] = lanes.rho[i] / (1.0 + math.sqrt(1.0 - lanes.rho[i] * lanes.rho[i]))
    rule = 0
    while _REACH[rule] < largest:
        rule += 1
    return rule


@routine
def pair_probability(lanes: Lanes, count: int) -> None:
    """pair_prob = Φ₂(h, k; rho)."""
    rule = choose_rule(lanes, count)
    for i in range(count):
        lanes.pair_prob[i] = cdf(lanes.h[i]) * cdf(lanes.k[i])
    for node in range(SIZES[rule]):
        place, weight = NODES[rule, node], WEIGHTS[rule, node] / math.pi
        for i in range(count):
            h, k, end = lanes.h[i], lanes.k[i], lanes.scratch[0, i]
            tau = end * place
            plus, minus = 1.0 + tau * tau, 1.0 - tau * tau
            inverse = 1.0 / (plus * minus * minus)
            exponent = (2.0 * tau * h * k - 0.5 * plus * (h * h + k * k)) * plus * plus * inverse
            lanes.pair_prob[i] += weight * end * minus * minus * inverse * exp(exponent)


@inline
def _edge(a: float, b: float, c: float, ab: float, ac: float, bc: float) -> float:
    """∂Φ₃/∂ρ_ab: the density of (a, b) times the conditional probability of the third."""
    free = 1.0 - ab * ab
    det = free - ac * ac - bc * bc + 2.0 * ab * ac * bc
    inverse = 1.0 / math.sqrt(free * det)
    scale = det * inverse * inverse  # 1 / free
    third = (c * free - a * (ac - ab * bc) - b * (bc - ab * ac)) * inverse
    bell = exp((ab * a * b - 0.5 * (a * a + b * b)) * scale)
    return bell * math.sqrt(scale) * cdf(third) * (0.5 / math.pi)


@routine
def triple_probability(lanes: Lanes, count: int) -> None:
    """prob = Φ₃, along the path that couples one coordinate to the most correlated pair."""
    s = lanes.scratch
    for i in range(count):
        a = 0 if abs(lanes.corr[0, i]) > abs(lanes.corr[1, i]) else 1
        a = a if abs(lanes.corr[a, i]) > abs(lanes.corr[2, i]) else 2
        b, c = (a + 1) % 3, (a + 2) % 3
        s[1, i], lanes.h[i], lanes.k[i] = lanes.bound[a, i], lanes.bound[b, i], lanes.bound[c, i]
        s[2, i], s[3, i], s[4, i] = lanes.corr[c, i], lanes.corr[b, i], lanes.corr[a, i]
        lanes.rho[i] = s[4, i]
    pair_probability(lanes, count)
    for i in range(count):
        lanes.prob[i] = cdf(s[1, i]) * lanes.pair_prob[i]
        ab, ac, bc = s[2, i], s[3, i], s[4, i]
        # The path meets a singular matrix where this multiple correlation would reach 1.
        multiple = math.sqrt((ab * ab + ac * ac - 2.0 * ab * ac * bc) / (1.0 - bc * bc) + 1e-200)
        lanes.rho[i], s[2, i], s[3, i] = multiple, ab / multiple, ac / multiple
    rule = choose_rule(lanes, count)
    for node in range(SIZES[rule]):
        place, weight = NODES[rule, node], WEIGHTS[rule, node]
        for i in range(count):
            tau = s[0, i] * place
            inverse = 1.0 / (1.0 + tau * tau)
            s[5, i], s[6, i] = 2.0 * tau * inverse * s[2, i], 2.0 * tau * inverse * s[3, i]
            s[7, i] = 2.0 * weight * s[0, i] * (1.0 - tau * tau) * inverse * inverse
        for i in range(count):
            edge = _edge(s[1, i], lanes.h[i], lanes.k[i], s[5, i], s[6, i], s[4, i])
            lanes.prob[i] += s[7, i] * s[2, i] * edge
        for i in range(count):
            edge = _edge(s[1, i], lanes.k[i], lanes.h[i], s[6, i], s[5, i], s[4, i])
            lanes.prob[i] += s[7, i] * s[3, i] * edge


@routine
def _take_log(lanes: Lanes, count: int) -> None:
    for i in range(count):
        prob = lanes.prob[i]
        lanes.hard[i] = lanes.hard[i] if prob > MIN_PROBABILITY else 1.0
        lanes.log_prob[i] = log(prob if prob < 1.0 else 1.0)


@routine
def _mark_narrow(lanes: Lanes, count: int, dim: int) -> None:
    """A small variance is a difference of large terms."""
    for k in range(dim):
        for i in range(count):
            lanes.hard[i] = lanes.hard[i] if lanes.cov[k, k, i] > MIN_VARIANCE else 1.0


@routine
def bivariate(lanes: Lanes, count: int, with_moments: bool) -> None:
    """Fill `log_prob` and `hard`, and on request `mean` and the lower triangle of `cov`."""
    for i in range(count):
        lanes.h[i], lanes.k[i] = lanes.bound[0, i], lanes.bound[1, i]
        lanes.rho[i], lanes.hard[i] = lanes.corr[2, i], 0.0
    pair_probability(lanes, count)
    for i in range(count):
        lanes.prob[i] = lanes.pair_prob[i]
    _take_log(lanes, count)
    if not with_moments:
        return
    for i in range(count):
        h, k, rho, inverse = lanes.h[i], lanes.k[i], lanes.rho[i], 1.0 / lanes.prob[i]
        free = math.sqrt(1.0 - rho * rho)
        k_given_h, h_given_k = (k - rho * h) / free, (h - rho * k) / free
        along_h = pdf(h) * cdf(k_given_h) * inverse
        along_k = pdf(k) * cdf(h_given_k) * inverse
        corner = free * pdf(h) * pdf(k_given_h) * inverse
        shift_h, shift_k = along_h + rho * along_k, along_k + rho * along_h
        bend_h, bend_k = h * along_h, k * along_k
        lanes.mean[0, i], lanes.mean[1, i] = h + shift_h, k + shift_k
        lanes.cov[0, 0, i] = 1.0 - bend_h + rho * (corner - rho * bend_k) - shift_h * shift_h
        lanes.cov[1, 1, i] = 1.0 - bend_k + rho * (corner - rho * bend_h) - shift_k * shift_k
        lanes.cov[1, 0, i] = rho * (1.0 - bend_h - bend_k) + corner - shift_h * shift_k
    _mark_narrow(lanes, count, 2)


@routine
def trivariate(lanes: Lanes, count: int, with_moments: bool) -> None:
    """As `bivariate`, in three dimensions."""
    for i in range(count):
        lanes.hard[i] = 0.0
    triple_probability(lanes, count)
    for i in range(count):
        a, b, c = lanes.corr[0, i], lanes.corr[1, i], lanes.corr[2, i]
        det = 1.0 - a * a - b * b - c * c + 2.0 * a * b * c
        lanes.hard[i] = lanes.hard[i] if det * lanes.prob[i] > MIN_PRODUCT else 1.0
    _take_log(lanes, count)
    if not with_moments:
        return
    for a in range(3):
        _derivatives(lanes, count, a)
    for i in range(count):
        _assemble(lanes, i)
    _mark_narrow(lanes, count, 3)


@routine
def _derivatives(lanes: Lanes, count: int, a: int) -> None:
    """first[a] = ∂P/∂t_a / P, and second[a] = ∂²P/∂t_b∂t_c / P for the other two."""
    b, c, s = (a + 1) % 3, (a + 2) % 3, lanes.scratch
    for i in range(count):
        s[1, i], s[2, i], s[3, i] = lanes.bound[a, i], lanes.bound[b, i], lanes.bound[c, i]
        s[4, i], s[5, i], s[6, i] = lanes.corr[c, i], lanes.corr[b, i], lanes.corr[a, i]
    for i in range(count):
        ab, ac, bc = s[4, i], s[5, i], s[6, i]
        scale_b, scale_c = 1.0 / math.sqrt(1.0 - ab * ab), 1.0 / math.sqrt(1.0 - ac * ac)
        lanes.h[i] = (s[2, i] - ab * s[1, i]) * scale_b
        lanes.k[i] = (s[3, i] - ac * s[1, i]) * scale_c
        lanes.rho[i] = (bc - ab * ac) * scale_b * scale_c
        s[7, i] = pdf(s[1, i]) / lanes.prob[i]
        s[8, i] = _edge(s[2, i], s[3, i], s[1, i], bc, ab, ac) / lanes.prob[i]
    pair_probability(lanes, count)
    for i in range(count):
        lanes.first[a, i], lanes.second[a, i] = s[7, i] * lanes.pair_prob[i], s[8, i]


@inline
def _assemble(lanes: Lanes, i: int) -> None:
    """mean = t + R g and cov = R + R G R, with g and G the derivatives of log P."""
    r12, r02, r01 = lanes.corr[0, i], lanes.corr[1, i], lanes.corr[2, i]
    g0, g1, g2 = lanes.first[0, i], lanes.first[1, i], lanes.first[2, i]
    p12, p02, p01 = lanes.second[0, i], lanes.second[1, i], lanes.second[2, i]
    t0, t1, t2 = lanes.bound[0, i], lanes.bound[1, i], lanes.bound[2, i]
    rows = (1.0, r01, r02), (r01, 1.0, r12), (r02, r12, 1.0)
    hessian = (
        (-(t0 + g0) * g0 - r01 * p01 - r02 * p02, p01 - g0 * g1, p02 - g0 * g2),
        (p01 - g0 * g1, -(t1 + g1) * g1 - r01 * p01 - r12 * p12, p12 - g1 * g2),
        (p02 - g0 * g2, p12 - g1 * g2, -(t2 + g2) * g2 - r02 * p02 - r12 * p12),
    )
    lanes.mean[0, i], lanes.mean[1, i], lanes.mean[2, i] = (
        t0 + _dot(rows[0], (g0, g1, g2)),
        t1 + _dot(rows[1], (g0, g1, g2)),
        t2 + _dot(rows[2], (g0, g1, g2)),
    )
    bent = _times(hessian, rows[0]), _times(hessian, rows[1]), _times(hessian, rows[2])
    lanes.cov[0, 0, i] = 1.0 + _dot(rows[0], bent[0])
    lanes.cov[1, 0, i] = r01 + _dot(rows[1], bent[0])
    lanes.cov[2, 0, i] = r02 + _dot(rows[2], bent[0])
    lanes.cov[1, 1, i] = 1.0 + _dot(rows[1], bent[1])
    lanes.cov[2, 1, i] = r12 + _dot(rows[2], bent[1])
    lanes.cov[2, 2, i] = 1.0 + _dot(rows[2], bent[2])


_Triple = tuple[float, float, float]


@inline
def _dot(left: _Triple, right: _Triple) -> float:
    return left[0] * right[0] + left[1] * right[1] + left[2] * right[2]


@inline
def _times(matrix: tuple[_Triple, _Triple, _Triple], vector: _Triple) -> _Triple:
    return _dot(matrix[0], vector), _dot(matrix[1], vector), _dot(matrix[2], vector)
