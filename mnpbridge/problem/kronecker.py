"""Sums and products with the Kronecker rows I_J ⊗ x_iᵀ, which are never formed.

`columns` holds the covariates as (k, n), so that every loop runs along the cases. For few
covariates BLAS is slow on such thin matrices, and does not use their symmetry.
"""

import numpy as np

from mnpbridge.core.jit import kernel
from mnpbridge.core.types import Array
from mnpbridge.core.vectors import add_multiple, dot, fill

_MOST_FOR_KERNELS = 32
_RUN = 384  # cases at a time, so that their covariates stay in the first cache


def gram(columns: Array, inner: Array) -> Array:
    """Σ_i inner_i ⊗ x_i x_iᵀ, for symmetric (n, J, J) matrices."""
    (width, count), classes = columns.shape, inner.shape[1]
    if width > _MOST_FOR_KERNELS:
        halves = np.ascontiguousarray(inner.reshape(count, -1).T)[:, None, :] * columns
        out = np.dot(halves.reshape(-1, count), columns.T).reshape(classes, classes, width, width)
    else:
        out = np.zeros((classes, classes, width, width))
        _gram(columns, inner, out, np.empty((2, _RUN)))
    return out.swapaxes(1, 2).reshape(classes * width, -1)


def project(columns: Array, cov: Array) -> Array:
    """(I ⊗ x_iᵀ) cov (I ⊗ x_i) for each case, as (n, J, J)."""
    width, count = columns.shape
    classes = len(cov) // width
    if width > _MOST_FOR_KERNELS:
        halves = np.dot(cov.reshape(-1, width), columns).reshape(classes, width, classes, count)
        return np.einsum("jkln,kn->njl", halves, columns)
    out = np.empty((count, classes, classes))
    by_pair = np.ascontiguousarray(cov.reshape(classes, width, classes, width).swapaxes(1, 2))
    _project(columns, by_pair, out, np.empty((2, _RUN)))
    return out


@kernel
def _gram(columns: Array, inner: Array, out: Array, rows: Array) -> None:
    weight, weighted = rows[0], rows[1]
    for first in range(0, len(inner), _RUN):
        some, count = inner[first:], min(_RUN, len(inner) - first)
        for j in range(len(out)):
            for m in range(j + 1):
                for i in range(count):
                    weight[i] = some[i, j, m]
                for a in range(len(columns)):
                    column = columns[a, first:]
                    for i in range(count):
                        weighted[i] = weight[i] * column[i]
                    for b in range(a + 1):
                        total = out[j, m, a, b] + dot(weighted, columns[b, first:], count)
                        out[j, m, a, b] = out[j, m, b, a] = total
                        out[m, j, a, b] = out[m, j, b, a] = total


@kernel
def _project(columns: Array, by_pair: Array, out: Array, rows: Array) -> None:
    total, half = rows[0], rows[1]
    for first in range(0, len(out), _RUN):
        some, count = out[first:], min(_RUN, len(out) - first)
        for j in range(len(by_pair)):
            for m in range(j + 1):
                fill(total, 0.0, count)
                for a in range(len(columns)):
                    column, block = columns[a, first:], by_pair[j, m]
                    fill(half, 0.0, count)
                    for b in range(a + 1):
                        entry = block[a, b] + (block[b, a] if b < a else 0.0)
                        add_multiple(half, entry, columns[b, first:], count)
                    for i in range(count):
                        total[i] += half[i] * column[i]
                for i in range(count):
                    some[i, j, m] = some[i, m, j] = total[i]
