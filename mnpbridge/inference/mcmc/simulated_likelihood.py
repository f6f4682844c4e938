"""The log posterior with each choice probability replaced by an unbiased estimate.

The estimate is Geweke, Hajivassiliou and Keane's, on a few points of a randomly shifted lattice.
The shifts are part of the chain's state, as in the auxiliary pseudo-marginal method (Murray and
Graham, 2016). So θ and Ω have exactly their posterior, for any number of points, and the latent
utilities, which make Gibbs samplers slow, are all but integrated out.
"""

from typing import NamedTuple

import numpy as np

from mnpbridge.compiler.jit import kernel, routine, variable
from mnpbridge.core.types import Array
from mnpbridge.inference import error_cov_parameters
from mnpbridge.inference.mcmc.case_segments import SEGMENT, Target
from mnpbridge.numerics.elementary import exp, log, uniform
from mnpbridge.numerics.vectors import add_multiple, add_rows, add_up, cholesky, copy, dot, fill
from mnpbridge.orthant.normal import log_cdf_and_hazard, quantile_slopes, truncated_quantiles

POINTS = 4
_BOUND, _DRAW, _SLOPE, _ADJOINT = range(4)
_ROOT, _ROOT_GRADIENT, _LOADING, _FACTOR, _FACTOR_GRADIENT = range(5)


class Scratch(NamedTuple):
    """The memory of one chain."""

    levels: Array  # (2, d, n·POINTS) the current and the proposed lattice points
    log_probs: Array  # (2, n) the estimates under them
    margins: Array  # (2, d·n) and the gradient in them
    lanes: Array  # (4, d, width)
    weights: Array  # (2, width)
    squares: Array  # (5, J, J)


def scratch(of: Target, key: int) -> Scratch:
    """Memory for a chain, with random shifts to start from."""
    (dim, classes), width = of.contrasts.shape[1:], SEGMENT * POINTS + 8
    cases = len(of.offset) // dim
    work = Scratch(
        np.zeros((2, dim, cases * POINTS)),
        np.zeros((2, cases)),
        np.zeros((2, dim * cases)),
        np.zeros((4, dim, width)),
        np.zeros((2, width)),
        np.zeros((5, classes, classes)),
    )
    work.squares[_ROOT] = np.eye(classes)
    _shift_lattice(key, work.levels[0])
    return work


@kernel
def log_density(of: Target, point: Array, gradient: Array, side: int, work: Scratch) -> float:
    """At `point` = (θ, parameters of Ω), with the lattice `side`. Side 0 fills `gradient` too."""
    size, total = of.rows.shape
    root, root_gradient = work.squares[_ROOT], work.squares[_ROOT_GRADIENT]
    margins, adjoints = work.margins[0], work.margins[1]
    if len(point) > size:
        error_cov_parameters.unpack(point[size:], root)
    copy(of.offset, margins, total)
    add_rows(margins, point, of.rows, size, total)
    for j in range(len(root)):
        fill(root_gradient[j], 0.0, len(root))
    for segment in of.segments:
        if not _factorise(of.contrasts[segment[2]], segment[3], work):
            return -np.inf
        _forward(segment[0], segment[1], segment[3], of.tilts[segment[2]], side, work)
        if side == 0:
            _backward(segment[0], segment[1], segment[3], of.tilts[segment[2]], work)
            if len(point) > size:
                _add_root_gradient(of.contrasts[segment[2]], segment[3], work)
    value = add_up(work.log_probs[side], work.log_probs.shape[1]) - 0.5 * dot(point, point, size)
    if side == 1:
        return value
    for j in range(size):
        gradient[j] = dot(of.rows[j], adjoints, total) - point[j]
    if len(point) > size:
        value += error_cov_parameters.add_log_prior(
            root, of.prior_df, root_gradient, work.squares[_FACTOR]
        )
        error_cov_parameters.pull_back(root, root_gradient, gradient[size:])
    return value


@kernel
def _shift_lattice(key: int, levels: Array) -> None:
    """A new shift for every case and coordinate, folded by the tent map."""
    cases = levels.shape[1] // POINTS
    for k in range(len(levels) - 1):
        row = levels[k]
        for i in range(cases):
            shift = uniform(key, k * cases + i)
            for j in range(POINTS):
                row[i * POINTS + j] = _tent(shift + j / POINTS)


@routine
def _tent(place: float) -> float:
    folded = abs(2.0 * (place - 1.0 if place >= 1.0 else place) - 1.0)
    return min(max(folded, 1e-16), 1.0 - 1e-16)


@routine
def refresh(of: Target, point: Array, key: int, kept: Array, work: Scratch) -> None:
    """A Metropolis step for each case's shifts. `kept` holds the cases' estimates at `point`."""
    _shift_lattice(key, work.levels[1])
    log_density(of, point, point, variable(1), work)
    for i in range(len(kept)):
        if log(uniform(key, -1 - i)) < work.log_probs[1, i] - kept[i]:
            for k in range(work.levels.shape[1] - 1):
                for lane in range(i * POINTS, (i + 1) * POINTS):
                    work.levels[0, k, lane] = work.levels[1, k, lane]


