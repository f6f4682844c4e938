"""A Gaussian for each person's tastes, which follows the parameters while its sites stay put.

With u = L η and η ~ N(0, I), let the person's sites be exp(−uᵀP u/2 + uᵀ(k − G θ)). If V is the
inverse Cholesky factor of I + LᵀP L and y = V Lᵀ(k − G θ), then η = Vᵀ(y + ε) leaves ε nearly
standard normal a posteriori, whatever the parameters and however small W is. Poor sites cost
efficiency, never correctness. The last axis of every array is the person, so that loops vectorise.
"""

import math
from typing import NamedTuple

import numpy as np

from mnpbridge.compiler.jit import routine
from mnpbridge.core.types import Array
from mnpbridge.numerics.elementary import log
from mnpbridge.numerics.vectors import add_multiple, add_product, copy, fill


class SiteSums(NamedTuple):
    """The sums of each person's sites."""

    precision: Array  # P, (r, r, persons)
    linear: Array  # k, (r, persons)
    cross: Array  # G, (q, r, persons)


class Gaussians(NamedTuple):
    """What `condition` writes, and what `pull_back` reads."""

    inverse: Array  # V, (r, r, persons)
    centre: Array  # y, (r, persons)
    log_volume: Array  # log det V
    product: Array  # P L
    pull: Array  # k − G θ
    by_white: Array  # the gradient ã in x = y + ε
    by_spread: Array  # x ãᵀ, in its lower triangle
    by_root: Array  # the gradient in L at fixed η, in its lower triangle
    square: Array
    vector: Array


def workspace(tastes: int, persons: int) -> Gaussians:
    """Memory for one thread."""
    square, vector = (tastes, tastes, persons), (tastes, persons)
    shapes = square, vector, (persons,), square, vector, vector, square, square, square, vector
    return Gaussians(*map(np.zeros, shapes))


@routine
def condition(sums: SiteSums, theta: Array, root: Array, out: Gaussians) -> None:
    """V, y and log det V, at θ and L."""
    size, count = out.centre.shape
    factor, inverse = out.square, out.inverse
    for i in range(size):
        copy(sums.linear[i], out.pull[i], count)
        for a in range(len(sums.cross)):
            add_multiple(out.pull[i], -theta[a], sums.cross[a, i], count)
        for j in range(size):
            _times_root(sums.precision[i], root, j, out.product[i, j])
    fill(out.log_volume, 0.0, count)
    for j in range(size):
        for k in range(j + 1):
            entry = factor[j, k]
            fill(entry, 1.0 if j == k else 0.0, count)
            for i in range(j, size):
                add_multiple(entry, root[i, j], out.product[i, k], count if root[i, j] else 0)
            for m in range(k):
                add_product(entry, -1.0, factor[j, m], factor[k, m], count)
            pivot = inverse[k, k]
            if j == k:
                for p in range(count):
                    pivot[p] = 1.0 / math.sqrt(entry[p])
                for p in range(count):
                    out.log_volume[p] += log(pivot[p])
            _scale(entry, pivot)
        for k in range(j):
            fill(inverse[j, k], 0.0, count)
            for m in range(k, j):
                add_product(inverse[j, k], -1.0, factor[j, m], inverse[m, k], count)
            _scale(inverse[j, k], inverse[j, j])
        _times_root(out.pull, root, j, out.vector[j])
    times_inverse(inverse, out.vector, out.centre)


@routine
def pull_back(sums: SiteSums, root: Array, work: Gaussians, by_theta: Array) -> None:
    """Add what passes through V, y and log det V to `by_root`, and to `by_theta` (q, persons).

    A Cholesky factor R of H changes by R Φ(V dH Vᵀ), where Φ keeps the lower triangle and halves
    the diagonal.
    """
    size, count = work.centre.shape
    spread, inverse, half, vector = work.by_spread, work.inverse, work.square, work.vector
    for j in range(size):
        for k in range(j + 1):
            add_product(spread[j, k], 1.0, work.by_white[j], work.centre[k], count)
        for p in range(count):
            spread[j, j, p] += 1.0
    for j in range(size):
        for k in range(size):
            fill(half[j, k], 0.0, count)
            for m in range(k, size):
                add_product(half[j, k], 1.0, spread[max(j, m), min(j, m)], inverse[m, k], count)
    for j in range(size):
        for k in range(j + 1):
            fill(spread[j, k], 0.0, count)
            for m in range(j, size):
                add_product(spread[j, k], 1.0, inverse[m, j], half[m, k], count)
    times_transpose(inverse, work.by_white, vector)
    for j in range(size):
        moved = half[0, 0]
        fill(moved, 0.0, count)
        for k in range(j + 1):
            add_multiple(moved, root[j, k], vector[k], count)
            add_product(work.by_root[j, k], 1.0, work.pull[j], vector[k], count)
            for m in range(size):
                entry = spread[max(m, k), min(m, k)]
                add_product(work.by_root[j, k], -1.0, work.product[j, m], entry, count)
        for a in range(len(sums.cross)):
            add_product(by_theta[a], -1.0, sums.cross[a, j], moved, count)


@routine
def times_inverse(inverse: Array, vectors: Array, out: Array) -> None:
    """out = V vector, for each person."""
    for j in range(len(out)):
        fill(out[j], 0.0, out.shape[1])
        for k in range(j + 1):
            add_product(out[j], 1.0, inverse[j, k], vectors[k], out.shape[1])


@routine
def times_transpose(inverse: Array, vectors: Array, out: Array) -> None:
    """out = Vᵀ vector, for each person."""
    for j in range(len(out)):
        fill(out[j], 0.0, out.shape[1])
        for k in range(j, len(out)):
            add_product(out[j], 1.0, inverse[k, j], vectors[k], out.shape[1])


@routine
def _times_root(rows: Array, root: Array, column: int, out: Array) -> None:
    fill(out, 0.0, len(out))
    for m in range(column, len(root)):
        add_multiple(out, root[m, column], rows[m], len(out) if root[m, column] else 0)


@routine
def _scale(out: Array, factors: Array) -> None:
    for p in range(len(out)):
        out[p] *= factors[p]
