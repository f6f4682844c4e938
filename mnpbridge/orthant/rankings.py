"""Many rankings at once, by the paths of `tier_paths` on a randomly shifted lattice."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from mnpbridge.compiler.jit import kernel, routine
from mnpbridge.core.types import Array
from mnpbridge.numerics.elementary import exp, random_bits, uniform
from mnpbridge.numerics.vectors import add_up, cholesky, cholesky_reverse, copy, dot, fill
from mnpbridge.orthant import choice_packs, tier_paths, tier_tilts
from mnpbridge.orthant.tier_paths import BY_PIVOT, DRAW, LEVEL, MARGIN, TILT, Paths

_WIDTH = 64
_WEIGHT, _PRODUCT = range(2)


class Rankings(NamedTuple):
    """n cases, whose margins are N(mean[i], cov[which[i]])."""

    mean: Array  # (n, d)
    cov: Array  # (m, d, d)
    which: Array  # (n,)
    tiers: Array  # (n, d + 1)
    keys: Array  # (n,) each case's own shift of the points

    def for_kernels(self) -> "Rankings":
        """With the one set of types that they are compiled for."""
        kinds = float, float, np.int64, np.int16, np.int64
        return Rankings(*(np.require(*pair, ["C", "W"]) for pair in zip(self, kinds, strict=True)))


class _Sums(NamedTuple):
    """Weighted means over each case's paths. Those that are not wanted have no rows."""

    log_probs: Array  # (n,)
    by_mean: Array  # (n, d)
    by_cov: Array  # (n, d, d) in its lower triangle
    first: Array  # (n, d) of the margins
    second: Array  # (n, d, d) of their products, about the first path's


class _Work(NamedTuple):
    paths: Paths
    factor: Array  # (d, d)
    lanes: Array  # (2, width)
    origin: Array  # (d,) the first path's margins


def seconds_each(dim: int, draws: int) -> float:
    """A forecast for one case and its gradient, on one core."""
    return 2e-7 + dim * (draws * (1.8e-8 + 5e-10 * dim) + 1.5e-7 + 1e-8 * dim)


def find_tilts(cases: Rankings) -> Array:
    """(n, d)."""
    dim, found = cases.mean.shape[1], np.zeros(cases.mean.shape)
    _find_tilts(cases.for_kernels(), found, np.zeros((dim, dim)), tier_tilts.memory(dim))
    return found


def simulate(
    cases: Rankings, tilts: Array, draws: int, key: int, order: int
) -> tuple[Array, Array, Array]:
    """log P; from `order` 1 on its gradient in the mean; from 2 on that in the covariance."""
    found = _sums(cases, tilts, draws, key, [order > 0, order > 1, False, False])
    return found.log_probs, found.by_mean, (found.by_cov + found.by_cov.swapaxes(1, 2)) / 2


def moments(cases: Rankings, draws: int, with_moments: bool) -> tuple[Array, Array, Array]:
    """log P, and on request the margins' means and covariances given the ranking."""
    found = _sums(cases, find_tilts(cases), draws, 0, [False, False, with_moments, with_moments])
    return found.log_probs, found.first, found.second


def _sums(cases: Rankings, tilts: Array, draws: int, key: int, wanted: list[bool]) -> _Sums:
    count, dim = cases.mean.shape
    shapes = zip(wanted, [(dim,), (dim, dim)] * 2, strict=True)
    found = _Sums(np.empty(count), *(np.zeros((count * x, *shape)) for x, shape in shapes))
    tilts = np.require(tilts, float, ["C", "W"])
    _simulate(cases.for_kernels(), tilts, _points(draws, dim), key, found, _memory(dim))
    return found


def _memory(dim: int) -> _Work:
    lanes = np.zeros((2, _WIDTH))
    return _Work(tier_paths.memory(dim, _WIDTH), np.zeros((dim, dim)), lanes, np.zeros(dim))


@cache
def _points(draws: int, dim: int) -> Array:
    return np.array(choice_packs.lattice(draws, dim).T, float, order="C")


@routine
def _factorise(cases: Rankings, i: int, factor: Array) -> int:
    """The number of real margins, or −1 if their covariance has no Cholesky factor."""
    size = 0
    while size < len(factor) and cases.tiers[i, size + 1] >= 0:
        copy(cases.cov[cases.which[i], size], factor[size], size + 1)
        size += 1
    return size if cholesky(factor, size) else -1


