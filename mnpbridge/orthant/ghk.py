"""Choice probabilities for any covariance, by Geweke, Hajivassiliou and Keane's simulator.

Each case has its own order of the rivals, and so its own Cholesky factor. The covariance comes as
Γ, half the variance of the difference of each two errors, so that Λ_jk = Γ_cj + Γ_ck − Γ_jk for the
chosen class c. Triangles are stored by rows.
"""

from typing import NamedTuple

import numpy as np

from mnpbridge.compiler import packs
from mnpbridge.compiler.jit import kernel, routine
from mnpbridge.compiler.packs import WIDTH, absolute, copies, get, larger, put, smaller
from mnpbridge.core.types import Array
from mnpbridge.orthant import choice_packs
from mnpbridge.orthant.choice_packs import FACTORS_A_LOG, Choices, Found, inside, wrapped
from mnpbridge.orthant.packed_normal import cdf, exp, log, truncated_quantile

_LEAST_PIVOT = 1e-7


class _Work(NamedTuple):
    """Packs: two triangles, then vectors of d."""

    factor: Array  # with the inverses of the pivots on its diagonal
    by_factor: Array
    margins: Array
    by_margins: Array
    shifts: Array
    bounds: Array
    draws: Array
    hazards: Array  # then the adjoints of the margins
    slopes: Array


def seconds_each(dim: int, draws: int) -> float:
    """A forecast for one case and its gradient, on one core."""
    return 8e-8 + dim * (draws * (4.5e-9 + 8e-11 * dim) + 2.5e-9 * dim + 4e-11 * dim**2)


def simulate(cases: Choices, error_cov: Array, draws: int, key: int, units: int) -> Found:
    """With `by_errors` as (units, J, J) gradients in Ω."""
    (count, dim), others = cases.rivals.shape, len(error_cov)
    padded = np.zeros((others + 1, others + 1))
    padded[:others, :others] = error_cov
    halves = ((padded.diagonal() + padded.diagonal()[:, None]) / 2 - padded).astype(np.float32)
    found = Found(
        np.empty(count), np.zeros((len(cases.weights), others)), np.zeros((units, *padded.shape))
    )
    cells = dim * (dim + 1) // 2
    memory = packs.zeros(2 * cells + 7 * dim)
    work = _Work(
        memory[:cells], memory[cells : 2 * cells], *memory[2 * cells :].reshape(7, dim, -1)
    )
    _simulate(cases, halves, choice_packs.lattice(draws, dim), key, found, work)
    both = (found.by_errors + found.by_errors.swapaxes(1, 2)) / 2
    by_cov = both.sum(axis=2)[:, :, None] * np.eye(others + 1) - both
    return found._replace(by_errors=by_cov[:, :others, :others])


@kernel
def _simulate(
    cases: Choices, halves: Array, points: Array, key: int, found: Found, work: _Work
) -> None:
    dim, with_gradients = len(work.margins), len(cases.weights) > 0
    for first in range(0, len(cases.chosen), WIDTH):
        choice_packs.load(cases, first, key, work.margins, work.shifts)
        _factorise(cases, first, halves, work.factor, work.bounds)
        for j in range(len(work.by_factor)):
            put(work.by_factor, j, 0.0)
        for j in range(dim):
            put(work.by_margins, j, 0.0)
        reference = total = copies(0.0)
        for point in range(len(points)):
            log_weight = _forward(points[point], work)
            if point == 0:
                reference = log_weight
            weight = exp(log_weight - reference)
            total += weight
            if with_gradients:
                _backward(weight, work)
        put(work.bounds, 0, reference + log(total / len(points)))
        for lane in range(min(WIDTH, len(cases.chosen) - first)):
            found.log_probs[first + lane] = work.bounds[0, lane]
        if with_gradients:
            for j in range(len(work.by_factor)):
                put(work.by_factor, j, get(work.by_factor, j) / total)
            for j in range(dim):
                put(work.by_margins, j, get(work.by_margins, j) / total)
            choice_packs.unload(cases, first, work.by_margins, found.by_utilities)
            if len(found.by_errors):
                _add_covariance_gradient(cases, first, work, found.by_errors)


