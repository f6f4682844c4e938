"""Checks that a user's matrices are covariances."""

import numpy as np

from mnpbridge.core.errors import DataError
from mnpbridge.core.types import Array
from mnpbridge.numerics import stacks

# A variable whose variance given the others is below this share of its own counts as determined.
_SMALLEST_PIVOT = 1e-13
_MANY_MATRICES = 1000


def symmetric(name: str, matrices: Array) -> Array:
    """Square matrices (in the last two axes) made exactly symmetric, if they nearly are."""
    mirrored = np.swapaxes(matrices, -1, -2)
    scale = np.sqrt(np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)))
    # Wide enough for a matrix that was computed in single precision.
    apart = np.abs(matrices - mirrored) > 1e-6 * scale[..., :, None] * scale[..., None, :]
    if apart.any():
        where = tuple(int(i) for i in np.argwhere(apart)[0])
        raise DataError(
            f"{name} is not symmetric: entry {list(where)} is {matrices[where]:g}, "
            f"and its mirror image is {mirrored[where]:g}."
        )
    return np.ascontiguousarray((matrices + mirrored) / 2)


def positive_definite(name: str, matrices: Array) -> Array:
    """Covariance matrices, checked to be symmetric and not singular at any scale."""
    matrices = np.array(matrices, order="C")
    stack = matrices.reshape(-1, *matrices.shape[-2:])
    if len(stack) > _MANY_MATRICES and stacks.all_regular(stack, _SMALLEST_PIVOT):
        return matrices
    matrices = symmetric(name, matrices)
    variance = np.diagonal(matrices, axis1=-2, axis2=-1)
    if (variance <= 0).any():
        raise DataError(f"{name} has the variance {variance.min():g}; each must be positive.")
    try:
        pivots = np.diagonal(np.linalg.cholesky(matrices), axis1=-2, axis2=-1)
        regular = bool((pivots**2 > _SMALLEST_PIVOT * variance).all())
    except np.linalg.LinAlgError:
        regular = False
    if not regular:
        raise DataError(f"{name} is singular or not positive definite.")
    return matrices
