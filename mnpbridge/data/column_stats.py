"""Where the columns of a design lie, and how widely."""

from typing import NamedTuple

import numpy as np

from mnpbridge.core.types import Array
from mnpbridge.threads import parallel


class ColumnStats(NamedTuple):
    """One value for each column. An SD that is only rounding is exactly zero."""

    mean: Array
    sd: Array
    lowest: Array
    highest: Array


def column_stats(matrix: Array, weights: Array) -> ColumnStats:
    """Of (n, p) values, whose rows count `weights` times."""
    total, parts = weights.sum(), parallel.slices(len(matrix), 2**18 / max(matrix.shape[1], 1))

    def locate(part: slice) -> tuple[Array, Array, Array]:
        some = matrix[part]
        return _weighted_sum(weights[part] / total, some), some.min(axis=0), some.max(axis=0)

    def scatter(part: slice) -> tuple[Array]:
        centred = matrix[part] - mean
        return (_weighted_sum(weights[part], np.square(centred, out=centred)),)

    shares, lows, highs = np.moveaxis(np.array(parallel.each(locate, parts)), 1, 0)
    mean, lowest, highest = shares.sum(axis=0), lows.min(axis=0), highs.max(axis=0)
    sd = np.sqrt(parallel.totals(scatter, parts)[0] / total)
    constant = highest - lowest <= 1e-14 * np.abs(mean)
    return ColumnStats(
        np.where(constant, matrix[0], mean), np.where(constant, 0.0, sd), lowest, highest
    )


def units(mean: Array, sd: Array, centred: bool) -> Array:
    """SDs, or root mean squares where a term is constant or there is no intercept to centre by."""
    size = np.hypot(mean, sd)
    return np.where((sd > 0) & centred, sd, np.where(size > 0, size, 1.0))


def row_runs(tall: Array) -> list[slice]:
    """Runs of rows for products with a tall matrix, one a task."""
    width = max(tall.shape[1], 1)
    return parallel.slices(len(tall), max(2**18 / width, 4 * width))


def _weighted_sum(weights: Array, rows: Array) -> Array:
    """`weights @ rows`, which would keep the GIL for so short a result."""
    return np.einsum("n,np->p", weights, rows)


def cross_products(matrix: Array, weights: Array, centre: Array) -> Array:
    """Σ w (x − centre)(x − centre)ᵀ over the rows x."""
    is_weighted = (weights != 1).any()

    def of(part: slice) -> tuple[Array]:
        centred = matrix[part] - centre
        if is_weighted:
            centred *= np.sqrt(weights[part])[:, None]
        return (np.dot(centred.T, centred),)

    return parallel.totals(of, row_runs(matrix))[0]


def within_case_deviations(attributes: Array, offered: Array) -> Array:
    """Attributes less their mean over the alternatives on offer, and zero for the others."""
    share = offered / offered.sum(axis=1, keepdims=True)
    mean = np.einsum("nl,nlk->nk", share, attributes)
    return (attributes - mean[:, None]) * offered[:, :, None]


class WithinCases(NamedTuple):
    """How attributes vary over the alternatives on offer. One value for each attribute."""

    sd: Array
    sum_of_squares: Array  # of a case's deviations from its mean, on average
    largest_deviation: Array
    largest: Array  # in absolute value


def within_cases(attributes: Array, available: Array | None, weights: Array) -> WithinCases:
    """Of (n, L, k) attributes, which are zero where they are not on offer."""
    count, classes, width = attributes.shape

    def of(part: slice) -> Array:
        # With the cases last, NumPy's inner loops are long.
        some, sizes = attributes[part].T.copy(), np.full(1, classes)
        largest = np.abs(some).max(axis=(1, 2))
        if available is not None:
            sizes = available[part].sum(axis=1)
        some -= (some.sum(axis=1) / sizes)[:, None]
        if available is not None:
            some *= available[part].T
        squares = np.einsum("kln,kln->kn", some, some) * weights[part]
        sums = (squares / sizes).sum(axis=1), squares.sum(axis=1)
        return np.array([*sums, np.abs(some, out=some).max(axis=(1, 2)), largest])

    found = np.array(parallel.each(of, parallel.slices(count, 2**17 / (classes * max(width, 1)))))
    variance, squares = found[:, :2].sum(axis=0) / weights.sum()
    return WithinCases(np.sqrt(variance), squares, *found[:, 2:].max(axis=0))


def offered_stats(
    attributes: Array, offered: Array, weights: Array, alternative: int
) -> ColumnStats:
    """Of one alternative's attributes, over the cases that have it on offer."""
    cases = offered[:, alternative] if offered[:, alternative].any() else slice(None)
    return column_stats(attributes[cases, alternative], weights[cases])
