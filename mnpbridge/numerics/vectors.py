"""Vector and matrix routines for use inside kernels. Each works on the first `count` entries."""

import math

from mnpbridge.compiler.jit import reduction, routine
from mnpbridge.core.types import Array


@reduction
def dot(left: Array, right: Array, count: int) -> float:
    """Σ left·right."""
    total = 0.0
    for i in range(count):
        total += left[i] * right[i]
    return total


@reduction
def add_up(values: Array, count: int) -> float:
    """Σ values."""
    total = 0.0
    for i in range(count):
        total += values[i]
    return total


@routine
def fill(out: Array, value: float, count: int) -> None:
    """out = value."""
    for i in range(count):
        out[i] = value


@routine
def copy(source: Array, out: Array, count: int) -> None:
    """out = source."""
    for i in range(count):
        out[i] = source[i]


@routine
def add_multiple(out: Array, weight: float, values: Array, count: int) -> None:
    """out += weight · values."""
    for i in range(count):
        out[i] += weight * values[i]


@routine
def add_product(out: Array, weight: float, left: Array, right: Array, count: int) -> None:
    """out += weight · left · right."""
    for i in range(count):
        out[i] += weight * left[i] * right[i]


@routine
def add_rows(out: Array, weights: Array, rows: Array, height: int, count: int) -> None:
    """out += Σ weights[j] · rows[j] over j < height, four rows to a pass over `out`."""
    for block in range(height // 4):
        j = 4 * block
        a, b, c, d = weights[j], weights[j + 1], weights[j + 2], weights[j + 3]
        row_a, row_b, row_c, row_d = rows[j], rows[j + 1], rows[j + 2], rows[j + 3]
        for i in range(count):
            out[i] += (a * row_a[i] + b * row_b[i]) + (c * row_c[i] + d * row_d[i])
    for j in range(height - height % 4, height):
        add_multiple(out, weights[j], rows[j], count)


@routine
def cholesky(matrix: Array, size: int) -> bool:
    """Overwrite the lower triangle with its Cholesky factor; False if there is none."""
    for i in range(size):
        row = matrix[i]
        for j in range(i):
            row[j] = (row[j] - dot(row, matrix[j], j)) / matrix[j, j]
        pivot = row[i] - dot(row, row, i)
        if not pivot > 0.0:
            return False
        row[i] = math.sqrt(pivot)
    return True


@routine
def cholesky_reverse(factor: Array, gradient: Array, size: int) -> None:
    """Overwrite a gradient in the Cholesky factor with that in the matrix's lower triangle."""
    for i in range(size - 1, -1, -1):
        for j in range(i, -1, -1):
            gradient[i, j] /= 2.0 * factor[j, j] if i == j else factor[j, j]
            for k in range(j + (i != j)):
                gradient[j, k] -= gradient[i, j] * factor[i, k]
            for k in range(j):
                gradient[i, k] -= gradient[i, j] * factor[j, k]


@routine
def cholesky_solve(factor: Array, vector: Array, size: int) -> None:
    """Overwrite `vector` with (factor factorᵀ)⁻¹ vector."""
    for i in range(size):
        vector[i] = (vector[i] - dot(factor[i], vector, i)) / factor[i, i]
    for i in range(size - 1, -1, -1):
        vector[i] /= factor[i, i]
        add_multiple(vector, -vector[i], factor[i], i)
