"""Probabilities and moments in four dimensions, away from the tails.

As in `plackett`, a path couples one coordinate to the others. Along it, ∂P/∂ρ_ab is the density
of (a, b) times a bivariate probability. The moments need the same six terms at the path's end, and
four trivariate probabilities. What this cannot do accurately is left to `cubature`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mnpbridge.compiler.jit import inline, kernel, routine, variable
from mnpbridge.core.types import Array
from mnpbridge.numerics.elementary import exp
from mnpbridge.numerics.vectors import copy, fill
from mnpbridge.orthant import factor, plackett
from mnpbridge.orthant.lanes import LANES, WIDTH, Lanes
from mnpbridge.orthant.normal import cdf, pdf

DIM = 4
# Below this determinant of the correlations, the conditional ones lose too many digits.
_MIN_DETERMINANT = 1e-10

_FOUR = np.dtype(
    [
        ("bound", float, (DIM, WIDTH)),
        ("corr", float, (DIM, DIM, WIDTH)),
        ("scale", float, (DIM, WIDTH)),
        ("prob", float, (WIDTH,)),
        ("least_prob", float, (WIDTH,)),  # that is accurate
        # The multiple correlation of coordinate 0 on the rest, and the path's end in τ.
        ("multiple", float, (WIDTH,)),
        ("end", float, (WIDTH,)),
        # Derivatives of P in the bounds.
        ("first", float, (DIM, WIDTH)),
        ("second", float, (DIM, DIM, WIDTH)),
        # Each lane's place in the batch, and its coordinate that was swapped with 0.
        ("problem", np.int64, (WIDTH,)),
        ("loosest", np.int64, (WIDTH,)),
        # The share of coordinate 0's correlations that the path has reached.
        ("share", float, (WIDTH,)),
        ("scratch", float, (11, WIDTH)),
    ]
)
#: One record of dtype _FOUR.
Four = Any


class Workspace(NamedTuple):
    """Scratch memory for one thread: one record of each kind."""

    four: Array
    lanes: Array


def workspace() -> Workspace:
    """Scratch memory for one thread."""
    return Workspace(np.zeros(1, _FOUR), np.zeros(1, LANES))


@kernel
def integrate(
    mean: Array,
    cov: Array,
    which: Array,
    log_prob: Array,
    out_mean: Array,
    out_cov: Array,
    work: Workspace,
) -> None:
    """As `quadrature.integrate`, but `log_prob` is NaN for the problems that are left."""
    four, lanes, count = work.four[0], work.lanes[0], variable(0)
    for n in range(len(mean)):
        log_prob[n], block = np.nan, cov[which[n]]
        if not factor.is_exact(block) and _standardise(mean[n], block, four, count):
            four.problem[count] = n
            count += 1
        if count == WIDTH or (count and n == len(mean) - 1):
            _probability(four, lanes, count)
            if len(out_mean):
                _derivatives(four, lanes, count)
                _write_moments(four, lanes, count, out_mean, out_cov)
            for i in range(count):
                if not lanes.hard[i] and four.prob[i] > four.least_prob[i]:
                    log_prob[four.problem[i]] = min(math.log(four.prob[i]), 0.0)
            count = variable(0)


@inline
def _swapped(k: int, loosest: int) -> int:
    return loosest if k == 0 else (0 if k == loosest else k)


@routine
def _standardise(mean: Array, cov: Array, four: Four, i: int) -> bool:
    """Fill lane i, with the coordinate that depends least on the others first."""
    scale, corr = four.scratch[DIM], four.scratch[:DIM]
    for j in range(DIM):
        scale[j] = math.sqrt(cov[j, j])
        for k in range(j + 1):
            corr[j, k] = corr[k, j] = cov[j, k] / (scale[j] * scale[k]) if k < j else 1.0
    loosest, least, det = 0, np.inf, 0.0
    for a in range(DIM):
        b, c, d = (a + 1) % DIM, (a + 2) % DIM, (a + 3) % DIM
        bc, bd, cd = corr[b, c], corr[b, d], corr[c, d]
        minor = 1.0 - bc * bc - bd * bd - cd * cd + 2.0 * bc * bd * cd
        if minor < least:
            ab, ac, ad = corr[a, b], corr[a, c], corr[a, d]
            explained = ab * (ab * (1.0 - cd * cd) + 2.0 * ac * (bd * cd - bc))
            explained += ac * (ac * (1.0 - bd * bd) + 2.0 * ad * (bc * bd - cd))
            explained += ad * (ad * (1.0 - bc * bc) + 2.0 * ab * (bc * cd - bd))
            loosest, least, det = a, minor, minor - explained
            four.multiple[i] = math.sqrt(abs(explained / minor) + 1e-200)
    four.loosest[i] = loosest
    for j in range(DIM):
        row = _swapped(j, loosest)
        four.scale[j, i], four.bound[j, i] = scale[row], mean[row] / scale[row]
        for k in range(DIM):
            four.corr[j, k, i] = corr[row, _swapped(k, loosest)]
    four.least_prob[i] = max(plackett.MIN_PROBABILITY, plackett.MIN_PRODUCT / det)
    return det > _MIN_DETERMINANT


@routine
def _probability(four: Four, lanes: Lanes, count: int) -> None:
    for i in range(count):
        lanes.hard[i] = 0.0
        for k in range(3):
            lanes.bound[k, i] = four.bound[k + 1, i]
            lanes.corr[k, i] = four.corr[(k + 1) % 3 + 1, (k + 2) % 3 + 1, i]
    plackett.triple_probability(lanes, count)
    for i in range(count):
        four.prob[i], lanes.rho[i] = cdf(four.bound[0, i]) * lanes.prob[i], four.multiple[i]
    rule = plackett.choose_rule(lanes, count)
    copy(lanes.scratch[0], four.end[:], count)
    for node in range(plackett.SIZES[rule]):
        place, weight = plackett.NODES[rule, node], plackett.WEIGHTS[rule, node]
        for i in range(count):
            tau = four.end[i] * place
            inverse = 1.0 / ((1.0 + tau * tau) * four.multiple[i])
            four.share[i] = 2.0 * tau * inverse
            speed = 2.0 * four.end[i] * (1.0 - tau * tau) * inverse * inverse * four.multiple[i]
            four.first[0, i] = weight * speed
        for b in range(1, DIM):
            _edge(four, lanes, count, variable(0), b)
            for i in range(count):
                four.prob[i] += four.first[0, i] * four.corr[0, b, i] * lanes.pair_prob[i]


@routine
def _edge(four: Four, lanes: Lanes, count: int, a: int, b: int) -> None:
    """pair_prob = ∂P/∂ρ_ab = ∂²P/∂t_a∂t_b for a < b, with a's correlations times `share`."""
    c = 0 if a > 0 else (1 if b > 1 else 2)
    d, s = 6 - a - b - c, four.scratch
    for row, j in enumerate((a, b, c, d)):
        copy(four.bound[j], s[row], count)
    for row, (j, k) in enumerate(((a, b), (a, c), (a, d), (b, c), (b, d), (c, d))):
        copy(four.corr[j, k], s[DIM + row], count)
    for i in range(count):
        ab, ac, ad = four.share[i] * s[4, i], four.share[i] * s[5, i], four.share[i] * s[6, i]
        bc, bd, cd = s[7, i], s[8, i], s[9, i]
        # Given b, and then given what is left of a, in units of its own SD.
        unit = 1.0 / math.sqrt(1.0 - ab * ab)
        rest, ac, ad = (s[0, i] - ab * s[1, i]) * unit, (ac - ab * bc) * unit, (ad - ab * bd) * unit
        unit_c = 1.0 / math.sqrt(1.0 - bc * bc - ac * ac)
        unit_d = 1.0 / math.sqrt(1.0 - bd * bd - ad * ad)
        s[2, i] = (s[2, i] - bc * s[1, i] - ac * rest) * unit_c
        s[3, i] = (s[3, i] - bd * s[1, i] - ad * rest) * unit_d
        s[9, i] = (cd - bc * bd - ac * ad) * unit_c * unit_d
        s[10, i] = exp(-0.5 * (s[1, i] * s[1, i] + rest * rest)) * unit * (0.5 / math.pi)
    for i in range(count):
        lanes.h[i], lanes.k[i], lanes.rho[i] = s[2, i], s[3, i], s[9, i]
    plackett.pair_probability(lanes, count)
    for i in range(count):
        lanes.pair_prob[i] *= s[10, i]


