"""`error_spaces.Factored` for a kernel: from its parameters to the root T of Ω, and back.

With W = G [diag σ | Λ], scaled so that its squares add up to J, T is the Cholesky factor of W Wᵀ.
"""

import math
from typing import NamedTuple

import numpy as np

from mnpbridge.compiler.jit import routine
from mnpbridge.core.types import Array
from mnpbridge.inference.error_spaces import ErrorSpace, Factored
from mnpbridge.numerics.vectors import add_multiple, cholesky, cholesky_reverse, dot, fill


class Structure(NamedTuple):
    """The parameters are J contrasts of log σ, then loadings."""

    contrasts: Array  # (J, L) G
    log_sds: Array  # (L, J) from the first parameters
    loadings: Array  # (J, k, count) GΛ from all of them
    powers: Array  # (count,) of the prior
    factors: int

    @classmethod
    def of(cls, errors: ErrorSpace | None) -> "Structure":
        """Empty, unless the errors have factors or a diagonal Σ."""
        if not isinstance(errors, Factored):
            return cls(np.empty((0, 0)), np.empty((0, 0)), np.empty((0, 0, 0)), np.empty(0), 0)
        log_sds = errors.linear[: errors.classes, :, 0].T
        loadings = (errors.contrasts @ errors.linear[:, :, 1:]).transpose(1, 2, 0)
        arrays = errors.contrasts, log_sds, loadings, errors.powers
        contrasts, log_sds, loadings, powers = (np.array(each, order="C") for each in arrays)
        return cls(contrasts, log_sds, loadings, powers, errors.factors)


@routine
def unpack(of: Structure, parameters: Array, wide: Array, root: Array) -> bool:
    """Write W before its scaling, and T into the lower triangle of `root`; False if it has none."""
    dim, width, total = len(root), wide.shape[1], 0.0
    for own in range(dim + 1):
        sd = math.exp(dot(of.log_sds[own], parameters, dim))
        for j in range(dim):
            wide[j, own] = of.contrasts[j, own] * sd
    for j in range(dim):
        for m in range(of.factors):
            wide[j, dim + 1 + m] = dot(of.loadings[j, m], parameters, len(parameters))
        total += dot(wide[j], wide[j], width)
    for j in range(dim):
        for k in range(j + 1):
            root[j, k] = dot(wide[j], wide[k], width) * dim / total
    return cholesky(root, dim)


@routine
def pull_back(
    of: Structure, parameters: Array, work: Array, root: Array, back: Array, gradient: Array
) -> float:
    """The log prior, and the gradient with it. `back`, the gradient in T, is used up."""
    wide, by_wide, dim, width = work[0], work[1], len(root), work.shape[2]
    outward = total = value = 0.0
    for j in range(dim):
        outward += dot(back[j], root[j], j + 1)
        total += dot(wide[j], wide[j], width)
        fill(by_wide[j], 0.0, width)
    for j in range(dim):
        add_multiple(back[j], -outward / dim, root[j], j + 1)
    cholesky_reverse(root, back, dim)
    for i in range(dim - 1, -1, -1):
        for j in range(i, -1, -1):
            add_multiple(by_wide[i], back[i, j] * dim / total, wide[j], width)
            add_multiple(by_wide[j], back[i, j] * dim / total, wide[i], width)
    for at in range(len(parameters)):
        size = parameters[at] if of.powers[at] else 1.0
        value += of.powers[at] * math.log(abs(size)) - 0.5 * parameters[at] ** 2
        gradient[at] = of.powers[at] / size - parameters[at]
    for j in range(dim):
        for own in range(dim + 1):
            add_multiple(gradient, by_wide[j, own] * wide[j, own], of.log_sds[own], dim)
        for m in range(of.factors):
            add_multiple(gradient, by_wide[j, dim + 1 + m], of.loadings[j, m], len(parameters))
    return value
