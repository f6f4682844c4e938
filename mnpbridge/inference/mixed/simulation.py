"""Each person's likelihood and its gradient, by importance sampling from their own Gaussian.

A draw has ε for the tastes, and a few of Geweke, Hajivassiliou and Keane's paths for each case.
ε has Tukey's lambda distribution, whose long tails serve a person who always chooses alike: the
data then limit a taste on one side only. Draws are mirrored Sobol' points, with a random digital
shift for each person and coordinate. The gradient passes through the Gaussian, so that its noise
is only that of what the sites leave unexplained.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from mnpbridge.compiler.jit import inline, kernel, routine
from mnpbridge.core.types import Array
from mnpbridge.inference import noise_factor, person_gaussians
from mnpbridge.inference.noise_factor import FACTOR, FACTOR_GRADIENT, ROOT, ROOT_GRADIENT
from mnpbridge.inference.person_gaussians import Gaussians, SiteSums
from mnpbridge.numerics.elementary import exp, log, random_bits
from mnpbridge.numerics.vectors import add_multiple, add_product, add_rows, add_up, copy, dot, fill
from mnpbridge.orthant import tier_paths
from mnpbridge.orthant.normal import log_cdf_and_hazard, quantile_slopes, truncated_quantiles
from mnpbridge.orthant.tier_paths import BY_PIVOT, DRAW, LEVEL, MARGIN, TILT
from mnpbridge.problem.panel import Panel

#: The most draws that are run side by side.
WIDTH = 128
_PATH_COORDINATES = 96
# The quantile function of ε is scale · (u^λ − (1 − u)^λ)/λ.
_LAMBDA = -0.25
# Up to so many simulated coordinates of a person, one path does; then two, four and so on.
_LEVELS_A_PATH = (32, 400, 2000, 8000)
# A path through tiers keeps the gradient in the pivots where one through rivals has its bounds.
_BOUND, _DRAW, _ADJOINT = range(3)
_WHITE, _ETA, _TASTE, _BY_TASTE, _BY_ETA = range(5)
_WEIGHT, _LEVEL, _TERM = range(3)


class Cases(NamedTuple):
    """A run of persons."""

    starts: Array  # (P + 1,)
    keys: Array  # (P,) what tells a person's shifts from those of all others
    paths: Array  # (P,) for each of a person's cases and draws
    fixed_rows: Array  # A, (n, d, q)
    taste_rows: Array  # B, (n, d, r)
    offset: Array  # (n, d)
    pattern: Array  # (n,)
    contrasts: Array  # (m, d, J) D F
    sizes: Array  # (m,)
    order: Array  # (n, d) the rivals, the hardest first
    tilts: Array  # (n, d) of rankings; empty for choices
    #: (m, d + 1); None for choices, so that numba compiles no paths through tiers for them.
    tiers: Array | None


class Found(NamedTuple):
    """The last axis of the first four is the person. Without `by_theta`, no gradient is found."""

    log_probs: Array
    by_theta: Array  # (q, P)
    by_root: Array  # (r, r, P)
    by_error_root: Array  # (J, J, P); empty if Ω is known
    draws: Array  # (P, r + 1, width) the tastes, then their weights; may be empty


class Scratch(NamedTuple):
    """Memory for one thread."""

    gaussians: Gaussians
    paths: Array  # (paths of a person, 3, d, width)
    tastes: Array  # (5, r, width)
    margins: Array  # (d, width)
    slopes: Array  # (d, width)
    logs: Array  # (paths of a case, width)
    lanes: Array  # (3, width)
    contrast: Array  # (d, J)
    squares: Array
    tier_paths: tier_paths.Paths


def scratch(cases: Cases, width: int, error_root: Array) -> Scratch:
    """For `width` draws side by side."""
    (_, dim, tastes), longest = cases.taste_rows.shape, (np.diff(cases.starts) * cases.paths).max()
    squares = np.zeros((noise_factor.SQUARES, *error_root.shape))
    squares[ROOT] = error_root
    heights = (longest, 3, dim), (5, tastes), (dim,), (dim,), (cases.paths.max(),), (3,)
    shapes = [(*height, width) for height in heights]
    gaussians = person_gaussians.workspace(tastes, len(cases.keys))
    rest = np.empty((dim, len(error_root))), squares, tier_paths.memory(dim, width)
    return Scratch(gaussians, *map(np.empty, shapes), *rest)  # type: ignore[call-arg, arg-type]


def paths_for(panel: Panel) -> Array:
    """(P,) The noise of a person's cases multiplies, so with more cases each needs more paths."""
    contrasts = panel.problem.contrasts
    levels = panel.by_person(np.maximum(contrasts.by_case(contrasts.sizes) - 1, 0))
    return 2 ** np.searchsorted(_LEVELS_A_PATH, levels)


