"""Choice probabilities for errors that are k common factors plus independent parts.

Given x, the chosen class c's own error and the factors, the rivals are independent:

    P = E Π_j Φ(a_j + b_jᵀx),   a_j = margin_j / σ_j,   b_j = (σ_c, λ_c − λ_j) / σ_j.

So the cost is linear in the classes. The points are logistic about the integrand's mode, which
makes it vanish at the ends of the lattice to all orders, and the error fall faster than any power.
"""

import math
from typing import NamedTuple

import numpy as np

from mnpbridge.compiler import packs
from mnpbridge.compiler.jit import kernel, routine
from mnpbridge.compiler.packs import WIDTH, absolute, copies, get, larger, put, smaller
from mnpbridge.core.types import Array
from mnpbridge.orthant import choice_packs
from mnpbridge.orthant.choice_packs import FACTORS_A_LOG, Choices, Found, inside, wrapped
from mnpbridge.orthant.packed_normal import cdf, exp, log

_LEAST_SD = 1e-4
# Newton's method for the mode: a step in its SDs that ends it, and the first that is damped.
_SHORT, _DAMPED, _MOST_STEPS = 0.4, 6, 40
_MOST_BEND = 1.0


class _Work(NamedTuple):
    """Packs. With m = k + 1, a rival has a row of 1 + m: a_j, then b_j."""

    lines: Array  # (d·(1 + m),)
    by_lines: Array
    margins: Array  # (d,) then the gradient in them
    inverse_sds: Array
    hazards: Array
    shifts: Array  # (m,)
    mode: Array
    node: Array
    factor: Array  # (m·m,) of the curvature, with the inverses of the pivots on its diagonal


def seconds_each(dim: int, factors: int, draws: int) -> float:
    """A forecast for one case and its gradient, on one core."""
    return 1e-7 + (dim + 1) * (draws + 7 + 5 * factors) * (1.8e-9 + 3e-10 * factors)


def simulate(cases: Choices, parts: Array, draws: int, key: int, units: int) -> Found:
    """`parts` is (L, 1 + k): each class's own SD, of either sign, and its loadings."""
    (count, dim), size = cases.rivals.shape, parts.shape[1]
    found = Found(
        np.empty(count),
        np.zeros((len(cases.weights), len(parts) - 1)),
        np.zeros((units, *parts.shape)),
    )
    rows = [dim * (1 + size)] * 2 + [dim] * 3 + [size] * 3 + [size * size]
    memory, ends = packs.zeros(sum(rows)), np.cumsum(rows).tolist()
    work = _Work(*(memory[end - each : end] for each, end in zip(rows, ends, strict=True)))
    positive = parts.copy()
    positive[:, 0] = np.maximum(np.abs(parts[:, 0]), _LEAST_SD)
    points, width = choice_packs.lattice(draws, size), _width(draws, size)
    _simulate(cases, positive, points, width, key, found, work)
    found.by_errors[:, :, 0] *= np.sign(parts[:, 0])
    return found


def _width(draws: int, size: int) -> float:
    """The logistic's scale, in SDs. More points along each axis can afford to reach further."""
    return min(0.5 + 0.22 * math.log2(draws) / size, 2.0)


@kernel
def _simulate(
    cases: Choices, parts: Array, points: Array, width: float, key: int, found: Found, work: _Work
) -> None:
    dim, size, with_gradients = len(work.margins), len(work.mode), len(cases.weights) > 0
    for first in range(0, len(cases.chosen), WIDTH):
        choice_packs.load(cases, first, key, work.margins, work.shifts)
        _draw_lines(cases, first, parts, work)
        reference, total = _find_mode(work), copies(0.0)
        for j in range(len(work.by_lines)):
            put(work.by_lines, j, 0.0)
        for point in range(len(points)):
            stretch = _place_node(points[point], width, work)
            weight = stretch * exp(_log_integrand(work.node, work) - reference)
            total += weight
            for j in range(dim if with_gradients else 0):
                at, slope = j * (1 + size), weight * get(work.hazards, j)
                put(work.by_lines, at, get(work.by_lines, at) + slope)
                for m in range(size):
                    so_far = get(work.by_lines, at + 1 + m)
                    put(work.by_lines, at + 1 + m, so_far + slope * get(work.node, m))
        total = larger(total, 1e-20)
        log_prob = reference + log(total / len(points))
        for m in range(size):
            log_prob += log(get(work.factor, m * size + m) * (width / math.sqrt(2 * math.pi)))
        put(work.node, 0, log_prob)
        for lane in range(min(WIDTH, len(cases.chosen) - first)):
            found.log_probs[first + lane] = work.node[0, lane]
        if with_gradients:
            _add_gradients(cases, first, total, work, found)


