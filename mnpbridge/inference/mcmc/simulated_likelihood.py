"""The log posterior with each choice probability replaced by an unbiased estimate.

The estimate is Geweke, Hajivassiliou and Keane's, on a few points of a randomly shifted lattice.
The shifts are part of the chain's state, as in the auxiliary pseudo-marginal method (Murray and
Graham, 2016). So θ and Ω have exactly their posterior, for any number of points, and the latent
utilities, which make Gibbs samplers slow, are all but integrated out.
"""

from typing import NamedTuple

import numpy as np

from mnpbridge.compiler.jit import inline, kernel, routine, variable
from mnpbridge.core.types import Array
from mnpbridge.inference import error_cov_parameters, noise_factor
from mnpbridge.inference.mcmc import factor_parameters, random_tastes
from mnpbridge.inference.mcmc.case_segments import SEGMENT, Ranked, Target
from mnpbridge.inference.mcmc.random_tastes import Tastes
from mnpbridge.inference.noise_factor import FACTOR, FACTOR_GRADIENT, ROOT, ROOT_GRADIENT
from mnpbridge.numerics.elementary import exp, log, uniform
from mnpbridge.numerics.vectors import add_multiple, add_rows, add_up, copy, dot, fill
from mnpbridge.orthant import tier_paths
from mnpbridge.orthant.normal import log_cdf_and_hazard, quantile_slopes, truncated_quantiles
from mnpbridge.orthant.tier_paths import BY_PIVOT, DRAW, LEVEL, MARGIN, TILT

POINTS = 4
_BOUND, _DRAW, _SLOPE, _ADJOINT = range(4)


class Scratch(NamedTuple):
    """The memory of one chain."""

    levels: Array  # (2, d, n·POINTS) the current and the proposed lattice points
    log_probs: Array  # (2, n) the estimates under them
    margins: Array  # (2, d·n) and the gradient in them
    lanes: Array  # (4, d, width)
    weights: Array  # (2, width)
    squares: Array  # (5, J, J)
    wide: Array  # (2, J, L + k), for errors with factors
    paths: tier_paths.Paths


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
        np.zeros((noise_factor.SQUARES, classes, classes)),
        np.zeros((2, classes, classes + 1 + of.structure.factors)),
        tier_paths.memory(dim, width * (of.ranked is not None)),
    )
    work.squares[ROOT] = np.eye(classes)
    _shift_lattice(key, work.levels[0])
    return work


@kernel
def log_density(
    of: Target, tastes: Tastes | None, point: Array, gradient: Array, side: int, work: Scratch
) -> float:
    """At `point` = (θ, parameters of Ω, …), with the lattice `side`. Side 0 fills `gradient`."""
    size, total = of.rows.shape
    value, errors = -0.5 * dot(point, point, size), slice(size, size + of.error_count)
    root, root_gradient = work.squares[ROOT], work.squares[ROOT_GRADIENT]
    margins, adjoints = work.margins[0], work.margins[1]
    has_factors = len(of.structure.powers) > 0
    if has_factors:
        if not factor_parameters.unpack(of.structure, point[errors], work.wide[0], root):
            return -np.inf
    elif of.error_count:
        error_cov_parameters.unpack(point[errors], root)
    copy(of.offset, margins, total)
    add_rows(margins, point, of.rows, size, total)
    if tastes is not None:
        value += random_tastes.add_margins(tastes, point, margins)
    for j in range(len(root)):
        fill(root_gradient[j], 0.0, len(root))
    for segment in of.segments:
        if not noise_factor.factorise(of.contrasts[segment[2]], segment[3], work.squares):
            return -np.inf
        _simulate(of.ranked, of.tilts[segment[2]], segment, side, work)
        if side == 0 and of.error_count:
            noise_factor.add_root_gradient(of.contrasts[segment[2]], segment[3], work.squares)
    value += add_up(work.log_probs[side], work.log_probs.shape[1])
    if side == 1:
        return value
    for j in range(size):
        gradient[j] = dot(of.rows[j], adjoints, total) - point[j]
    if has_factors:
        value += factor_parameters.pull_back(
            of.structure, point[errors], work.wide, root, root_gradient, gradient[errors]
        )
    elif of.error_count:
        value += error_cov_parameters.add_log_prior(
            root, of.prior_df, root_gradient, work.squares[FACTOR]
        )
        error_cov_parameters.pull_back(root, root_gradient, gradient[errors])
    if tastes is not None:
        value += random_tastes.pull_back(tastes, point, adjoints, gradient)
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


