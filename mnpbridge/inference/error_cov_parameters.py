"""Free parameters for an estimated Ω, and their prior.

With S = I + 11ᵀ = F Fᵀ, Ω is F T Tᵀ Fᵀ, and the normalisation tr(S⁻¹Ω) = J is tr TTᵀ = J. Up to
that scale, T = U diag(exp s) with U unit lower triangular and Σ s = 0. The parameters are all s but
the last, then U by rows.
"""

import math

import numpy as np
from scipy import special

from mnpbridge.compiler.jit import kernel
from mnpbridge.core.types import Array
from mnpbridge.numerics.vectors import add_multiple, dot
from mnpbridge.problem.error_cov import independent


def count(classes: int) -> int:
    """The number of free parameters for J differences."""
    return classes * (classes + 1) // 2 - 1


def prior_df(classes: int) -> float:
    """J + 1 degrees of freedom, which make each correlation of TTᵀ uniform."""
    return classes + 1.0


def frame(classes: int) -> Array:
    """F."""
    return np.linalg.cholesky(independent(classes))


def roots(parameters: Array, classes: int) -> Array:
    """T (N, J, J) for N rows of parameters."""
    found = np.zeros((len(parameters), classes, classes))
    for row, root in zip(np.ascontiguousarray(parameters), found, strict=True):
        unpack(row, root)
    return found


def matrices(parameters: Array, classes: int) -> Array:
    """Ω (N, J, J) for N rows of parameters."""
    full = frame(classes) @ roots(parameters, classes)
    return full @ full.swapaxes(1, 2)


def log_prior(parameters: Array, classes: int) -> tuple[float, Array]:
    """The normalised log density of one row of parameters, and its gradient."""
    root, df = roots(parameters[None], classes)[0], prior_df(classes)
    by_root, gradient = np.zeros_like(root), np.empty(len(parameters))
    value = add_log_prior(root, df, by_root, np.zeros_like(root))
    pull_back(root, by_root, gradient)
    constant = math.lgamma(classes * df / 2) - special.multigammaln(df / 2, classes)
    return value + constant + math.log(classes * 2.0 ** (classes - 1)), gradient


@kernel
def unpack(parameters: Array, root: Array) -> None:
    """Write T into the lower triangle of `root`."""
    dim, last = len(root), 0.0
    for k in range(dim - 1):
        root[k, k] = math.exp(parameters[k])
        last -= parameters[k]
    root[dim - 1, dim - 1] = math.exp(last)
    at, trace = dim - 1, 0.0
    for j in range(dim):
        for k in range(j):
            root[j, k] = parameters[at] * root[k, k]
            trace += root[j, k] ** 2
            at += 1
        trace += root[j, j] ** 2
    for j in range(dim):
        for k in range(j + 1):
            root[j, k] *= math.sqrt(dim / trace)


@kernel
def pull_back(root: Array, root_gradient: Array, gradient: Array) -> None:
    """Turn a gradient in T into one in the parameters. `root_gradient` is used up."""
    dim, outward = len(root), 0.0
    for j in range(dim):
        outward += dot(root_gradient[j], root[j], j + 1)
    for j in range(dim):
        add_multiple(root_gradient[j], -outward / dim, root[j], j + 1)
    last = root_gradient[dim - 1, dim - 1] * root[dim - 1, dim - 1]
    for k in range(dim - 1):
        gradient[k] = -last
        for j in range(k, dim):
            gradient[k] += root_gradient[j, k] * root[j, k]
    at = dim - 1
    for j in range(dim):
        for k in range(j):
            gradient[at] = root_gradient[j, k] * root[k, k]
            at += 1


@kernel
def add_log_prior(root: Array, df: float, root_gradient: Array, inverse: Array) -> float:
    """The log density of the parameters when TTᵀ is an inverse Wishart(df, I) up to its scale.

    Integrating the scale out leaves (tr W⁻¹)^(−df J/2), and the Jacobian is Π T_kk^(2(J − k)),
    both at det T = 1. The powers below undo the scaling to tr TTᵀ = J.
    """
    dim, trace, value = len(root), 0.0, 0.0
    for j in range(dim):
        for k in range(dim):
            entry = 1.0 if j == k else 0.0
            for m in range(j):
                entry -= root[j, m] * inverse[m, k]
            inverse[j, k] = entry / root[j, j]
            trace += inverse[j, k] ** 2
        power = dim - 2.0 * j - 1.0 - df
        value += power * math.log(root[j, j])
        root_gradient[j, j] += power / root[j, j]
    for j in range(dim):
        for m in range(dim):
            precision = 0.0
            for i in range(dim):
                precision += inverse[i, j] * inverse[i, m]
            for k in range(j + 1):
                root_gradient[j, k] += df * dim * precision * inverse[k, m] / trace
    return value - 0.5 * df * dim * math.log(trace)
