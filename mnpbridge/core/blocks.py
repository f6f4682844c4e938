"""Linear algebra on stacks of small matrices, (n, d, d), and of vectors, (n, d).

NumPy calls LAPACK once for each matrix, which for d = 2 costs ten times the arithmetic.
"""

import numpy as np

from mnpbridge.core.jit import inline, kernel
from mnpbridge.core.types import Array


def product(left: Array, right: Array) -> Array:
    """left_i right_i."""
    if left.shape[2] > 3:
        return left @ right
    out = np.empty((*left.shape[:2], right.shape[2]))
    _multiply(np.ascontiguousarray(left), np.ascontiguousarray(right), out)
    return out


def sandwich(outer: Array, middle: Array) -> Array:
    """outer_i middle_i outer_iᵀ, for symmetric `middle`."""
    if outer.shape[2] > 3:
        return outer @ middle @ outer.swapaxes(1, 2)
    out = np.empty((len(outer), outer.shape[1], outer.shape[1]))
    _sandwich(np.ascontiguousarray(outer), np.ascontiguousarray(middle), out)
    return out


def apply(matrices: Array, vectors: Array) -> Array:
    """matrix_i vector_i."""
    if vectors.shape[1] > 3:
        return np.einsum("nij,nj->ni", matrices, vectors)
    return product(matrices, vectors[:, :, None])[:, :, 0]


def invert(matrices: Array) -> tuple[Array, Array]:
    """Inverses and log determinants. The latter is NaN where a determinant is not positive."""
    inverse = np.array(matrices, order="C")
    log_det = np.empty(len(inverse))
    _invert(inverse, log_det, np.empty(inverse.shape[1], np.int64))
    return inverse, log_det


def inner(left: Array, right: Array) -> Array:
    """left_iᵀ right_i."""
    return apply(left[:, None, :], right)[:, 0]


def symmetrised(matrices: Array) -> Array:
    """The mean of each matrix and its transpose."""
    out = np.array(matrices, order="C")
    _symmetrise(out.reshape(-1, *out.shape[-2:]))
    return out


def all_regular(matrices: Array, smallest_pivot: float) -> bool:
    """Whether all are symmetric up to rounding, with pivots above a share of the diagonal."""
    return _all_regular(matrices, smallest_pivot, np.empty(matrices.shape[1:]))


@kernel
def _symmetrise(matrices: Array) -> None:
    for j in range(matrices.shape[1]):
        for k in range(j):
            for i in range(len(matrices)):
                matrices[i, j, k] = matrices[i, k, j] = (matrices[i, j, k] + matrices[i, k, j]) / 2


@kernel
def _all_regular(matrices: Array, smallest_pivot: float, factor: Array) -> bool:
    for m in matrices:
        for j in range(len(m)):
            for k in range(j + 1):
                rest = m[j, k]
                for c in range(k):
                    rest -= factor[j, c] * factor[k, c] * factor[c, c]
                factor[j, k] = rest if j == k else rest / factor[k, k]
                if (m[j, k] - m[k, j]) ** 2 > 1e-28 * m[j, j] * m[k, k]:
                    return False
            if not factor[j, j] > smallest_pivot * abs(m[j, j]):
                return False
    return True


@inline
def _row(matrices: Array, i: int, j: int) -> tuple[float, float, float]:
    """A row of up to three entries, padded with zeros."""
    d = matrices.shape[2]
    return (
        matrices[i, j, 0],
        matrices[i, j, 1] if d > 1 else 0.0,
        matrices[i, j, 2] if d > 2 else 0.0,
    )


@inline
def _times_column(row: tuple[float, float, float], matrices: Array, i: int, k: int) -> float:
    total = row[0] * matrices[i, 0, k]
    if matrices.shape[1] > 1:
        total += row[1] * matrices[i, 1, k]
    if matrices.shape[1] > 2:
        total += row[2] * matrices[i, 2, k]
    return total


@kernel
def _multiply(left: Array, right: Array, out: Array) -> None:
    if left.shape[1] == left.shape[2] == 2:  # Three classes, the commonest case, in one pass.
        for k in range(right.shape[2]):
            for i in range(len(left)):
                upper, lower = right[i, 0, k], right[i, 1, k]
                out[i, 0, k] = left[i, 0, 0] * upper + left[i, 0, 1] * lower
                out[i, 1, k] = left[i, 1, 0] * upper + left[i, 1, 1] * lower
        return
    for j in range(left.shape[1]):
        for k in range(right.shape[2]):
            for i in range(len(left)):
                out[i, j, k] = _times_column(_row(left, i, j), right, i, k)


@kernel
def _sandwich(outer: Array, middle: Array, out: Array) -> None:
    d = middle.shape[1]
    for j in range(outer.shape[1]):
        for k in range(j + 1):
            for i in range(len(outer)):
                left, right = _row(outer, i, j), _row(outer, i, k)
                total = right[0] * _times_column(left, middle, i, 0)
                if d > 1:
                    total += right[1] * _times_column(left, middle, i, 1)
                if d > 2:
                    total += right[2] * _times_column(left, middle, i, 2)
                out[i, j, k] = out[i, k, j] = total


@kernel
def _invert(matrices: Array, log_det: Array, swaps: Array) -> None:
    """Gauss-Jordan elimination in place, with row pivoting."""
    d = matrices.shape[1]
    for i in range(len(matrices)):
        m = matrices[i]
        if d == 2:
            det = m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]
            m[0, 0], m[1, 1] = m[1, 1] / det, m[0, 0] / det
            m[0, 1], m[1, 0] = -m[0, 1] / det, -m[1, 0] / det
            log_det[i] = np.log(det)
            continue
        sign, log_det[i] = 1.0, 0.0
        for k in range(d):
            best = k
            for j in range(k + 1, d):
                if abs(m[j, k]) > abs(m[best, k]):
                    best = j
            swaps[k] = best
            for c in range(d):
                m[k, c], m[best, c] = m[best, c], m[k, c]
            pivot, m[k, k] = m[k, k], 1.0
            sign = -sign if (best != k) != (pivot < 0.0) else sign
            log_det[i] += np.log(abs(pivot))
            for c in range(d):
                m[k, c] /= pivot
            for j in range(d):
                if j != k:
                    ratio, m[j, k] = m[j, k], 0.0
                    for c in range(d):
                        m[j, c] -= ratio * m[k, c]
        for k in range(d - 1, -1, -1):
            for j in range(d):
                m[j, k], m[j, swaps[k]] = m[j, swaps[k]], m[j, k]
        if sign < 0.0:
            log_det[i] = np.nan