@routine
def _factorise(cases: Choices, first: int, halves: Array, factor: Array, own: Array) -> None:
    dim = len(own)
    for lane in range(WIDTH):
        i, at = min(first + lane, len(cases.chosen) - 1), 0
        rivals, chosen = cases.rivals[i], cases.chosen[i]
        for j in range(dim):
            is_real, row = rivals[j] >= 0, halves[max(rivals[j], 0)]
            own[j, lane] = row[chosen] if is_real else 0.5
            for k in range(j):
                factor[at + k, lane] = row[rivals[k]] if is_real else 0.5 + own[k, lane]
            factor[at + j, lane] = 0.0
            at += j + 1
    for j in range(dim):
        row_j = j * (j + 1) // 2
        for k in range(j + 1):
            row_k = k * (k + 1) // 2
            entry = get(own, j) + get(own, k) - get(factor, row_j + k)
            for m in range(k):
                entry -= get(factor, row_j + m) * get(factor, row_k + m)
            if k < j:
                put(factor, row_j + k, entry * get(factor, row_k + k))
            else:
                put(factor, row_j + j, 1.0 / packs.sqrt(larger(entry, _LEAST_PIVOT)))


@routine
def _forward(point: Array, work: _Work) -> packs.Pack:
    """One path: the log of its weight."""
    dim, at = len(work.margins), 0
    product, log_weight = copies(1.0), copies(0.0)
    for k in range(dim):
        bound = get(work.margins, k)
        for j in range(k):
            bound += get(work.factor, at + j) * get(work.draws, j)
        bound *= get(work.factor, at + k)
        at += k + 1
        body, depth, hazard, tail = cdf(bound)
        put(work.bounds, k, bound)
        put(work.hazards, k, hazard)
        product *= body
        log_weight += depth
        if k % FACTORS_A_LOG == FACTORS_A_LOG - 1:
            product, log_weight = copies(1.0), log_weight + log(product)
        if k < dim - 1:
            level = inside(absolute(2.0 * wrapped(get(work.shifts, k) + point[k]) - 1.0))
            draw = truncated_quantile(bound, level, body, depth, tail)
            put(work.draws, k, draw)
            put(work.slopes, k, smaller(level * exp(0.5 * (draw - bound) * (draw + bound)), 1.0))
    return log_weight + log(product)


@routine
def _backward(weight: packs.Pack, work: _Work) -> None:
    """Add the path's gradient in the margins and in the Cholesky factor."""
    dim, adjoints = len(work.margins), work.hazards
    for k in range(dim - 1, -1, -1):
        row, passed = k * (k + 1) // 2, copies(0.0)
        for j in range(dim - 1, k, -1):
            passed += get(work.factor, j * (j + 1) // 2 + k) * get(adjoints, j)
        adjoint = weight * get(work.hazards, k) - get(work.slopes, k) * passed
        adjoint *= get(work.factor, row + k)
        put(adjoints, k, adjoint)
        put(work.by_margins, k, get(work.by_margins, k) + adjoint)
        for j in range(k):
            put(
                work.by_factor, row + j, get(work.by_factor, row + j) + adjoint * get(work.draws, j)
            )
        put(work.by_factor, row + k, get(work.by_factor, row + k) - adjoint * get(work.bounds, k))


@routine
def _add_covariance_gradient(cases: Choices, first: int, work: _Work, by_halves: Array) -> None:
    """Cholesky's algorithm in reverse reaches Λ, whose entries are sums of Γ's."""
    dim, factor, back, by_own = len(work.margins), work.factor, work.by_factor, work.bounds
    for j in range(dim):
        put(by_own, j, 0.0)
    for j in range(dim - 1, -1, -1):
        row_j = j * (j + 1) // 2
        for k in range(j, -1, -1):
            row_k = k * (k + 1) // 2
            entry = get(back, row_j + k) * get(factor, row_k + k) * (0.5 if k == j else 1.0)
            for m in range(k + (k < j)):
                put(back, row_k + m, get(back, row_k + m) - entry * get(factor, row_j + m))
            for m in range(k):
                put(back, row_j + m, get(back, row_j + m) - entry * get(factor, row_k + m))
            put(back, row_j + k, entry)
            put(by_own, j, get(by_own, j) + entry)
            put(by_own, k, get(by_own, k) + entry)
    for lane in range(min(WIDTH, len(cases.chosen) - first)):
        i, at = first + lane, 0
        rivals, weight, out = cases.rivals[i], cases.weights[i], by_halves[cases.units[i]]
        for j in range(dim):
            if rivals[j] < 0:
                break
            row = out[rivals[j]]
            row[cases.chosen[i]] += weight * by_own[j, lane]
            for k in range(j):
                row[rivals[k]] -= weight * back[at + k, lane]
            at += j + 1