@routine
def _draw_lines(cases: Choices, first: int, parts: Array, work: _Work) -> None:
    dim, size = len(work.margins), len(work.mode)
    for lane in range(WIDTH):
        i = min(first + lane, len(cases.chosen) - 1)
        own = parts[cases.chosen[i]]
        for j in range(dim):
            at, other = j * (1 + size) + 1, parts[max(cases.rivals[i, j], 0)]
            work.inverse_sds[j, lane], work.lines[at, lane] = other[0], own[0]
            for m in range(1, size):
                work.lines[at + m, lane] = own[m] - other[m]
    for j in range(dim):
        at, inverse = j * (1 + size), 1.0 / get(work.inverse_sds, j)
        put(work.inverse_sds, j, inverse)
        put(work.lines, at, get(work.margins, j))
        for m in range(1 + size):
            put(work.lines, at + m, get(work.lines, at + m) * inverse)


@routine
def _log_integrand(x: Array, work: _Work) -> packs.Pack:
    """Less the normal's constant. It leaves the hazards, and the rivals' bounds in `margins`."""
    size, product, value = len(x), copies(1.0), copies(0.0)
    for m in range(size):
        value -= 0.5 * get(x, m) * get(x, m)
    for j in range(len(work.hazards)):
        bound = get(work.lines, j * (1 + size))
        for m in range(size):
            bound += get(work.lines, j * (1 + size) + 1 + m) * get(x, m)
        body, depth, hazard, _ = cdf(bound)
        put(work.hazards, j, hazard)
        put(work.margins, j, bound)
        product *= body
        value += depth
        if j % FACTORS_A_LOG == FACTORS_A_LOG - 1:
            product, value = copies(1.0), value + log(larger(product, 1e-37))
    return value + log(larger(product, 1e-37))


@routine
def _find_mode(work: _Work) -> packs.Pack:
    """Nearly the mode, the curvature's Cholesky factor there, and the log of the integrand."""
    size, factor, step = len(work.mode), work.factor, work.node
    for m in range(size):
        put(work.mode, m, 0.0)
    for iteration in range(_MOST_STEPS):
        value = _log_integrand(work.mode, work)
        _differentiate(work, copies(1e30))
        length = _factorise(work)
        _unwhiten(step, factor)
        put(work.by_lines, 0, length)
        longest = 0.0
        for lane in range(WIDTH):
            longest = max(longest, work.by_lines[0, lane])
        # A lane that is there waits with its last step, so that no case depends on its neighbours.
        last, share = 1.0 if longest < _SHORT**2 else 0.0, 1.0 if iteration < _DAMPED else 0.5
        for m in range(size):
            move = get(step, m) * packs.if_negative(length - _SHORT**2, last, share)
            put(work.mode, m, get(work.mode, m) + move)
        if last:
            break
    # A rival with a tiny own SD is a wall. Its curvature says nothing of the mass beside it, which
    # reaches about 1/|x| from there.
    most = copies(_MOST_BEND)
    for m in range(size):
        most += _MOST_BEND * get(work.mode, m) * get(work.mode, m)
    _differentiate(work, most)
    _factorise(work)
    return value