@kernel
def refresh(
    of: Target, tastes: Tastes | None, point: Array, key: int, kept: Array, work: Scratch
) -> None:
    """A Metropolis step for each case's shifts. `kept` holds the cases' estimates at `point`."""
    _shift_lattice(key, work.levels[1])
    log_density(of, tastes, point, point, variable(1), work)
    for i in range(len(kept)):
        if log(uniform(key, -1 - i)) < work.log_probs[1, i] - kept[i]:
            for k in range(work.levels.shape[1] - 1):
                for lane in range(i * POINTS, (i + 1) * POINTS):
                    work.levels[0, k, lane] = work.levels[1, k, lane]


@inline
def _simulate(
    ranked: Ranked | None, tilts: Array, segment: Array, side: int, work: Scratch
) -> None:
    if ranked is not None:
        _through_tiers(ranked, segment, side, work)
    if ranked is None:
        _forward(segment[0], segment[1], segment[3], tilts, side, work)
        if side == 0:
            _backward(segment[0], segment[1], segment[3], tilts, work)


@routine
def _forward(first: int, cases: int, size: int, tilts: Array, side: int, work: Scratch) -> None:
    """Each case's log estimate, and its points' shares of it."""
    factor, count, stride = work.squares[FACTOR], cases * POINTS, work.log_probs.shape[1]
    weight, log_cdf = work.weights[0], work.weights[1]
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
    _average(cases, work.log_probs[side, first:], weight, log_cdf)


@routine
def _through_tiers(of: Ranked, segment: Array, side: int, work: Scratch) -> None:
    """`_forward`, and on side 0 `_backward`, for rankings."""
    first, cases, tiers, size = segment[0], segment[1], of.tiers[segment[2]], segment[3]
    factor, count, stride = work.squares[FACTOR], cases * POINTS, work.log_probs.shape[1]
    rows, weight, by_factor = work.paths.rows, work.weights[0], work.squares[FACTOR_GRADIENT]
    for k in range(size):
        margins, tilts = work.margins[0, k * stride + first :], of.tilts[k, first:]
        for i in range(count):
            rows[MARGIN, k, i], rows[TILT, k, i] = margins[i // POINTS], tilts[i // POINTS]
        copy(work.levels[side, k, first * POINTS :], rows[LEVEL, k], count)
    tier_paths.forward(tiers, size, size - 1, factor, count, work.paths, weight)
    _average(cases, work.log_probs[side, first:], weight, work.weights[1])
    if side == 0:
        tier_paths.backward(tiers, size, factor, count, work.paths, weight)
        for k in range(size):
            _sum_by_case(rows[MARGIN, k], cases, work.margins[1, k * stride + first :])
            for j in range(k):
                by_factor[k, j] = dot(rows[MARGIN, k], rows[DRAW, j], count)
            by_factor[k, k] = add_up(rows[BY_PIVOT, k], count)


@routine
def _average(cases: int, out: Array, weight: Array, total: Array) -> None:
    """From the paths' log weights to each case's log estimate, and their shares of it."""
    count = cases * POINTS
    for i in range(cases):
        peak = weight[i * POINTS]
        for j in range(1, POINTS):
            peak = max(peak, weight[i * POINTS + j])
        out[i] = peak
    for i in range(count):
        weight[i] -= out[i // POINTS]
    for i in range(count):
        weight[i] = exp(weight[i])
    _sum_by_case(weight, cases, total)
    for i in range(count):
        weight[i] /= total[i // POINTS]
    for i in range(cases):
        out[i] += log(total[i] / POINTS)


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
    factor, factor_gradient = work.squares[FACTOR], work.squares[FACTOR_GRADIENT]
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
def remember(work: Scratch, kept: Array) -> None:
    """Keep the cases' estimates from the last evaluation, for `refresh`."""
    copy(work.log_probs[0], kept, len(kept))