@routine
def _derivatives(four: Four, lanes: Lanes, count: int) -> None:
    """first = ∇P and second = ∇²P."""
    unit = four.scratch
    fill(four.share[:], 1.0, count)
    for a in range(DIM):
        for k in range(3):
            b = (a + 1 + k) % DIM
            for i in range(count):
                ab = four.corr[a, b, i]
                unit[k, i] = 1.0 / math.sqrt(1.0 - ab * ab)
                lanes.bound[k, i] = (four.bound[b, i] - ab * four.bound[a, i]) * unit[k, i]
        for k in range(3):
            m, n = (k + 1) % 3, (k + 2) % 3
            b, c = (a + 1 + m) % DIM, (a + 1 + n) % DIM
            for i in range(count):
                partial = four.corr[b, c, i] - four.corr[a, b, i] * four.corr[a, c, i]
                lanes.corr[k, i] = partial * unit[m, i] * unit[n, i]
        plackett.triple_probability(lanes, count)
        for i in range(count):
            four.first[a, i] = pdf(four.bound[a, i]) * lanes.prob[i]
        for b in range(a):
            _edge(four, lanes, count, b, a)
            copy(lanes.pair_prob[:], four.second[a, b], count)
            copy(lanes.pair_prob[:], four.second[b, a], count)
    for a in range(DIM):
        for i in range(count):
            four.second[a, a, i] = -four.bound[a, i] * four.first[a, i]
        for b in range(DIM):
            for i in range(count if b != a else 0):
                four.second[a, a, i] -= four.corr[a, b, i] * four.second[a, b, i]


@routine
def _write_moments(four: Four, lanes: Lanes, count: int, mean: Array, cov: Array) -> None:
    """mean = t + R g and cov = R + R G R, where g = ∇P/P and G = ∇²P/P − g gᵀ."""
    shift, bent = four.scratch[DIM], four.scratch[:DIM]
    for i in range(count):
        n, inverse = four.problem[i], 1.0 / four.prob[i]
        for j in range(DIM):
            shift[j] = 0.0
            fill(bent[j], 0.0, variable(DIM))
            for a in range(DIM):
                weight = four.corr[j, a, i] * inverse
                shift[j] += weight * four.first[a, i]
                for b in range(DIM):
                    bent[j, b] += weight * four.second[a, b, i]
            row = _swapped(j, four.loosest[i])
            mean[n, row] = four.scale[j, i] * (four.bound[j, i] + shift[j])
            for k in range(j + 1):
                entry = four.corr[j, k, i] - shift[j] * shift[k]
                for b in range(DIM):
                    entry += bent[j, b] * four.corr[b, k, i]
                column, units = _swapped(k, four.loosest[i]), four.scale[j, i] * four.scale[k, i]
                cov[n, row, column] = cov[n, column, row] = units * entry
            if not entry > plackett.MIN_VARIANCE:
                lanes.hard[i] = 1.0