@routine
def _factorise(work: _Work) -> packs.Pack:
    """After `_differentiate`: factorise the curvature, whiten the gradient, and give its square."""
    size, factor, step, length = len(work.mode), work.factor, work.node, copies(0.0)
    for m in range(size):
        for k in range(m + 1):
            entry = get(factor, m * size + k)
            for other in range(k):
                entry -= get(factor, m * size + other) * get(factor, k * size + other)
            if k < m:
                put(factor, m * size + k, entry * get(factor, k * size + k))
                put(step, m, get(step, m) - get(factor, m * size + k) * get(step, k))
            else:
                put(factor, m * size + m, 1.0 / packs.sqrt(larger(entry, 1.0)))
        put(step, m, get(step, m) * get(factor, m * size + m))
        length += get(step, m) * get(step, m)
    return length


@routine
def _differentiate(work: _Work, most: packs.Pack) -> None:
    """After `_log_integrand` at `mode`: the gradient in `node`, and the curvature in `factor`.

    No rival adds more than `most` to it.
    """
    size = len(work.mode)
    for m in range(size):
        put(work.node, m, 0.0 - get(work.mode, m))
        for k in range(m + 1):
            put(work.factor, m * size + k, 1.0 if k == m else 0.0)
    for j in range(len(work.hazards)):
        at, hazard, bound = j * (1 + size) + 1, get(work.hazards, j), get(work.margins, j)
        # Far out, the sum cancels.
        bend = packs.if_negative(bound + 30.0, 1.0, smaller(absolute(hazard * (bound + hazard)), 1))
        steepness = copies(1e-6)
        for m in range(size):
            steepness += get(work.lines, at + m) * get(work.lines, at + m)
        bend = smaller(bend, most / steepness)
        for m in range(size):
            slope = get(work.lines, at + m)
            put(work.node, m, get(work.node, m) + hazard * slope)
            for k in range(m + 1):
                so_far = get(work.factor, m * size + k)
                put(work.factor, m * size + k, so_far + bend * slope * get(work.lines, at + k))


@routine
def _unwhiten(vector: Array, factor: Array) -> None:
    """Solve with the transpose of the factor."""
    size = len(vector)
    for m in range(size - 1, -1, -1):
        entry = get(vector, m)
        for k in range(m + 1, size):
            entry -= get(factor, k * size + m) * get(vector, k)
        put(vector, m, entry * get(factor, m * size + m))


@routine
def _place_node(point: Array, width: float, work: _Work) -> packs.Pack:
    """Set `node`, and give one over the standard logistic's density there."""
    size, density = len(work.mode), copies(1.0)
    for m in range(size):
        level = inside(wrapped(get(work.shifts, m) + point[m]))
        put(work.node, m, width * log(level / (1.0 - level)))
        density *= level * (1.0 - level)
    _unwhiten(work.node, work.factor)
    for m in range(size):
        put(work.node, m, get(work.node, m) + get(work.mode, m))
    return 1.0 / larger(density, 1e-20)


@routine
def _add_gradients(
    cases: Choices, first: int, total: packs.Pack, work: _Work, found: Found
) -> None:
    """From a_j and b_j, through their common divisor σ_j, to the margins and the parts."""
    dim, size = len(work.margins), len(work.mode)
    for j in range(dim):
        scale, by_sd = get(work.inverse_sds, j) / total, copies(0.0)
        for at in range(j * (1 + size), (j + 1) * (1 + size)):
            put(work.by_lines, at, get(work.by_lines, at) * scale)
            by_sd -= get(work.by_lines, at) * get(work.lines, at)
        put(work.margins, j, get(work.by_lines, j * (1 + size)))
        put(work.hazards, j, by_sd)
    choice_packs.unload(cases, first, work.margins, found.by_utilities)
    for lane in range(min(WIDTH, len(cases.chosen) - first) if len(found.by_errors) else 0):
        i = first + lane
        weight, out = cases.weights[i], found.by_errors[cases.units[i]]
        for j in range(dim):
            if cases.rivals[i, j] >= 0:
                out[cases.rivals[i, j], 0] += weight * work.hazards[j, lane]
        for m in range(size):
            by_own = 0.0
            for j in range(dim):
                slope = weight * work.by_lines[j * (1 + size) + 1 + m, lane]
                by_own += slope
                if m and cases.rivals[i, j] >= 0:
                    out[cases.rivals[i, j], m] -= slope
            out[cases.chosen[i], m] += by_own
