"""Sums and products with the Kronecker rows I_J ⊗ x_iᵀ, which are never formed.

For few covariates BLAS is slow on such thin matrices, and does not use their symmetry. The kernels
transpose a run of cases at a time, so that every loop runs along the cases.
"""

import numpy as np

from mnpbridge.compiler.jit import kernel, routine
from mnpbridge.core.types import Array
from mnpbridge.numerics.vectors import add_rows, dot, fill

_MOST_FOR_KERNELS = 32
_RUN = 264  # cases: they stay in the first cache, and their rows do not share its sets


def gram(covariates: Array, inner: Array) -> Array:
    """Σ_i inner_i ⊗ x_i x_iᵀ, for symmetric (n, J, J) matrices."""
    (count, width), classes = covariates.shape, inner.shape[1]
    if width > _MOST_FOR_KERNELS:
        columns = np.ascontiguousarray(covariates.T)
        halves = np.ascontiguousarray(inner.reshape(count, -1).T)[:, None, :] * columns
        out = np.dot(halves.reshape(-1, count), covariates).reshape(classes, classes, width, width)
    else:
        out = np.zeros((classes, classes, width, width))
        _gram(covariates, inner, out, np.empty((width + 2, _RUN)))
    return out.swapaxes(1, 2).reshape(classes * width, -1)


def project(covariates: Array, cov: Array) -> Array:
    """(I ⊗ x_iᵀ) cov (I ⊗ x_i) for each case, as (n, J, J)."""
    count, width = covariates.shape
    classes = len(cov) // width
    if width > _MOST_FOR_KERNELS:
        columns = np.ascontiguousarray(covariates.T)
        halves = np.dot(cov.reshape(-1, width), columns).reshape(classes, width, classes, count)
        return np.einsum("jkln,kn->njl", halves, columns)
    by_pair = cov.reshape(classes, width, classes, width).swapaxes(1, 2)
    folded = np.ascontiguousarray(by_pair + np.tril(by_pair.swapaxes(2, 3), -1))
    out = np.empty((count, classes, classes))
    _project(covariates, folded, out, np.empty((width + 2, _RUN)))
    return out


@routine
def _transpose(covariates: Array, count: int, columns: Array) -> None:
    for a in range(covariates.shape[1]):
        for i in range(count):
            columns[a, i] = covariates[i, a]


@kernel
def _gram(covariates: Array, inner: Array, out: Array, rows: Array) -> None:
    weight, weighted, columns = rows[0], rows[1], rows[2:]
    for first in range(0, len(inner), _RUN):
        some, count = inner[first:], min(_RUN, len(inner) - first)
        _transpose(covariates[first:], count, columns)
        for j in range(len(out)):
            for m in range(j + 1):
                for i in range(count):
                    weight[i] = some[i, j, m]
                for a in range(len(columns)):
                    column = columns[a]
                    for i in range(count):
                        weighted[i] = weight[i] * column[i]
                    for b in range(a + 1):
                        total = out[j, m, a, b] + dot(weighted, columns[b], count)
                        out[j, m, a, b] = out[j, m, b, a] = total
                        out[m, j, a, b] = out[m, j, b, a] = total


@kernel
def _project(covariates: Array, folded: Array, out: Array, rows: Array) -> None:
    """`folded[j, m]` has the whole quadratic form of a pair of classes in its lower triangle."""
    total, half, columns = rows[0], rows[1], rows[2:]
    for first in range(0, len(out), _RUN):
        some, count = out[first:], min(_RUN, len(out) - first)
        _transpose(covariates[first:], count, columns)
        for j in range(len(folded)):
            for m in range(j + 1):
                fill(total, 0.0, count)
                for a in range(len(columns)):
                    column = columns[a]
                    fill(half, 0.0, count)
                    add_rows(half, folded[j, m, a], columns, a + 1, count)
                    for i in range(count):
                        total[i] += half[i] * column[i]
                for i in range(count):
                    some[i, j, m] = some[i, m, j] = total[i]
