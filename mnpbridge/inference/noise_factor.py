"""The Cholesky factor of a case's Λ, and gradients in it as gradients in the root T of Ω."""

from mnpbridge.compiler.jit import routine
from mnpbridge.core.types import Array
from mnpbridge.numerics.vectors import add_rows, cholesky, cholesky_reverse, dot, fill

#: The J × J matrices of the workspace `squares`.
ROOT, ROOT_GRADIENT, LOADING, FACTOR, FACTOR_GRADIENT = range(5)
SQUARES = 5


@routine
def factorise(contrast: Array, size: int, squares: Array) -> bool:
    """The Cholesky factor of Λ = M Mᵀ, where M = D T."""
    root, loading, factor = squares[ROOT], squares[LOADING], squares[FACTOR]
    for j in range(size):
        fill(loading[j], 0.0, len(root))
        add_rows(loading[j], contrast[j], root, len(root), len(root))
        for k in range(j + 1):
            factor[j, k] = dot(loading[j], loading[k], len(root))
    return cholesky(factor, size)


@routine
def add_root_gradient(contrast: Array, size: int, squares: Array) -> None:
    """Run Cholesky's algorithm in reverse to reach Λ, then go on through M to T."""
    factor, back = squares[FACTOR], squares[FACTOR_GRADIENT]
    loading, root_gradient = squares[LOADING], squares[ROOT_GRADIENT]
    cholesky_reverse(factor, back, size)
    for i in range(size - 1, -1, -1):
        for j in range(i, -1, -1):
            for m in range(len(loading)):
                for k in range(m + 1):
                    both = contrast[i, m] * loading[j, k] + contrast[j, m] * loading[i, k]
                    root_gradient[m, k] += back[i, j] * both