@kernel
def _find_tilts(cases: Rankings, out: Array, factor: Array, work: tier_tilts.Sites) -> None:
    for i in range(len(out)):
        size = _factorise(cases, i, factor)
        if size > 1:
            tier_tilts.find(cases.tiers[i], size, factor, cases.mean[i], work, out[i])


@kernel
def _simulate(
    cases: Rankings, tilts: Array, points: Array, key: int, out: _Sums, work: _Work
) -> None:
    rows, weight, draws = work.paths.rows, work.lanes[_WEIGHT], points.shape[1]
    for i in range(len(out.log_probs)):
        size, stream = _factorise(cases, i, work.factor), random_bits(key, cases.keys[i]) << 11
        if size <= 0:
            out.log_probs[i] = 0.0 if size == 0 else np.nan
            continue
        reference = total = 0.0
        for first in range(0, draws, _WIDTH):
            count, drawn = min(_WIDTH, draws - first), size - (len(out.first) == 0)
            for k in range(size):
                fill(rows[MARGIN, k], cases.mean[i, k], count)
                fill(rows[TILT, k], tilts[i, k], count)
                _shift(points[k, first:], uniform(stream, k), count, rows[LEVEL, k])
            tier_paths.forward(cases.tiers[i], size, drawn, work.factor, count, work.paths, weight)
            if first == 0:
                reference = weight[0]
                for s in range(count):
                    reference = max(reference, weight[s])
            for s in range(count):
                weight[s] = exp(weight[s] - reference)
            total += add_up(weight, count)
            if len(out.by_mean):
                tier_paths.backward(cases.tiers[i], size, work.factor, count, work.paths, weight)
                _add_gradients(i, size, count, out, rows)
            if len(out.first):
                _add_moments(i, size, count, first == 0, out, work)
        out.log_probs[i] = reference + math.log(total / draws)
        _finish(i, size, total, out, work)


@routine
def _shift(points: Array, shift: float, count: int, out: Array) -> None:
    """Folded by the tent map."""
    for s in range(count):
        place = points[s] + shift
        folded = abs(2.0 * (place - 1.0 if place >= 1.0 else place) - 1.0)
        out[s] = min(max(folded, 1e-16), 1.0 - 1e-16)


@routine
def _add_gradients(i: int, size: int, count: int, out: _Sums, rows: Array) -> None:
    for k in range(size):
        out.by_mean[i, k] += add_up(rows[MARGIN, k], count)
        if len(out.by_cov):
            out.by_cov[i, k, k] += add_up(rows[BY_PIVOT, k], count)
            for j in range(k):
                out.by_cov[i, k, j] += dot(rows[MARGIN, k], rows[DRAW, j], count)


@routine
def _add_moments(i: int, size: int, count: int, is_first: bool, out: _Sums, work: _Work) -> None:
    rows, weight, product = work.paths.rows, work.lanes[_WEIGHT], work.lanes[_PRODUCT]
    for k in range(size):
        margin, x, pivot = rows[MARGIN, k], rows[DRAW, k], work.factor[k, k]
        if is_first:
            work.origin[k] = margin[0] + pivot * x[0]
        origin = work.origin[k]
        for s in range(count):
            margin[s] += pivot * x[s] - origin
            product[s] = weight[s] * margin[s]
        out.first[i, k] += add_up(product, count)
        for j in range(k + 1):
            out.second[i, k, j] += dot(product, rows[MARGIN, j], count)


@routine
def _finish(i: int, size: int, total: float, out: _Sums, work: _Work) -> None:
    """From sums to means, and from the Cholesky factor to the covariance."""
    for k in range(size if len(out.by_mean) else 0):
        out.by_mean[i, k] /= total
    if len(out.by_cov):
        for k in range(size):
            for j in range(k + 1):
                out.by_cov[i, k, j] /= total
        cholesky_reverse(work.factor, out.by_cov[i], size)
    if len(out.first):
        mean, cov = out.first[i], out.second[i]
        for k in range(size):
            mean[k] /= total
            for j in range(k + 1):
                cov[k, j] = cov[j, k] = cov[k, j] / total - mean[k] * mean[j]
        for k in range(size):
            mean[k] += work.origin[k]