@cache
def points(tastes: int, count: int) -> Array:
    """(blocks, coordinates, width) 32-bit fractions, for a power of two of draws."""
    from scipy.stats import qmc

    half = qmc.Sobol(tastes + _PATH_COORDINATES, bits=32, seed=0).random(count // 2)
    half = (half * 2**32).astype(np.int64).reshape(-1, min(count, WIDTH) // 2, half.shape[1])
    return np.ascontiguousarray(np.hstack([half, 2**32 - 1 - half]).swapaxes(1, 2))


@kernel
def simulate(
    cases: Cases,
    sums: SiteSums,
    theta: Array,
    root: Array,
    block: Array,
    key: int,
    out: Found,
    work: Scratch,
) -> None:
    """Fill `out` from one block of `points`."""
    person_gaussians.condition(sums, theta, root, work.gaussians)
    weight, width, size = work.lanes[_WEIGHT], block.shape[1], len(root)
    for p in range(len(cases.keys)):
        own = random_bits(key, cases.keys[p]) << 11
        _draw_tastes(p, root, block, own, work)
        for i in range(cases.starts[p], cases.starts[p + 1]):
            _add_case(cases, p, i, theta, block, own, len(out.by_theta), work)
        peak = weight[0]
        for s in range(width):
            peak = max(peak, weight[s])
        for s in range(width):
            weight[s] = exp(weight[s] - peak)
        total = add_up(weight, width)
        for s in range(width):
            weight[s] /= total
        out.log_probs[p] = peak + math.log(total / width) + work.gaussians.log_volume[p]
        if len(out.draws):
            for j in range(size):
                copy(work.tastes[_TASTE, j], out.draws[p, j], width)
            copy(weight, out.draws[p, size], width)
        if len(out.by_theta):
            _average_cases(cases, p, out, work)
            _average_tastes(p, root, work)
    if len(out.by_theta):
        person_gaussians.pull_back(sums, root, work.gaussians, out.by_theta)
        for j in range(size):
            for k in range(j + 1):
                copy(work.gaussians.by_root[j, k], out.by_root[j, k], len(cases.keys))


@routine
def _shifted(fractions: Array, bits: int, level: Array) -> None:
    shift = bits & 0xFFFFFFFF
    for s in range(len(fractions)):
        level[s] = ((fractions[s] ^ shift) + 0.5) * 2.0**-32


@routine
def _draw_tastes(p: int, root: Array, block: Array, key: int, work: Scratch) -> None:
    """x, η and u; and the log of the prior's density over that of ε."""
    weight, level, size, width = work.lanes[_WEIGHT], work.lanes[_LEVEL], len(root), block.shape[1]
    scale = min(0.5 + 0.85 / size, 0.8)  # Width costs efficiency once for each taste.
    fill(weight, size * math.log(scale / math.sqrt(2 * math.pi)), width)
    for j in range(size):
        white, centre = work.tastes[_WHITE, j], work.gaussians.centre[j, p]
        _shifted(block[j], random_bits(key, j), level)
        for s in range(width):
            below, above = exp(_LAMBDA * log(level[s])), exp(_LAMBDA * log(1.0 - level[s]))
            white[s] = centre + scale / _LAMBDA * (below - above)
            weight[s] += log(below / level[s] + above / (1.0 - level[s]))
    for j in range(size):
        eta, taste = work.tastes[_ETA, j], work.tastes[_TASTE, j]
        fill(eta, 0.0, width)
        for k in range(j, size):
            add_multiple(eta, work.gaussians.inverse[k, j, p], work.tastes[_WHITE, k], width)
        add_product(weight, -0.5, eta, eta, width)
        fill(taste, 0.0, width)
        add_rows(taste, root[j], work.tastes[_ETA], j + 1, width)
        fill(work.tastes[_BY_TASTE, j], 0.0, width)


@inline
def _factorise(cases: Cases, i: int, work: Scratch) -> bool:
    size = cases.sizes[cases.pattern[i]]
    for k in range(size):
        row = cases.contrasts[cases.pattern[i], cases.order[i, k]]
        copy(row, work.contrast[k], len(row))
    return noise_factor.factorise(work.contrast, size, work.squares)


@inline
def _add_case(
    cases: Cases, p: int, i: int, theta: Array, block: Array, key: int, slopes: int, work: Scratch
) -> None:
    """Add the log of case i's estimate to the weights; with `slopes`, find its gradients."""
    weight, peak, total = work.lanes[_WEIGHT], work.lanes[_LEVEL], work.lanes[_TERM]
    size, count, width = cases.sizes[cases.pattern[i]], cases.paths[p], block.shape[1]
    nth, logs = i - cases.starts[p], work.logs
    paths = work.paths[nth * count :]
    if not _factorise(cases, i, work):
        fill(weight, np.nan, width)
        return
    for k in range(size):
        row, margin = cases.order[i, k], work.margins[k]
        fill(margin, cases.offset[i, row] + dot(cases.fixed_rows[i, row], theta, len(theta)), width)
        add_rows(margin, cases.taste_rows[i, row], work.tastes[_TASTE], work.tastes.shape[1], width)
    for j in range(count):
        # Mirrored pairs, with one path in each of `count` strata.
        turn = ((j // 2 << 32) // count) ^ (j % 2 * 0xFFFFFFFF)
        if len(cases.tilts):
            _follow_tiers(
                cases.tiers, cases, i, nth, turn, block, key, slopes, paths[j], logs[j], work
            )
        else:
            _follow(size, nth, turn, block, key, slopes, paths[j], logs[j], work)
    if count == 1:
        add_multiple(weight, 1.0, logs[0], width)
    else:
        _average_paths(logs, count, peak, total)
        for s in range(width):
            weight[s] += peak[s] + log(total[s] / count)
    for k in range(size if slopes else 0):
        row, summed = cases.taste_rows[i, cases.order[i, k]], work.margins[k]
        if count == 1:
            summed = paths[0, _ADJOINT, k]
        else:
            fill(summed, 0.0, width)
            for j in range(count):
                adjoint, share = paths[j, _ADJOINT, k], logs[j]
                for s in range(width):
                    adjoint[s] *= share[s]
                    summed[s] += adjoint[s]
                for s in range(width if len(cases.tilts) else 0):
                    paths[j, _BOUND, k, s] *= share[s]
        for j in range(len(row)):
            add_multiple(work.tastes[_BY_TASTE, j], row[j], summed, width if row[j] else 0)


@inline
def _follow(
    size: int,
    nth: int,
    turn: int,
    block: Array,
    key: int,
    slopes: int,
    path: Array,
    log_prob: Array,
    work: Scratch,
) -> None:
    """One path for each draw, through a person's `nth` case, with its levels moved by `turn`."""
    level, term, factor = work.lanes[_LEVEL], work.lanes[_TERM], work.squares[FACTOR]
    width = block.shape[1]
    fill(log_prob, 0.0, width)
    for k in range(size):
        bound, x, hazard = path[_BOUND, k], path[_DRAW, k], path[_ADJOINT, k]
        copy(work.margins[k], bound, width)
        add_rows(bound, factor[k], path[_DRAW], k, width)
        inverse = 1.0 / factor[k, k]
        for s in range(width):
            bound[s] *= inverse
        if k == size - 1:
            for s in range(width):
                term[s], hazard[s] = log_cdf_and_hazard(bound[s])
        else:
            _path_levels(nth, k, turn, block, key, level, work)
            truncated_quantiles(bound, level, width, term, x)
            if slopes:
                quantile_slopes(bound, level, term, x, width, hazard, work.slopes[k])
        add_multiple(log_prob, 1.0, term, width)
    for k in range(size - 1 if slopes else -1, -1, -1):
        adjoint, inverse = path[_ADJOINT, k], 1.0 / factor[k, k]
        for j in range(k + 1, size):
            add_product(adjoint, -factor[j, k], work.slopes[k], path[_ADJOINT, j], width)
        for s in range(width):
            adjoint[s] *= inverse


@inline
def _path_levels(
    nth: int, k: int, turn: int, block: Array, key: int, level: Array, work: Scratch
) -> None:
    tastes, place = work.tastes.shape[1], nth * (len(work.slopes) - 1) + k
    fractions = block[tastes + place % _PATH_COORDINATES]
    _shifted(fractions, random_bits(key, tastes + place) ^ turn, level)


@routine
def _follow_tiers(
    rankings: Array | None,
    cases: Cases,
    i: int,
    nth: int,
    turn: int,
    block: Array,
    key: int,
    slopes: int,
    path: Array,
    log_prob: Array,
    work: Scratch,
) -> None:
    """`_follow`, for a ranking."""
    if rankings is None:
        return
    tiers, size = rankings[cases.pattern[i]], cases.sizes[cases.pattern[i]]
    factor, rows, width = work.squares[FACTOR], work.tier_paths.rows, block.shape[1]
    for k in range(size):
        copy(work.margins[k], rows[MARGIN, k], width)
        fill(rows[TILT, k], cases.tilts[i, k], width)
        if k < size - 1:
            _path_levels(nth, k, turn, block, key, rows[LEVEL, k], work)
    tier_paths.forward(tiers, size, size - 1, factor, width, work.tier_paths, log_prob)
    if slopes:
        fill(work.lanes[_TERM], 1.0, width)
        tier_paths.backward(tiers, size, factor, width, work.tier_paths, work.lanes[_TERM])
        for k in range(size):
            copy(rows[BY_PIVOT, k], path[_BOUND, k], width)
            copy(rows[DRAW, k], path[_DRAW, k], width)
            copy(rows[MARGIN, k], path[_ADJOINT, k], width)


@routine
def _average_paths(logs: Array, count: int, peak: Array, total: Array) -> None:
    """Turn the paths' logs into their shares of their sum, which is exp(peak) · total."""
    copy(logs[0], peak, len(peak))
    fill(total, 0.0, len(peak))
    for row in logs[1:count]:
        for s in range(len(peak)):
            peak[s] = row[s] if row[s] > peak[s] else peak[s]
    for row in logs[:count]:
        for s in range(len(peak)):
            row[s] = exp(row[s] - peak[s])
            total[s] += row[s]
    for row in logs[:count]:
        for s in range(len(peak)):
            row[s] /= total[s]


@routine
def _average_cases(cases: Cases, p: int, out: Found, work: Scratch) -> None:
    """The gradients in θ and T, at fixed tastes."""
    weight, weighted, width = work.lanes[_WEIGHT], work.lanes[_TERM], work.lanes.shape[1]
    by_factor, by_root = work.squares[FACTOR_GRADIENT], work.squares[ROOT_GRADIENT]
    for j in range(len(by_root)):
        fill(by_root[j], 0.0, len(by_root))
    for i in range(cases.starts[p], cases.starts[p + 1]):
        first, size = (i - cases.starts[p]) * cases.paths[p], cases.sizes[cases.pattern[i]]
        paths = work.paths[first : first + cases.paths[p]]
        for k in range(size):
            mean, row = 0.0, cases.fixed_rows[i, cases.order[i, k]]
            for path in paths:
                mean += dot(weight, path[_ADJOINT, k], width)
            for a in range(len(row)):
                out.by_theta[a, p] += mean * row[a]
        if len(out.by_error_root) and _factorise(cases, i, work):
            for k in range(size):
                fill(by_factor[k], 0.0, k + 1)
                for path in paths:
                    fill(weighted, 0.0, width)
                    add_product(weighted, 1.0, weight, path[_ADJOINT, k], width)
                    for j in range(k):
                        by_factor[k, j] += dot(weighted, path[_DRAW, j], width)
                    if len(cases.tilts):
                        by_factor[k, k] += dot(weight, path[_BOUND, k], width)
                    else:
                        by_factor[k, k] -= dot(weighted, path[_BOUND, k], width)
            noise_factor.add_root_gradient(work.contrast, size, work.squares)
    for j in range(len(out.by_error_root)):
        for k in range(j + 1):
            out.by_error_root[j, k, p] = by_root[j, k]


@routine
def _average_tastes(p: int, root: Array, work: Scratch) -> None:
    """What `person_gaussians.pull_back` needs."""
    weight, by_white, width = work.lanes[_WEIGHT], work.lanes[_TERM], work.lanes.shape[1]
    eta, by_taste, by_eta = work.tastes[_ETA], work.tastes[_BY_TASTE], work.tastes[_BY_ETA]
    gaussians, size = work.gaussians, len(root)
    for j in range(size):
        for s in range(width):
            by_taste[j, s] *= weight[s]
    for j in range(size):
        fill(by_eta[j], 0.0, width)
        add_product(by_eta[j], -1.0, weight, eta[j], width)
        for k in range(j, size):
            add_multiple(by_eta[j], root[k, j], by_taste[k], width if root[k, j] else 0)
            gaussians.by_root[k, j, p] = dot(by_taste[k], eta[j], width)
        fill(by_white, 0.0, width)
        for k in range(j + 1):
            add_multiple(by_white, gaussians.inverse[j, k, p], by_eta[k], width)
        gaussians.by_white[j, p] = add_up(by_white, width)
        for k in range(j, size):
            gaussians.by_spread[k, j, p] = dot(work.tastes[_WHITE, k], by_white, width)