@routine
def _factorise(contrast: Array, size: int, work: Scratch) -> bool:
    """The Cholesky factor of Λ = M Mᵀ, where M = D T."""
    root, loading, factor = work.squares[_ROOT], work.squares[_LOADING], work.squares[_FACTOR]
    for j in range(size):
        fill(loading[j], 0.0, len(root))
        add_rows(loading[j], contrast[j], root, len(root), len(root))
        for k in range(j + 1):
            factor[j, k] = dot(loading[j], loading[k], len(root))
    return cholesky(factor, size)


@routine
def _forward(first: int, cases: int, size: int, tilts: Array, side: int, work: Scratch) -> None:
    """Each case's log estimate, and its points' shares of it."""
    factor, count, stride = work.squares[_FACTOR], cases * POINTS, work.log_probs.shape[1]
    weight, log_cdf, out = work.weights[0], work.weights[1], work.log_probs[side, first:]
    fill(weight, 0.0, count)
    for k in range(size):
        bound, x, hazard = work.lanes[_BOUND, k], work.lanes[_DRAW, k], work.lanes[_ADJOINT, k]
        margins, inverse = work.margins[0, k * stride + first :], 1.0 / factor[k, k]
        for i in range(count):
            bound[i] = margins[i // POINTS]
        add_rows(bound, factor[k], work.lanes[_DRAW], k, count)
        shift = tilts[k]
        for i in range(count):
            bound[i] = bound[i] * inverse + shift
        if k == size - 1:
            for i in range(count):
                log_cdf[i], hazard[i] = log_cdf_and_hazard(bound[i])
        else:
            level = work.levels[side, k, first * POINTS :]
            truncated_quantiles(bound, level, count, log_cdf, x)
            if side == 0:
                quantile_slopes(bound, level, log_cdf, x, count, hazard, work.lanes[_SLOPE, k])
        add_multiple(weight, 1.0, log_cdf, count)
        for i in range(count if shift else 0):
            weight[i] -= shift * (x[i] + 0.5 * shift)
            x[i], bound[i] = x[i] + shift, bound[i] - shift
    for i in range(cases):
        peak = weight[i * POINTS]
        for j in range(1, POINTS):
            peak = max(peak, weight[i * POINTS + j])
        out[i] = peak
    for i in range(count):
        weight[i] -= out[i // POINTS]
    for i in range(count):
        weight[i] = exp(weight[i])
    _sum_by_case(weight, cases, log_cdf)
    for i in range(count):
        weight[i] /= log_cdf[i // POINTS]
    for i in range(cases):
        out[i] += log(log_cdf[i] / POINTS)


@routine
def _sum_by_case(values: Array, cases: int, out: Array) -> None:
    for i in range(cases):
        total = 0.0
        for j in range(POINTS):
            total += values[i * POINTS + j]
        out[i] = total


@routine
def _backward(first: int, cases: int, size: int, tilts: Array, work: Scratch) -> None:
    """The gradient in the margins and in the Cholesky factor, from the last coordinate back."""
    factor, factor_gradient = work.squares[_FACTOR], work.squares[_FACTOR_GRADIENT]
    count, stride = cases * POINTS, work.log_probs.shape[1]
    weight, passed = work.weights[0], work.weights[1]
    for k in range(size - 1, -1, -1):
        adjoint, slope, inverse = work.lanes[_ADJOINT, k], work.lanes[_SLOPE, k], 1.0 / factor[k, k]
        fill(passed, 0.0, count)
        add_multiple(passed, -tilts[k], weight, count if tilts[k] else 0)
        for j in range(k + 1, size):
            add_multiple(passed, factor[j, k], work.lanes[_ADJOINT, j], count)
        for i in range(count):
            adjoint[i] = (weight[i] * adjoint[i] - slope[i] * passed[i]) * inverse
        _sum_by_case(adjoint, cases, work.margins[1, k * stride + first :])
        for j in range(k):
            factor_gradient[k, j] = dot(adjoint, work.lanes[_DRAW, j], count)
        factor_gradient[k, k] = -dot(adjoint, work.lanes[_BOUND, k], count)


@routine
def _add_root_gradient(contrast: Array, size: int, work: Scratch) -> None:
    """Run Cholesky's algorithm in reverse to reach Λ, then go on through M to T."""
    factor, back = work.squares[_FACTOR], work.squares[_FACTOR_GRADIENT]
    loading, root_gradient = work.squares[_LOADING], work.squares[_ROOT_GRADIENT]
    for i in range(size - 1, -1, -1):
        for j in range(i, -1, -1):
            back[i, j] /= 2.0 * factor[j, j] if i == j else factor[j, j]
            for k in range(j + (i != j)):
                back[j, k] -= back[i, j] * factor[i, k]
            for k in range(j):
                back[i, k] -= back[i, j] * factor[j, k]
            for m in range(len(loading)):
                for k in range(m + 1):
                    both = contrast[i, m] * loading[j, k] + contrast[j, m] * loading[i, k]
                    root_gradient[m, k] += back[i, j] * both


@routine
def remember(work: Scratch, kept: Array) -> None:
    """Keep the cases' estimates from the last evaluation, for `refresh`."""
    copy(work.log_probs[0], kept, len(kept))
