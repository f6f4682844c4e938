"""Linear algebra on stacks of small matrices, (n, d, d), and of vectors, (n, d).

All but `all_regular` can be part of a formula for `compiler.fused`.
"""

import numpy as np

from mnpbridge.compiler import symbols
from mnpbridge.compiler.jit import kernel
from mnpbridge.core.types import Array


def sandwich(outer: Array, middle: Array) -> Array:
    """outer_i middle_i outer_iᵀ."""
    # NumPy multiplies small matrices several times faster when both are contiguous.
    return outer @ middle @ np.ascontiguousarray(outer.swapaxes(1, 2))


def apply(matrices: Array, vectors: Array) -> Array:
    """matrix_i vector_i."""
    return (matrices @ vectors[:, :, None])[:, :, 0]


def inner(left: Array, right: Array) -> Array:
    """left_iᵀ right_i."""
    return apply(left[:, None, :], right)[:, 0]


def symmetrised(matrices: Array) -> Array:
    """The mean of each matrix and its transpose."""
    return (matrices + matrices.swapaxes(-1, -2)) * 0.5


def invert(matrices: Array) -> tuple[Array, Array]:
    """Inverses and log determinants. The latter is NaN where a determinant is negative."""
    if matrices.dtype == object:
        inverse, det = symbols.invert(matrices[0])
        return inverse[None], np.array([det.log()])
    # NumPy calls LAPACK once for each matrix, which for d = 2 costs ten times the arithmetic.
    inverse = np.array(matrices, order="C")
    log_det = np.empty(len(inverse))
    _invert(inverse, log_det, np.empty(inverse.shape[1], np.int64))
    return inverse, log_det


def all_regular(matrices: Array, smallest_pivot: float) -> bool:
    """Whether all are symmetric up to rounding, with pivots above a share of the diagonal."""
    return _all_regular(matrices, smallest_pivot, np.empty(matrices.shape[1:]))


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
